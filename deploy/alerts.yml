# Prometheus alerts for Kinetic KV. Each has a runbook entry in docs/monitoring.md.
# They expect one scrape job for each cluster, with a name that starts with "kkv".
# A "page" needs someone now; a "ticket" can wait for the morning.
groups:
  - name: kkv-data
    rules:
      - alert: KKVRangeUnavailable
        expr: max by (job, region) (kkv_region_ranges_unavailable) > 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "{{ $value }} ranges of {{ $labels.region }} have no majority of drives"
          runbook: docs/monitoring.md#kkvrangeunavailable
      - alert: KKVRangeUnderReplicated
        # Ten minutes for --dead-after, and twenty for the recovery. An election's gap
        # in the series does not start the time over.
        expr: max by (job, region) (last_over_time(kkv_region_ranges_under_replicated[1m])) > 0
        for: 30m
        labels: {severity: page}
        annotations:
          summary: "{{ $value }} ranges of {{ $labels.region }} are short of current copies"
          runbook: docs/monitoring.md#kkvrangeunderreplicated
      - alert: KKVReplicationLagHigh
        # A sound lag saws up to five minutes of rest and two rounds. One that only
        # grows fires after the thirty minutes that a recovery is given.
        expr: max by (job, region) (kkv_region_replication_lag_seconds) > 900
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "Copies of primary and eventual tables in ranges of {{ $labels.region }} may be {{ $value | humanizeDuration }} behind"
          runbook: docs/monitoring.md#kkvreplicationlaghigh
      - alert: KKVDataDamaged
        expr: max by (job, region) (kkv_region_damaged_copies) > 0
        labels: {severity: page}
        annotations:
          summary: "{{ $value }} damaged copies in ranges of {{ $labels.region }} cannot be repaired"
          runbook: docs/monitoring.md#kkvdatadamaged
      - alert: KKVScrubOverdue
        expr: max by (job, region) ((time() - kkv_region_oldest_scrub_timestamp_seconds) / kkv_region_scrub_interval_seconds) > 2
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: "A range of {{ $labels.region }} has missed a scrub"
          runbook: docs/monitoring.md#kkvscruboverdue
      - alert: KKVJobStuck
        expr: max by (job, region, kind) (kkv_region_jobs_waiting + kkv_region_jobs_paused) > 0
        for: 1h
        labels: {severity: ticket}
        annotations:
          summary: "A {{ $labels.kind }} job of {{ $labels.region }} is held up or paused"
          runbook: docs/monitoring.md#kkvjobstuck
      - alert: KKVJobsFailing
        expr: max by (job, region, kind) (kkv_region_jobs_recently_aborted{kind!~"catch-up|purge"}) >= 8
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.kind }} jobs of {{ $labels.region }} keep being aborted"
          runbook: docs/monitoring.md#kkvjobsfailing

  - name: kkv-servers
    rules:
      - alert: KKVNoMetrics
        expr: absent(kkv_server_info)
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "No server is being scraped"
          runbook: docs/monitoring.md#kkvnometrics
      - alert: KKVTargetDown
        expr: up{job=~"kkv.*"} == 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          runbook: docs/monitoring.md#kkvtargetdown
      - alert: KKVNoLeader
        expr: max by (job, region) (kkv_raft_is_leader) == 0
        for: 1m
        labels: {severity: page}
        annotations:
          summary: "Region {{ $labels.region }} has no leader"
          runbook: docs/monitoring.md#kkvnoleader
      - alert: KKVRegionUnreachable
        expr: min by (job, peer_region) (kkv_region_peer_reachable) == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "Region {{ $labels.peer_region }} does not answer another region"
          runbook: docs/monitoring.md#kkvregionunreachable
      - alert: KKVVoterDown
        expr: max by (job, region, server) (kkv_region_voter_up) == 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: "Server {{ $labels.server }} does not answer its leader"
          runbook: docs/monitoring.md#kkvvoterdown
      - alert: KKVServerBehind
        expr: |
          max by (job, region) (kkv_raft_commit_index) - on (job, region) group_right () kkv_raft_applied_index > 256
          or kkv_raft_is_voter == 0
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: "Server {{ $labels.instance }} is behind its leader, or has no vote"
          runbook: docs/monitoring.md#kkvserverbehind
      - alert: KKVFrequentElections
        expr: max by (job, region) (changes(kkv_raft_term[30m])) > 6
        labels: {severity: ticket}
        annotations:
          summary: "Region {{ $labels.region }} keeps holding elections"
          runbook: docs/monitoring.md#kkvfrequentelections
      - alert: KKVServerDiskFault
        expr: kkv_raft_disk_fault == 1
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "Server {{ $labels.instance }} cannot write its Raft log"
          runbook: docs/monitoring.md#kkvserverdiskfault
      - alert: KKVOverloaded
        expr: |
          sum by (job, instance) (rate(kkv_rpc_busy_total[5m])) > 1
          or sum by (job, instance) (rate(kkv_drive_failures_total{cause="busy"}[5m])) > 1
        for: 10m
        labels: {severity: ticket}
        annotations:
          summary: "{{ $labels.instance }} is refusing work as busy"
          runbook: docs/monitoring.md#kkvoverloaded
      - alert: KKVCallsFailing
        expr: |
          sum by (job, instance) (rate(kkv_rpc_calls_total{method=~"get.*|put|delete|scan|lookup", code=~"unavailable|outcome_unknown|internal|corrupt|no_space"}[5m]))
            / sum by (job, instance) (rate(kkv_rpc_calls_total{method=~"get.*|put|delete|scan|lookup"}[5m])) > 0.05
        for: 10m
        labels: {severity: page}
        annotations:
          summary: "{{ $value | humanizePercentage }} of clients' calls to {{ $labels.instance }} fail"
          runbook: docs/monitoring.md#kkvcallsfailing
      - alert: KKVCertificateExpiring
        expr: |
          min by (job, instance) (kkv_server_certificate_expiry_timestamp_seconds or kkv_drive_certificate_expiry_timestamp_seconds)
            - time() < 30 * 86400
        labels: {severity: ticket}
        annotations:
          summary: "The certificate of {{ $labels.instance }} ends within 30 days"
          runbook: docs/monitoring.md#kkvcertificateexpiring
      - alert: KKVCertificateExpiring
        expr: |
          min by (job, instance) (kkv_server_certificate_expiry_timestamp_seconds or kkv_drive_certificate_expiry_timestamp_seconds)
            - time() < 3 * 86400
        labels: {severity: page}
        annotations:
          summary: "The certificate of {{ $labels.instance }} ends within 3 days"
          runbook: docs/monitoring.md#kkvcertificateexpiring

  - name: kkv-drives
    rules:
      - alert: KKVDriveDown
        expr: max by (job, region, drive) (kkv_region_drive_up) == 0
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "Drive {{ $labels.drive }} does not answer, or cannot be enrolled"
          runbook: docs/monitoring.md#kkvdrivedown
      - alert: KKVDriveDiskFault
        # Such a drive may still answer its leader, and then nothing replaces it.
        expr: kkv_drive_ready == 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "The drive at {{ $labels.addr }} on {{ $labels.instance }} takes no writes"
          runbook: docs/monitoring.md#kkvdrivediskfault
      - alert: KKVDriveCorruption
        expr: increase(kkv_drive_failures_total{cause="damaged"}[1h]) > 0
        labels: {severity: ticket}
        annotations:
          summary: "The drive at {{ $labels.addr }} on {{ $labels.instance }} has read damaged data"
          runbook: docs/monitoring.md#kkvdrivecorruption
      - alert: KKVDriveSlow
        expr: histogram_quantile(0.99, rate(kkv_drive_sync_duration_seconds_bucket[10m])) > 1
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "Syncs of the drive at {{ $labels.addr }} on {{ $labels.instance }} take over a second"
          runbook: docs/monitoring.md#kkvdriveslow
      - alert: KKVDriveFull
        # The leader's figure covers hardware drives; a software drive's own also
        # shows a file system that something else has filled.
        expr: |
          max by (job, drive, addr) (kkv_region_drive_used_bytes / kkv_region_drive_capacity_bytes) > 0.92
          or kkv_drive_used_bytes / kkv_drive_capacity_bytes > 0.92
        for: 5m
        labels: {severity: page}
        annotations:
          summary: "The drive at {{ $labels.addr }} is {{ $value | humanizePercentage }} full"
          runbook: docs/monitoring.md#kkvdrivefull
      - alert: KKVNoSpareDrive
        expr: max by (job, region) (kkv_region_spare_drives) == 0
        for: 30m
        labels: {severity: ticket}
        annotations:
          summary: "Region {{ $labels.region }} has no spare drive"
          runbook: docs/monitoring.md#kkvnosparedrive
