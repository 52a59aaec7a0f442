package server

import (
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/leader"
	"github.com/kinetickv/kinetickv/internal/web"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Only a leader reports its region, and only the ranges that it owns, so a sum
// over all servers counts everything once.

// recentJobs is how long an ended job is reported, if the history keeps it so long.
const recentJobs = time.Hour

var regionMetrics = struct {
	problems, restoring, peer, follower                        web.Metric
	ranges, short, unavailable, unplaced, damaged, scrubbed    web.Metric
	scrubEvery, splitAt, demand, lag, followed, tailless       web.Metric
	drives, spares, up, used, capacity                         web.Metric
	running, waiting, paused, started, rate, aborted, findings web.Metric
}{
	problems:  web.Gauge("kkv_region_problems", "Problems that the region reports to `kkv status`.", "region"),
	restoring: web.Gauge("kkv_region_restoring", "Whether the region is still checking restored metadata against the drives.", "region"),
	peer:      web.Gauge("kkv_region_peer_reachable", "Whether another region's leader answers this one.", "region", "peer_region"),
	follower:  web.Gauge("kkv_region_voter_up", "Whether a voter answers the leader's heartbeats.", "region", "server"),

	ranges:      web.Gauge("kkv_region_ranges", "Ranges that the region owns.", "region"),
	short:       web.Gauge("kkv_region_ranges_under_replicated", "Owned ranges with fewer current copies than they should have.", "region"),
	unavailable: web.Gauge("kkv_region_ranges_unavailable", "Owned ranges with no majority of drives known to be up.", "region"),
	unplaced:    web.Gauge("kkv_region_ranges_unplaced", "First ranges that have no drives yet.", "region"),
	damaged:     web.Gauge("kkv_region_damaged_copies", "Damaged copies of records that no sound one can repair.", "region"),
	scrubbed:    web.Gauge("kkv_region_oldest_scrub_timestamp_seconds", "When the range that has gone longest without a scrub had its last.", "region"),
	scrubEvery:  web.Gauge("kkv_region_scrub_interval_seconds", "The setting --scrub-every.", "region"),
	splitAt:     web.Gauge("kkv_region_split_at_ratio", "The setting --split-at.", "region"),
	demand:      web.Gauge("kkv_region_accesses", "Accesses to owned ranges that clients have reported, decaying with time.", "region", "source", "kind"),
	lag:         web.Gauge("kkv_region_replication_lag_seconds", "Writes to primary and eventual tables that are older than this are on every copy of the owned ranges.", "region"),
	followed:    web.Counter("kkv_region_followed_records_total", "Copies of such writes that this leader made, because their writers had not.", "region"),
	tailless:    web.Gauge("kkv_region_ranges_without_tail", "Owned ranges in which chain tables are read by quorums for now.", "region"),

	drives:   web.Gauge("kkv_region_drives", "The region's drives by use and health.", "region", "use", "health"),
	spares:   web.Gauge("kkv_region_spare_drives", "Drives that a job can borrow, now or once they are emptied.", "region"),
	up:       web.Gauge("kkv_region_drive_up", "Whether a drive answers the leader.", "region", "drive", "addr"),
	used:     web.Gauge("kkv_region_drive_used_bytes", "What a drive held when the leader last probed it.", "region", "drive", "addr"),
	capacity: web.Gauge("kkv_region_drive_capacity_bytes", "A drive's capacity when it was enrolled.", "region", "drive", "addr"),

	running:  web.Gauge("kkv_region_jobs", "Jobs that have not ended.", "region", "kind"),
	waiting:  web.Gauge("kkv_region_jobs_waiting", "Jobs that something holds up, other than a pause.", "region", "kind"),
	paused:   web.Gauge("kkv_region_jobs_paused", "Jobs that an operator has paused.", "region", "kind"),
	started:  web.Counter("kkv_region_jobs_started_total", "Jobs started since the region was founded.", "region"),
	rate:     web.Gauge("kkv_region_job_bytes_per_second", "How fast jobs have worked lately.", "region", "kind"),
	aborted:  web.Gauge("kkv_region_jobs_recently_aborted", "Jobs that failed in the last hour, of the last 64 to end.", "region", "kind"),
	findings: web.Gauge("kkv_region_scrubs_with_findings", "Scrubs that met missing, stale or damaged copies in the last hour, of the last 64 jobs to end.", "region"),
}

var jobKinds = []fsm.Kind{
	fsm.Place, fsm.Recover, fsm.Backup, fsm.Split, fsm.Drained, fsm.Handover, fsm.Reclaim, fsm.CatchUp, fsm.Rebalance, fsm.Scrub, fsm.Purge,
}

// regionScrape is one scrape of a leader.
type regionScrape struct {
	web.Scrape
	state  *fsm.State
	view   jobs.View
	survey api.Survey
}

func (s *Server) collectRegion(out web.Scrape, term *leader.Leader) {
	r := regionScrape{out, term.State(), term.View(), term.Survey(s.groupInfo())}
	m, region := &regionMetrics, r.state.Region
	if self, _ := r.state.FindRegion(region); self.Gone() {
		return // it has nothing left to look after
	}
	out.Count(m.problems, len(r.survey.Problems), region)
	out.Flag(m.restoring, r.state.Recovering(), region)
	out.Value(m.scrubEvery, s.settings.ScrubEvery.Seconds(), region)
	out.Value(m.splitAt, s.settings.SplitAt, region)
	lag, followed := term.Lag()
	out.Value(m.lag, lag.Seconds(), region)
	out.Value(m.followed, float64(followed), region)
	r.peers()
	r.ranges()
	r.drives()
	r.jobs()
}

func (r regionScrape) peers() {
	m, region := &regionMetrics, r.state.Region
	for _, server := range r.survey.Info.Servers {
		if server.Role == roleLeader || server.Role == roleVoter {
			r.Flag(m.follower, server.Alive, region, server.Name)
		}
	}
	for _, other := range r.state.Regions {
		if other.Name != region && !other.Gone() {
			r.Flag(m.peer, r.view.Reachable(other.Name), region, other.Name)
		}
	}
}

func (r regionScrape) ranges() {
	m, region := &regionMetrics, r.state.Region
	var short, unavailable, damaged, tailless int
	var oldest time.Time
	owned := r.state.Owned()
	for _, row := range owned {
		if r.underReplicated(row) {
			short++
		}
		if !r.view.Majority(row.Drives) || (len(row.Targets) > 0 && !r.view.Majority(row.Targets)) {
			unavailable++
		}
		if row.Needs.Has(rangetable.NeedTail) && row.Tail != rangetable.TailLeased {
			tailless++
		}
		notes := r.state.Notes(row.Span.Start)
		damaged += int(notes.Lost)
		if at := time.Unix(notes.Scrubbed, 0); notes.Scrubbed != 0 && (oldest.IsZero() || at.Before(oldest)) {
			oldest = at
		}
	}
	r.Count(m.ranges, len(owned), region)
	r.Count(m.tailless, tailless, region)
	r.Count(m.short, short, region)
	r.Count(m.unavailable, unavailable, region)
	r.Count(m.unplaced, len(r.state.Unplaced), region)
	r.Count(m.damaged, damaged, region)
	r.Time(m.scrubbed, oldest, region)
	for _, demand := range r.survey.Demand {
		r.Value(m.demand, float64(demand.Nearest), region, demand.Region, "nearest")
		r.Value(m.demand, float64(demand.Strong), region, demand.Region, "strong")
		r.Value(m.demand, float64(demand.Writes), region, demand.Region, "write")
	}
}

// underReplicated does not count the single copies that deferred backup asks for.
func (r regionScrape) underReplicated(row *rangetable.Row) bool {
	for _, ref := range row.Drives {
		if !r.view.Current(row, ref) {
			return true
		}
	}
	return len(row.Drives) < jobs.Copies && !r.survey.Deferred
}

func (r regionScrape) drives() {
	m, region, up := &regionMetrics, r.state.Region, fsm.Up.String()
	type class struct{ use, health string }
	classes := map[class]int{}
	byName := map[string]api.DriveInfo{} // a drive that was replaced shares its name with the new one
	for _, d := range r.survey.Info.Drives {
		classes[class{d.Use, d.Health}]++
		if byName[d.Name].Health != up {
			byName[d.Name] = d
		}
	}
	for c, n := range classes {
		r.Count(m.drives, n, region, c.use, c.health)
	}
	for _, d := range byName {
		if r.Flag(m.up, d.Health == up, region, d.Name, d.Addr); d.Health == up {
			r.Value(m.used, float64(d.Used), region, d.Name, d.Addr)
			r.Value(m.capacity, float64(d.Capacity), region, d.Name, d.Addr)
		}
	}
	r.Count(m.spares, r.survey.Report.Spares+r.survey.Report.Emptying, region)
}

// jobTally sums the jobs of one kind.
type jobTally struct {
	running, waiting, paused, aborted, findings int
	rate                                        uint64
}

func (t *jobTally) add(job api.JobInfo) {
	switch {
	case job.Ended == 0:
		t.running, t.rate = t.running+1, t.rate+job.Rate
		if job.Paused {
			t.paused++
		} else if job.Waiting != "" {
			t.waiting++
		}
	case time.Since(time.Unix(job.Ended, 0)) > recentJobs:
	case job.Step == fsm.Aborted && job.Outcome != fsm.Cancelled:
		t.aborted++
	case job.Step == fsm.Done && job.Outcome != "":
		t.findings++
	}
}

func (r regionScrape) jobs() {
	m, region := &regionMetrics, r.state.Region
	for _, kind := range jobKinds {
		var tally jobTally
		for _, job := range r.survey.Jobs {
			if job.Kind == kind {
				tally.add(job)
			}
		}
		r.Count(m.running, tally.running, region, string(kind))
		r.Count(m.waiting, tally.waiting, region, string(kind))
		r.Count(m.paused, tally.paused, region, string(kind))
		r.Count(m.aborted, tally.aborted, region, string(kind))
		r.Value(m.rate, float64(tally.rate), region, string(kind))
		if kind == fsm.Scrub {
			r.Count(m.findings, tally.findings, region)
		}
	}
	r.Value(m.started, float64(r.state.LastJob), region)
}
