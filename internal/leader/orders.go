package leader

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/status"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file carries out operators' commands. A refusal is fsm.ErrInvalid if the
// command is wrong, and fsm.ErrStale if the cluster's state forbids it for now.

func (l *Leader) checker(s *fsm.State) *jobs.Checker {
	return jobs.NewChecker(s, l.refreshView(s), l.cfg.Settings, time.Now())
}

// carryOut commits commands, or in a dry run only checks that they would be taken.
func (l *Leader) carryOut(ctx context.Context, dryRun bool, commands ...fsm.Command) (s *fsm.State, err error) {
	s = l.State()
	for _, cmd := range commands {
		if s, err = s.Apply(cmd); err != nil {
			return nil, err
		}
	}
	for _, cmd := range commands {
		if !dryRun && err == nil {
			s, err = l.Commit(ctx, cmd)
		}
	}
	return s, err
}

// Order starts a job on the range that holds a key. A repair that is running there gives way.
func (l *Leader) Order(ctx context.Context, kind fsm.Kind, args api.RangeArgs) (api.Plan, error) {
	s := l.State()
	row := s.Table.Lookup(rangetable.Position{Key: args.Key})
	if row == nil || row.Owner != s.Region {
		return api.Plan{}, fmt.Errorf("%w: region %s does not own that key", fsm.ErrStale, s.Region)
	}
	busy := s.JobOn(row.Span)
	if busy != nil && busy.Kind.Moves() {
		return api.Plan{}, fmt.Errorf("%w: job %s/%d (%s) is working on that range", fsm.ErrStale, s.Region, busy.ID, busy.Kind)
	}
	job, err := l.checker(s).Order(row, jobs.Order{Kind: kind, At: args.Key, To: args.To})
	if err != nil {
		return api.Plan{}, fmt.Errorf("%w: %w", fsm.ErrInvalid, err)
	}
	var commands []fsm.Command
	if busy != nil {
		commands = append(commands, fsm.Command{Abort: &fsm.Abort{Job: busy.ID, Why: "made way for an operator's order", Now: time.Now().Unix()}})
	}
	if s, err = l.carryOut(ctx, args.DryRun, append(commands, fsm.Command{StartJob: job})...); err != nil {
		return api.Plan{}, err
	}
	plan := api.Plan{Steps: describe(job)}
	if !args.DryRun {
		plan.Region, plan.Job = s.Region, s.LastJob
	}
	return plan, nil
}

func describe(job *fsm.Job) []string {
	if job.Kind == fsm.Scrub {
		return []string{fmt.Sprintf("compare and verify the copies of %v", job.Span)}
	}
	var steps []string
	for _, t := range job.Plan {
		if t.New() {
			steps = append(steps, fmt.Sprintf("copy %v to a spare drive in %s", job.Moving(), t.Drive.Region))
		}
	}
	if job.NewOwner != "" {
		steps = append(steps, fmt.Sprintf("hand %v to %s", job.Span, job.NewOwner))
	}
	return steps
}

// Control pauses, resumes, limits or cancels a job.
func (l *Leader) Control(ctx context.Context, args api.JobControlArgs) (api.Empty, error) {
	s := l.State()
	cmd := fsm.Command{Pace: &fsm.Pace{Job: args.Job, Paused: args.Paused, Rate: args.Rate}}
	switch job := s.Job(args.Job); {
	case job == nil:
		return api.Empty{}, fmt.Errorf("%w: region %s has no running job %d", ErrNotFound, s.Region, args.Job)
	case args.Cancel && job.Kind == fsm.Place:
		return api.Empty{}, fmt.Errorf("%w: without this job the range would have no drives", fsm.ErrInvalid)
	case args.Cancel:
		cmd = fsm.Command{Abort: &fsm.Abort{Job: args.Job, Why: jobs.Cancelled, Now: time.Now().Unix()}}
	}
	_, err := l.carryOut(ctx, args.DryRun, cmd)
	return api.Empty{}, err
}

// ErrNotFound means that a command names a job or drive that the region lacks.
var ErrNotFound = errors.New("not found")

var driveName = regexp.MustCompile(`^[A-Za-z0-9\[][A-Za-z0-9_.:\[\]-]{0,127}$`)

// AddDrive expects a drive at an address, and waits briefly for its enrolment.
func (l *Leader) AddDrive(ctx context.Context, args api.DriveAddArgs) (api.DriveInfo, error) {
	s, slot := l.State(), args.Slot
	host, _, err := net.SplitHostPort(slot.Addr)
	if err != nil || host == "" || !driveName.MatchString(slot.Addr) {
		return api.DriveInfo{}, fmt.Errorf("%w: %q is not a host and port", fsm.ErrInvalid, slot.Addr)
	}
	// An operator may add a drive before it is switched on. One that announces itself
	// has to be recognised, or it could undo its own drain.
	info, err := greet(ctx, slot.Addr)
	if err != nil && args.Rejoin {
		return api.DriveInfo{}, fmt.Errorf("the region's leader cannot reach the drive: %w", err)
	}
	var same, namesake *fsm.Drive
	for _, d := range s.Drives {
		if d.WWN == info.WWN {
			same = d
		} else if d.Name == slot.Name && d.Addr != slot.Addr && d.Health == fsm.Up {
			namesake = d
		}
	}
	if i := slices.IndexFunc(s.Slots, func(o fsm.Slot) bool { return o.Addr == slot.Addr }); i >= 0 {
		slot.Name = cmp.Or(slot.Name, s.Slots[i].Name)
	}
	if same != nil {
		slot.Name = cmp.Or(slot.Name, same.Name)
	}
	slot.Name, slot.Host = cmp.Or(slot.Name, slot.Addr), cmp.Or(slot.Host, host)
	switch {
	case !driveName.MatchString(slot.Name) || !driveName.MatchString(slot.Host):
		return api.DriveInfo{}, fmt.Errorf("%w: a drive's name and host are up to 128 letters, digits and _.:-", fsm.ErrInvalid)
	case same != nil && same.Name != slot.Name && same.Health != fsm.Wiped:
		return api.DriveInfo{}, fmt.Errorf("%w: that drive is already enrolled as %s", fsm.ErrInvalid, same.Name)
	case same == nil && namesake != nil:
		return api.DriveInfo{}, fmt.Errorf("%w: the name %s is taken by the drive at %s", fsm.ErrStale, slot.Name, namesake.Addr)
	case args.Rejoin && same != nil && same.Draining:
		return l.driveInfo(s, same), nil
	case !slices.Contains(s.Slots, slot):
		if _, err := l.carryOut(ctx, false, fsm.Command{AddDrive: &slot}); err != nil {
			return api.DriveInfo{}, err
		}
	}
	return l.awaitEnrolment(ctx, slot), nil
}

func (l *Leader) awaitEnrolment(ctx context.Context, slot fsm.Slot) api.DriveInfo {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	for {
		changed, s := l.Changed(), l.State()
		for _, d := range s.Drives {
			if d.Name == slot.Name && d.Health == fsm.Up && d.Use != fsm.Dirty {
				return l.driveInfo(s, d)
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return l.slotInfo(s, slot)
		}
	}
}

// Drain moves a drive's copy elsewhere, and then empties and forgets the drive.
func (l *Leader) Drain(ctx context.Context, args api.DriveDrainArgs) (api.Plan, error) {
	s := l.State()
	var plan api.Plan
	for _, d := range s.Drives {
		if d.Name != args.Name || d.Use != fsm.Holding {
			continue
		}
		for _, row := range s.Table.Overlapping(d.Span) {
			if err := l.canMove(ctx, s, row); err != nil {
				return plan, fmt.Errorf("%w: drive %s cannot be drained: %w", fsm.ErrStale, d.Name, err)
			}
			plan.Steps = append(plan.Steps, fmt.Sprintf("copy %v from drive %s to a spare drive", row.Span, d.Name))
		}
	}
	plan.Steps = append(plan.Steps, fmt.Sprintf("empty drive %s and forget it", args.Name))
	_, err := l.carryOut(ctx, args.DryRun, fsm.Command{Drain: &fsm.Drain{Name: args.Name}})
	return plan, err
}

// canMove says why a drive's copy could not be moved now, if it could not.
func (l *Leader) canMove(ctx context.Context, s *fsm.State, row *rangetable.Row) error {
	view := status.Take(ctx, l.cfg.Caller, s.Regions).View()
	if !view.Majority(row.Drives) {
		return fmt.Errorf("too few drives of range %v are up to copy it", row.Span)
	}
	for _, region := range s.Regions {
		if view[region.Name].Spares > 0 && (region.Name == s.Region || (region.Standing == fsm.Active && !row.Involves(region.Name) && row.Owner != s.Region)) {
			return nil
		}
	}
	return fmt.Errorf("no spare drive could take its copy; add one with `kkv drive add ADDR --region %s`", s.Region)
}

// Retire has this region hand over its ranges and give up its copies.
func (l *Leader) Retire(ctx context.Context, args api.RegionRetireArgs) (api.Plan, error) {
	s := l.State()
	view, spares, others := status.Take(ctx, l.cfg.Caller, s.Regions).View(), 0, 0
	for _, region := range s.Regions {
		if region.Name != s.Region && region.Standing == fsm.Active && view.Reachable(region.Name) {
			spares, others = spares+view[region.Name].Spares+view[region.Name].Emptying, others+1
		}
	}
	held := len(slices.DeleteFunc(slices.Clone(s.Drives), func(d *fsm.Drive) bool { return d.Use != fsm.Holding }))
	if self, _ := s.FindRegion(s.Region); self.Standing == fsm.Active && (others == 0 || spares < held) {
		return api.Plan{}, fmt.Errorf("%w: region %s holds %d copies, and the other regions that answer have %d spare drives", fsm.ErrStale, s.Region, held, spares)
	}
	plan := api.Plan{Steps: []string{
		fmt.Sprintf("hand %d ranges to other regions", len(s.Owned())),
		fmt.Sprintf("move %d copies to spare drives in other regions, and empty their drives here", held),
	}}
	if others < jobs.Copies {
		plan.Steps = append(plan.Steps, fmt.Sprintf("leave %d regions, too few for every range to outlive the loss of one", others))
	}
	self, _ := s.FindRegion(s.Region)
	self.Standing = max(self.Standing, fsm.Retiring)
	_, err := l.carryOut(ctx, args.DryRun, fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{self}}})
	return plan, err
}

// Evict makes this region the heir of regions that are gone for good.
func (l *Leader) Evict(ctx context.Context, args api.RegionEvictArgs) (api.Plan, error) {
	s := l.State()
	if len(args.Lost) == 0 {
		return api.Plan{}, fmt.Errorf("%w: no region is named", fsm.ErrInvalid)
	}
	var plan api.Plan
	for _, name := range args.Lost {
		if s.Standing(name) != fsm.Evicted && name != s.Region && l.answering(ctx, name) {
			return plan, fmt.Errorf("%w: region %s still answers; use `kkv region retire`, or stop its servers first", fsm.ErrStale, name)
		}
		plan.Steps = append(plan.Steps, fmt.Sprintf("refuse region %s for good, and replace its copies", name))
	}
	rows, err := jobs.Evict(ctx, l, args.Lost, args.DryRun, l.canvasser(ctx))
	if err != nil && !args.DryRun && !slices.ContainsFunc(args.Lost, func(name string) bool { return l.State().HeirOf(name) != s.Region }) {
		return plan, rpc.Errorf(rpc.CodeOutcomeUnknown, "the eviction is recorded and goes on in the background, but has not finished: %v", err)
	}
	for _, row := range rows {
		plan.Steps = append(plan.Steps, fmt.Sprintf("hand %v to %s", row.Span, s.Region))
	}
	return plan, err
}

// answering reports whether any of a region's servers is up. It need not lead: the
// region may just be holding an election.
func (l *Leader) answering(ctx context.Context, region string) bool {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	_, err := api.Ask(ctx, l.cfg.Caller, region, api.Hello, api.Header{})
	return err == nil
}
