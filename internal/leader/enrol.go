package leader

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/drive/engine"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Answers returns the epoch of the drive at an address, if it has the cluster's
// keys. wwn may be empty.
func Answers(ctx context.Context, access fleet.Access, addr, wwn string) (rangetable.Epoch, error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	drive := kineticctl.New(access.Admin(addr, wwn))
	defer drive.Close() //nolint:errcheck // nothing was written
	version, err := drive.ClusterVersion(ctx)
	return rangetable.Epoch(version), err
}

// keepEnrolling tries once, and after a failure holds off the next try.
func (l *Leader) keepEnrolling(ctx context.Context, slot fsm.Slot) {
	err := l.enrol(ctx, slot)
	if errors.Is(err, fsm.ErrStale) || ctx.Err() != nil {
		return
	}
	refusal := ""
	if err != nil {
		refusal = err.Error()
	}
	l.mu.Lock()
	repeated := l.refusals[slot.Name] == refusal
	l.refusals[slot.Name] = refusal
	l.mu.Unlock()
	if err == nil {
		l.cfg.Log.Info("drive enrolled", "drive", slot.Name, "addr", slot.Addr)
		return
	}
	wait := tick
	if !repeated {
		wait = fillingTick // it may just be starting
		l.cfg.Log.Warn("cannot enrol drive", "drive", slot.Name, "addr", slot.Addr, "error", err)
	}
	_, _ = l.NewSignal().Wait(ctx, wait)
	l.kick()
}

// enrol gives the empty drive at a slot the cluster's keys, and records it.
func (l *Leader) enrol(ctx context.Context, slot fsm.Slot) error {
	ctx, cancel := context.WithTimeout(ctx, driveTimeout)
	defer cancel()
	info, err := l.greet(ctx, slot.Addr)
	if err != nil {
		return err
	}
	if err := unclaimed(l.State(), slot, info); err != nil {
		return err
	}
	cfg := l.cfg.Access.Admin(slot.Addr, info.WWN)
	info, err = kineticctl.Enrol(ctx, cfg, kineticctl.Enrolment{
		ACLs: l.cfg.Access.ACLs(l.State().AllCredentials()), ErasePIN: l.cfg.Access.Secret.ErasePIN(),
		MinKeySize: l.cfg.KeyLimit + replica.KeyOverhead, MinValueSize: replica.MaxValueSize, MinVersionSize: replica.MaxVersionSize,
	})
	if errors.Is(err, kineticctl.ErrDenied) {
		return fmt.Errorf("it belongs to another cluster: %w", err)
	} else if err != nil {
		return err
	}
	drive := kineticctl.New(cfg)
	defer drive.Close() //nolint:errcheck // nothing was written
	capacity, err := drive.Capacity(ctx, info.ClusterVersion)
	if err == nil {
		enrol := fsm.Enrol{Name: slot.Name, WWN: info.WWN, Capacity: capacity.Total, Epoch: rangetable.Epoch(info.ClusterVersion)}
		enrol.Volatile = engine.ParseModel(info.Model).Volatile
		_, err = l.Commit(ctx, fsm.Command{Enrol: &enrol})
	}
	return err
}

func (l *Leader) greet(ctx context.Context, addr string) (kineticctl.Info, error) {
	drive := kineticctl.New(kineticctl.Config{Addr: addr, TLS: l.cfg.Access.TLS, Timeout: probeTimeout})
	defer drive.Close() //nolint:errcheck // nothing was written
	return drive.Info(ctx)
}

// unclaimed refuses a drive that is in use, here or in another region. All
// regions have the same keys, so only its name and its epoch can tell.
func unclaimed(s *fsm.State, slot fsm.Slot, info kineticctl.Info) error {
	for _, d := range s.Drives {
		if d.WWN != info.WWN || d.Health == fsm.Wiped {
			continue
		}
		if d.Name == slot.Name {
			return fmt.Errorf("%w: it is enrolled", fsm.ErrStale)
		}
		return fmt.Errorf("it is already enrolled as %s", d.Name)
	}
	self, _ := s.FindRegion(s.Region)
	foreign := func(row *rangetable.Row) bool {
		return slices.ContainsFunc(row.All(), func(ref rangetable.Drive) bool { return ref.WWN == info.WWN && ref.Region != s.Region })
	}
	if (info.ClusterVersion != 0 && uint16(info.ClusterVersion) != self.ID) || slices.ContainsFunc(s.Table.Rows(), foreign) {
		return errors.New("another region or cluster has used it; erase it first")
	}
	return nil
}
