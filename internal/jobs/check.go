package jobs

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/placement"
	"github.com/kinetickv/kinetickv/rangetable"
)

// A kind's limit bounds its jobs in one region, so that however much fails at
// once, repair does not swamp what is left.
var limits = map[fsm.Kind]int{
	fsm.Place: 64, fsm.Recover: 4, fsm.Backup: 4, fsm.Split: 4, fsm.Drained: 2, fsm.Handover: 4, fsm.CatchUp: 4, fsm.Reclaim: 4, fsm.Purge: 1,
	fsm.Rebalance: 1, fsm.Scrub: 1,
}

// urgency orders the kinds: repair first.
var urgency = []fsm.Kind{fsm.Place, fsm.Recover, fsm.Backup, fsm.Split, fsm.Drained, fsm.Handover, fsm.Reclaim, fsm.CatchUp, fsm.Rebalance, fsm.Scrub, fsm.Purge}

const (
	// After a job is aborted, its kind rests on that range: briefly at first, and
	// twice as long for each further failure. A cancelled one rests for DeadAfter.
	minRest          = time.Second
	maxRestDoublings = 8
	// maxPurgeMemory is as long as a client keeps trying by default.
	maxPurgeMemory = 10 * time.Second
)

// Need is a job that cannot start for want of a spare drive.
type Need struct {
	Span   rangetable.Span
	Kind   fsm.Kind
	Region string
	// Soon means that a drive there is being emptied.
	Soon bool
	// Durable means that the region's volatile spares will not do.
	Durable bool
}

// Proposal is what should be committed now, and what cannot be done.
type Proposal struct {
	Commands []fsm.Command
	Needs    []Need
}

// Checker looks at one state. It is used once.
type Checker struct {
	s         *fsm.State
	view      View
	settings  Settings
	now       time.Time
	spares    map[string]int // what is left after the plans made so far
	needs     []Need
	distances placement.Map
}

// NewChecker returns a checker for a leader's state and view.
func NewChecker(s *fsm.State, view View, settings Settings, now time.Time) *Checker {
	c := &Checker{s: s, view: view, settings: settings, now: now, spares: map[string]int{}}
	for name, region := range view {
		if standing := s.Standing(name); standing == fsm.Active || (standing == fsm.Retiring && name == s.Region) {
			c.spares[name] = region.Spares
		}
	}
	for _, job := range s.Jobs {
		c.spend(job)
	}
	return c
}

func (c *Checker) spend(job *fsm.Job) {
	for _, t := range job.Plan {
		if t.Drive.ID == 0 {
			c.spares[t.Drive.Region]--
		}
	}
}

// Check proposes at most one command for each range.
func (c *Checker) Check() Proposal {
	var commands []fsm.Command
	running := map[fsm.Kind]int{}
	for _, job := range c.s.Jobs {
		running[job.Kind]++
	}
	var open []*rangetable.Row
	for _, row := range c.s.Owned() {
		if cmd, ok := c.correct(row); ok {
			commands = append(commands, cmd)
		} else {
			open = append(open, row)
		}
	}
	for _, span := range c.s.Unplaced {
		if job := c.place(span); job != nil && c.s.JobOn(span) == nil && running[fsm.Place] < limits[fsm.Place] && c.mayPlace(job) {
			commands, running[fsm.Place] = append(commands, fsm.Command{StartJob: job}), running[fsm.Place]+1
		}
	}
	for _, kind := range urgency[1:] {
		open = slices.DeleteFunc(open, func(row *rangetable.Row) bool {
			cmd, wanted := c.consider(kind, row)
			if wanted && running[kind] < limits[kind] {
				commands, running[kind] = append(commands, cmd), running[kind]+1
			}
			return wanted
		})
	}
	if c.retired() {
		self, _ := c.s.FindRegion(c.s.Region)
		self.Standing = fsm.Retired
		commands = append(commands, fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{self}}})
	}
	return Proposal{Commands: commands, Needs: c.needs}
}

// consider returns the command that starts a job of that kind, or makes way for it.
func (c *Checker) consider(kind fsm.Kind, row *rangetable.Row) (fsm.Command, bool) {
	busy := c.s.JobOn(row.Span)
	if (busy != nil && !yields(busy, kind)) || !c.view.Majority(row.Drives) || c.resting(kind, row.Span) {
		return fsm.Command{}, false
	}
	job := c.plan(kind, row)
	if job == nil && kind == fsm.Drained {
		job = c.harden(row)
	}
	if job == nil {
		return fsm.Command{}, false
	}
	c.spend(job)
	if busy != nil {
		return c.abort(busy, fmt.Sprintf("made way for a %s job", kind)), true
	}
	return fsm.Command{StartJob: job}, true
}

// yields reports whether a running job gives way to a more urgent kind.
func yields(job *fsm.Job, to fsm.Kind) bool {
	if slices.Index(urgency, to) >= slices.Index(urgency, job.Kind) {
		return false
	}
	if job.Kind == fsm.Purge && !to.Moves() {
		return false // it compares the copies as well, and each of its seals makes them uneven again
	}
	nearlyDone := job.Step == fsm.Copy && !job.Paused
	return !job.Kind.Moves() || (!nearlyDone && (to == fsm.Recover || (job.Kind == fsm.Rebalance && to.Moves())))
}

func (c *Checker) abort(job *fsm.Job, why string) fsm.Command {
	return fsm.Command{Abort: &fsm.Abort{Job: job.ID, Why: why, Now: c.now.Unix()}}
}

// failures returns the last job of a kind on a span if it was aborted, and how
// many in a row were.
func (c *Checker) failures(kind fsm.Kind, span rangetable.Span) (last *fsm.Job, failures int) {
	for _, job := range slices.Backward(c.s.History) {
		if job.Kind != kind || job.Span != span {
			continue
		}
		if job.Step == fsm.Done {
			break
		}
		last, failures = cmp.Or(last, job), failures+1
	}
	return last, failures
}

func (c *Checker) resting(kind fsm.Kind, span rangetable.Span) bool {
	last, failures := c.failures(kind, span)
	if last == nil {
		return false
	}
	rest := minRest << min(failures-1, maxRestDoublings)
	if last.Outcome == fsm.Cancelled {
		rest = c.settings.DeadAfter
	}
	since := c.now.Sub(time.Unix(last.Ended, 0))
	return since >= 0 && since < rest
}

// retired reports whether a retiring region has nothing left.
func (c *Checker) retired() bool {
	inUse := func(d *fsm.Drive) bool { return d.Use == fsm.Holding || d.Use == fsm.Reserved }
	return c.s.Standing(c.s.Region) == fsm.Retiring && !c.s.Recovering() && len(c.s.Table.Rows())+len(c.s.Unplaced) == 0 && !slices.ContainsFunc(c.s.Drives, inUse)
}

// afford reports whether the regions have these spares left, and notes the needs
// if not. It may change the plan: see affordDurable.
func (c *Checker) afford(kind fsm.Kind, span rangetable.Span, plan []fsm.Target) bool {
	wanted := map[string]int{}
	for _, t := range plan {
		if t.Drive.ID == 0 {
			wanted[t.Drive.Region]++
		}
	}
	ok := true
	for _, region := range slices.Sorted(maps.Keys(wanted)) {
		if c.spares[region] < wanted[region] {
			soon := c.spares[region]+c.view[region].Emptying >= wanted[region]
			c.needs, ok = append(c.needs, Need{Span: span, Kind: kind, Region: region, Soon: soon}), false
		}
	}
	return ok && c.affordDurable(kind, span, plan)
}
