package leader

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"regexp"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/status"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file carries out operators' commands about drives.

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
	info, err := l.greet(ctx, slot.Addr)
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
