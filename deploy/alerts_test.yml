# promtool test rules deploy/alerts_test.yml
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a range loses its majority; a blip is ignored
    interval: 1m
    input_series:
      - {series: 'kkv_region_ranges_unavailable{job="kkv", region="eu", instance="a"}', values: '0 2x5'}
      - {series: 'kkv_region_ranges_unavailable{job="kkv", region="us", instance="c"}', values: '0 0 0 1 0 0'}
    alert_rule_test:
      - alertname: KKVRangeUnavailable
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: page, job: kkv, region: eu}
            exp_annotations: {summary: "2 ranges of eu have no majority of drives", runbook: "docs/monitoring.md#kkvrangeunavailable"}

  - name: lag keeps growing; lag that saws is ignored
    interval: 1m
    input_series:
      - {series: 'kkv_region_replication_lag_seconds{job="kkv", region="eu", instance="a"}', values: '0+60x40'}
      - {series: 'kkv_region_replication_lag_seconds{job="kkv", region="us", instance="c"}', values: '400+60x11 400+60x11 400+60x11'}
    alert_rule_test:
      - {alertname: KKVReplicationLagHigh, eval_time: 29m, exp_alerts: []}
      - alertname: KKVReplicationLagHigh
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, region: eu}
            exp_annotations: {summary: "Copies of primary and eventual tables in ranges of eu may be 35m 0s behind", runbook: "docs/monitoring.md#kkvreplicationlaghigh"}

  - name: a missing copy pages after the time for a recovery, across an election
    interval: 1m
    input_series:
      - {series: 'kkv_region_ranges_under_replicated{job="kkv", region="eu", instance="a"}', values: '1x14 stale'}
      - {series: 'kkv_region_ranges_under_replicated{job="kkv", region="eu", instance="b"}', values: '_x16 1x30'}
      - {series: 'kkv_region_ranges_under_replicated{job="kkv", region="us", instance="c"}', values: '1x20 0x20'}
    alert_rule_test:
      - {alertname: KKVRangeUnderReplicated, eval_time: 25m, exp_alerts: []}
      - alertname: KKVRangeUnderReplicated
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: page, job: kkv, region: eu}
            exp_annotations: {summary: "1 ranges of eu are short of current copies", runbook: "docs/monitoring.md#kkvrangeunderreplicated"}

  - name: damage beyond repair
    interval: 1m
    input_series:
      - {series: 'kkv_region_damaged_copies{job="kkv", region="eu", instance="a"}', values: '0 0 3'}
    alert_rule_test:
      - {alertname: KKVDataDamaged, eval_time: 1m, exp_alerts: []}
      - alertname: KKVDataDamaged
        eval_time: 2m
        exp_alerts:
          - exp_labels: {severity: page, job: kkv, region: eu}
            exp_annotations: {summary: "3 damaged copies in ranges of eu cannot be repaired", runbook: "docs/monitoring.md#kkvdatadamaged"}

  - name: a scrub is missed
    interval: 1m
    input_series:
      - {series: 'kkv_region_oldest_scrub_timestamp_seconds{job="kkv", region="eu", instance="a"}', values: '0x90'}
      - {series: 'kkv_region_scrub_interval_seconds{job="kkv", region="eu", instance="a"}', values: '600x90'}
      - {series: 'kkv_region_oldest_scrub_timestamp_seconds{job="kkv", region="us", instance="c"}', values: '0+60x90'}
      - {series: 'kkv_region_scrub_interval_seconds{job="kkv", region="us", instance="c"}', values: '600x90'}
    alert_rule_test:
      - {alertname: KKVScrubOverdue, eval_time: 70m, exp_alerts: []}
      - alertname: KKVScrubOverdue
        eval_time: 85m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, region: eu}
            exp_annotations: {summary: "A range of eu has missed a scrub", runbook: "docs/monitoring.md#kkvscruboverdue"}

  - name: jobs wait or fail
    interval: 1m
    input_series:
      - {series: 'kkv_region_jobs_waiting{job="kkv", kind="split", region="eu", instance="a"}', values: '0x70'}
      - {series: 'kkv_region_jobs_paused{job="kkv", kind="split", region="eu", instance="a"}', values: '1x70'}
      - {series: 'kkv_region_jobs_waiting{job="kkv", kind="recover", region="eu", instance="a"}', values: '1x30 0x40'}
      - {series: 'kkv_region_jobs_paused{job="kkv", kind="recover", region="eu", instance="a"}', values: '0x70'}
      - {series: 'kkv_region_jobs_recently_aborted{job="kkv", kind="recover", region="eu", instance="a"}', values: '0+1x70'}
      - {series: 'kkv_region_jobs_recently_aborted{job="kkv", kind="purge", region="eu", instance="a"}', values: '20x70'}
    alert_rule_test:
      - alertname: KKVJobStuck
        eval_time: 61m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, region: eu, kind: split}
            exp_annotations: {summary: "A split job of eu is held up or paused", runbook: "docs/monitoring.md#kkvjobstuck"}
      - {alertname: KKVJobsFailing, eval_time: 20m, exp_alerts: []}
      - alertname: KKVJobsFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, region: eu, kind: recover}
            exp_annotations: {summary: "recover jobs of eu keep being aborted", runbook: "docs/monitoring.md#kkvjobsfailing"}

  - name: scrapes fail
    interval: 1m
    input_series:
      - {series: 'kkv_server_info{job="kkv", region="eu", instance="a"}', values: '1x4 stale'}
      - {series: 'up{job="kkv", instance="a"}', values: '1x4 0x20'}
      - {series: 'up{job="other", instance="x"}', values: '0x25'}
    alert_rule_test:
      - {alertname: KKVNoMetrics, eval_time: 8m, exp_alerts: []}
      - alertname: KKVNoMetrics
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: page}
            exp_annotations: {summary: "No server is being scraped", runbook: "docs/monitoring.md#kkvnometrics"}
      - {alertname: KKVTargetDown, eval_time: 12m, exp_alerts: []}
      - alertname: KKVTargetDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, instance: a}
            exp_annotations: {summary: "a cannot be scraped", runbook: "docs/monitoring.md#kkvtargetdown"}

  - name: no leader; a change of leader is ignored
    interval: 1m
    input_series:
      - {series: 'kkv_raft_is_leader{job="kkv", region="eu", instance="a"}', values: '1 0x5'}
      - {series: 'kkv_raft_is_leader{job="kkv", region="eu", instance="b"}', values: '0x6'}
      - {series: 'kkv_raft_is_leader{job="kkv", region="us", instance="c"}', values: '1 1 0x4'}
      - {series: 'kkv_raft_is_leader{job="kkv", region="us", instance="d"}', values: '0 0 0 1x3'}
    alert_rule_test:
      - alertname: KKVNoLeader
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: page, job: kkv, region: eu}
            exp_annotations: {summary: "Region eu has no leader", runbook: "docs/monitoring.md#kkvnoleader"}

  - name: a lost region is one alert
    interval: 1m
    input_series:
      - {series: 'kkv_region_peer_reachable{job="kkv", peer_region="ap", region="eu", instance="a"}', values: '1 0x5'}
      - {series: 'kkv_region_peer_reachable{job="kkv", peer_region="ap", region="us", instance="c"}', values: '1 0x5'}
      - {series: 'kkv_region_peer_reachable{job="kkv", peer_region="us", region="eu", instance="a"}', values: '1x6'}
    alert_rule_test:
      - {alertname: KKVRegionUnreachable, eval_time: 2m, exp_alerts: []}
      - alertname: KKVRegionUnreachable
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: page, job: kkv, peer_region: ap}
            exp_annotations: {summary: "Region ap does not answer another region", runbook: "docs/monitoring.md#kkvregionunreachable"}

  - name: a voter stays away; a restart is ignored
    interval: 1m
    input_series:
      - {series: 'kkv_region_voter_up{job="kkv", server="eu-2", region="eu", instance="a"}', values: '0x15'}
      - {series: 'kkv_region_voter_up{job="kkv", server="eu-3", region="eu", instance="a"}', values: '1x8 0 0 0 1x4'}
    alert_rule_test:
      - alertname: KKVVoterDown
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, region: eu, server: eu-2}
            exp_annotations: {summary: "Server eu-2 does not answer its leader", runbook: "docs/monitoring.md#kkvvoterdown"}

  - name: a server lags or has no vote
    interval: 1m
    input_series:
      - {series: 'kkv_raft_commit_index{job="kkv", region="eu", instance="a"}', values: '1000+10x15'}
      - {series: 'kkv_raft_applied_index{job="kkv", region="eu", instance="a"}', values: '1000+10x15'}
      - {series: 'kkv_raft_commit_index{job="kkv", region="eu", instance="b"}', values: '100x15'}
      - {series: 'kkv_raft_applied_index{job="kkv", region="eu", instance="b"}', values: '100x15'}
      - {series: 'kkv_raft_is_voter{job="kkv", region="eu", instance="a"}', values: '1x15'}
      - {series: 'kkv_raft_is_voter{job="kkv", region="eu", instance="b"}', values: '0x15'}
      - {series: 'kkv_raft_is_voter{job="kkv", region="us", instance="c"}', values: '0x15'}
    alert_rule_test:
      - alertname: KKVServerBehind
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, region: eu, instance: b}
            exp_annotations: {summary: "Server b is behind its leader, or has no vote", runbook: "docs/monitoring.md#kkvserverbehind"}
          - exp_labels: {severity: ticket, job: kkv, region: us, instance: c}
            exp_annotations: {summary: "Server c is behind its leader, or has no vote", runbook: "docs/monitoring.md#kkvserverbehind"}

  - name: elections; those of a rolling restart are ignored
    interval: 1m
    input_series:
      - {series: 'kkv_raft_term{job="kkv", region="eu", instance="a"}', values: '1+1x15'}
      - {series: 'kkv_raft_term{job="kkv", region="us", instance="c"}', values: '1 2 3 4x12'}
    alert_rule_test:
      - alertname: KKVFrequentElections
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, region: eu}
            exp_annotations: {summary: "Region eu keeps holding elections", runbook: "docs/monitoring.md#kkvfrequentelections"}

  - name: disks fail
    interval: 1m
    input_series:
      - {series: 'kkv_raft_disk_fault{job="kkv", region="eu", instance="a"}', values: '0 1x5'}
      - {series: 'kkv_raft_disk_fault{job="kkv", region="eu", instance="b"}', values: '0 0 0 0 1 0'}
      - {series: 'kkv_drive_ready{job="kkv", instance="d", addr="d:1"}', values: '1 0x5'}
      - {series: 'kkv_drive_ready{job="kkv", instance="d", addr="d:2"}', values: '1x6'}
    alert_rule_test:
      - alertname: KKVServerDiskFault
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: page, job: kkv, region: eu, instance: a}
            exp_annotations: {summary: "Server a cannot write its Raft log", runbook: "docs/monitoring.md#kkvserverdiskfault"}
      - alertname: KKVDriveDiskFault
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: page, job: kkv, instance: d, addr: "d:1"}
            exp_annotations: {summary: "The drive at d:1 on d takes no writes", runbook: "docs/monitoring.md#kkvdrivediskfault"}

  - name: overload
    interval: 1m
    input_series:
      - {series: 'kkv_rpc_busy_total{job="kkv", region="eu", instance="a"}', values: '0+600x20'}
      - {series: 'kkv_rpc_busy_total{job="kkv", region="eu", instance="b"}', values: '0+6x20'}
      - {series: 'kkv_drive_failures_total{job="kkv", instance="d", addr="d:1", cause="busy"}', values: '0+600x20'}
      - {series: 'kkv_drive_failures_total{job="kkv", instance="e", addr="e:1", cause="fenced"}', values: '0+600x20'}
    alert_rule_test:
      - alertname: KKVOverloaded
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, instance: a}
            exp_annotations: {summary: "a is refusing work as busy", runbook: "docs/monitoring.md#kkvoverloaded"}
          - exp_labels: {severity: ticket, job: kkv, instance: d}
            exp_annotations: {summary: "d is refusing work as busy", runbook: "docs/monitoring.md#kkvoverloaded"}

  - name: calls fail; conflicts and peers' calls are ignored
    interval: 1m
    input_series:
      - {series: 'kkv_rpc_calls_total{job="kkv", instance="a", method="put", code="ok"}', values: '0+90x20'}
      - {series: 'kkv_rpc_calls_total{job="kkv", instance="a", method="put", code="unavailable"}', values: '0+10x20'}
      - {series: 'kkv_rpc_calls_total{job="kkv", instance="b", method="put", code="conflict"}', values: '0+50x20'}
      - {series: 'kkv_rpc_calls_total{job="kkv", instance="b", method="peer.sync", code="unavailable"}', values: '0+50x20'}
    alert_rule_test:
      - alertname: KKVCallsFailing
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: page, job: kkv, instance: a}
            exp_annotations: {summary: "10% of clients' calls to a fail", runbook: "docs/monitoring.md#kkvcallsfailing"}

  - name: certificates end in 20, 2 and 300 days
    interval: 1m
    input_series:
      - {series: 'kkv_server_certificate_expiry_timestamp_seconds{job="kkv", region="eu", instance="a"}', values: '1728000x2'}
      - {series: 'kkv_drive_certificate_expiry_timestamp_seconds{job="kkv", instance="d", addr="d:1"}', values: '172800x2'}
      - {series: 'kkv_drive_certificate_expiry_timestamp_seconds{job="kkv", instance="d", addr="d:2"}', values: '172800x2'}
      - {series: 'kkv_server_certificate_expiry_timestamp_seconds{job="kkv", region="eu", instance="b"}', values: '25920000x2'}
    alert_rule_test:
      - alertname: KKVCertificateExpiring
        eval_time: 1m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, instance: a}
            exp_annotations: {summary: "The certificate of a ends within 30 days", runbook: "docs/monitoring.md#kkvcertificateexpiring"}
          - exp_labels: {severity: ticket, job: kkv, instance: d}
            exp_annotations: {summary: "The certificate of d ends within 30 days", runbook: "docs/monitoring.md#kkvcertificateexpiring"}
          - exp_labels: {severity: page, job: kkv, instance: d}
            exp_annotations: {summary: "The certificate of d ends within 3 days", runbook: "docs/monitoring.md#kkvcertificateexpiring"}

  - name: a drive stays away; a restart is ignored
    interval: 1m
    input_series:
      - {series: 'kkv_region_drive_up{job="kkv", drive="eu-d1", addr="d:1", region="eu", instance="a"}', values: '0x20'}
      - {series: 'kkv_region_drive_up{job="kkv", drive="eu-d2", addr="d:2", region="eu", instance="a"}', values: '1x12 0x4 1x4'}
    alert_rule_test:
      - alertname: KKVDriveDown
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, region: eu, drive: eu-d1}
            exp_annotations: {summary: "Drive eu-d1 does not answer, or cannot be enrolled", runbook: "docs/monitoring.md#kkvdrivedown"}

  - name: a drive reads damage
    interval: 1m
    input_series:
      - {series: 'kkv_drive_failures_total{job="kkv", instance="d", addr="d:1", cause="damaged"}', values: '0x4 1x80'}
    alert_rule_test:
      - {alertname: KKVDriveCorruption, eval_time: 3m, exp_alerts: []}
      - alertname: KKVDriveCorruption
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, instance: d, addr: "d:1", cause: damaged}
            exp_annotations: {summary: "The drive at d:1 on d has read damaged data", runbook: "docs/monitoring.md#kkvdrivecorruption"}
      - {alertname: KKVDriveCorruption, eval_time: 75m, exp_alerts: []}

  - name: a drive syncs slowly
    interval: 1m
    input_series:
      - {series: 'kkv_drive_sync_duration_seconds_bucket{job="kkv", instance="d", addr="d:1", le="1"}', values: '0+90x30'}
      - {series: 'kkv_drive_sync_duration_seconds_bucket{job="kkv", instance="d", addr="d:1", le="5"}', values: '0+100x30'}
      - {series: 'kkv_drive_sync_duration_seconds_bucket{job="kkv", instance="d", addr="d:1", le="+Inf"}', values: '0+100x30'}
      - {series: 'kkv_drive_sync_duration_seconds_bucket{job="kkv", instance="d", addr="d:2", le="1"}', values: '0+100x30'}
      - {series: 'kkv_drive_sync_duration_seconds_bucket{job="kkv", instance="d", addr="d:2", le="5"}', values: '0+100x30'}
      - {series: 'kkv_drive_sync_duration_seconds_bucket{job="kkv", instance="d", addr="d:2", le="+Inf"}', values: '0+100x30'}
    alert_rule_test:
      - alertname: KKVDriveSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, instance: d, addr: "d:1"}
            exp_annotations: {summary: "Syncs of the drive at d:1 on d take over a second", runbook: "docs/monitoring.md#kkvdriveslow"}

  - name: drives fill; one that is splitting is ignored
    interval: 1m
    input_series:
      - {series: 'kkv_region_drive_used_bytes{job="kkv", drive="eu-d1", addr="d:1", region="eu", instance="a"}', values: '93x10'}
      - {series: 'kkv_region_drive_capacity_bytes{job="kkv", drive="eu-d1", addr="d:1", region="eu", instance="a"}', values: '100x10'}
      - {series: 'kkv_region_drive_used_bytes{job="kkv", drive="eu-d2", addr="d:2", region="eu", instance="a"}', values: '85x10'}
      - {series: 'kkv_region_drive_capacity_bytes{job="kkv", drive="eu-d2", addr="d:2", region="eu", instance="a"}', values: '100x10'}
      - {series: 'kkv_drive_used_bytes{job="kkv", instance="d", addr="d:3"}', values: '10x10'}
      - {series: 'kkv_drive_capacity_bytes{job="kkv", instance="d", addr="d:3"}', values: '10x10'}
    alert_rule_test:
      - alertname: KKVDriveFull
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: page, job: kkv, drive: eu-d1, addr: "d:1"}
            exp_annotations: {summary: "The drive at d:1 is 93% full", runbook: "docs/monitoring.md#kkvdrivefull"}
          - exp_labels: {severity: page, job: kkv, instance: d, addr: "d:3"}
            exp_annotations: {summary: "The drive at d:3 is 100% full", runbook: "docs/monitoring.md#kkvdrivefull"}

  - name: no spare
    interval: 1m
    input_series:
      - {series: 'kkv_region_spare_drives{job="kkv", region="eu", instance="a"}', values: '0x35'}
      - {series: 'kkv_region_spare_drives{job="kkv", region="us", instance="c"}', values: '0x20 1x15'}
    alert_rule_test:
      - alertname: KKVNoSpareDrive
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: ticket, job: kkv, region: eu}
            exp_annotations: {summary: "Region eu has no spare drive", runbook: "docs/monitoring.md#kkvnosparedrive"}
