package leader

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

// maxInspected bounds the drives that one inspection probes at once.
const maxInspected = 256

// Inspect probes the drives that matter to a health check of these servers and
// drives, and only then surveys the region. The order matters: a probe that passes
// vouches for the absences that any later state counts.
func (l *Leader) Inspect(ctx context.Context, names []string) api.Inspection {
	result := api.Inspection{Drives: l.probeAfresh(ctx, l.State(), names)}
	result.Survey = l.Survey(l.cfg.Servers())
	s := l.State()
	for _, row := range s.Owned() {
		job, notes := s.JobOn(row.Span), s.Notes(row.Span.Start)
		if (notes.Uneven && !notes.Quiet) || (job != nil && job.Kind == fsm.CatchUp) {
			result.Uneven = append(result.Uneven, row.Span)
		}
		if job != nil && job.Kind.Moves() && len(row.Targets) == 0 {
			result.Moves = append(result.Moves, plannedMove(job))
		}
	}
	return result
}

func plannedMove(job *fsm.Job) api.Move {
	move := api.Move{Span: job.Span}
	for _, target := range job.Plan {
		move.Targets = append(move.Targets, target.Drive)
	}
	return move
}

func (l *Leader) probeAfresh(ctx context.Context, s *fsm.State, names []string) []api.DriveProbe {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	// Which drives a move will put together is known only to its owner, so all that
	// are in use are probed. That costs as much as one tick.
	drives := slices.DeleteFunc(slices.Clone(s.Drives), func(d *fsm.Drive) bool {
		return d.Health != fsm.Up || (d.Use != fsm.Holding && d.Use != fsm.Reserved && !slices.Contains(names, d.Name))
	})
	probes, relied := make([]api.DriveProbe, len(drives)), sharers(s, names)
	var probing errgroup.Group
	probing.SetLimit(maxInspected)
	for i, d := range drives {
		probing.Go(func() error {
			probes[i] = l.vouch(ctx, s, d, relied[d.ID])
			return nil
		})
	}
	_ = probing.Wait() // failures are in the probes
	return probes
}

// sharers returns the drives of every range that is on one of the named drives.
func sharers(s *fsm.State, names []string) map[rangetable.DriveID]bool {
	ids := map[rangetable.DriveID]bool{}
	for _, row := range s.Table.Rows() {
		all := row.All()
		if slices.ContainsFunc(all, func(ref rangetable.Drive) bool { return slices.Contains(names, ref.Name) }) {
			for _, ref := range all {
				ids[ref.ID] = true
			}
		}
	}
	return ids
}

// vouch checks that a drive answers on the connection that the last regular probe
// used. One that a range is about to rely on must also be able to sync its disk.
func (l *Leader) vouch(ctx context.Context, s *fsm.State, d *fsm.Drive, relied bool) api.DriveProbe {
	ref, epoch := s.Ref(d), l.watched(d.ID).Epoch
	raw := l.Open(&ref).Raw
	_, err := raw.Capacity(ctx, int64(epoch))
	if elsewhere, ok := errors.AsType[*kineticctl.ClusterVersionError](err); ok {
		epoch, err = rangetable.Epoch(elsewhere.Drive), nil // it answers; its report says whether it is fenced
	}
	var info kineticctl.Info
	if err == nil {
		info, err = raw.Info(ctx)
	}
	probe := api.DriveProbe{ID: d.ID, Name: d.Name, Unrecorded: d.Use == fsm.Holding}
	switch w := l.watched(d.ID); {
	case err != nil:
		probe.Fault = fmt.Sprintf("does not answer: %v", err)
	case w.connection == 0:
		probe.Fault = "has not been probed by its leader yet"
	case w.absent || w.connection != info.ConnectionID:
		probe.Fault = "has just been away, and has not caught up"
	case w.Epoch > epoch && d.Use == fsm.Holding:
		probe.Fault = "is changing its epoch"
	default:
		probe.Unrecorded = false
		if !relied {
			break
		}
		if err := l.Admin(&ref).Flush(ctx, epoch); err != nil {
			probe.Fault = fmt.Sprintf("did not sync its disk when asked: %v", err)
		}
	}
	return probe
}
