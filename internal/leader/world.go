package leader

import (
	"context"
	"fmt"
	"sync"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file, with the embedded Fleet and Ledger, makes a Leader a jobs.World.

// View returns what the regions last reported.
func (l *Leader) View() jobs.View { return *l.view.Load() }

// Borrow asks a region for a spare drive.
func (l *Leader) Borrow(ctx context.Context, region string, loan fsm.Reserve) (fsm.Target, error) {
	if region == l.State().Region {
		return jobs.Lend(ctx, l, loan)
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	target, err := api.Ask(ctx, l.cfg.Caller, region, api.PeerBorrow, api.BorrowArgs{Reserve: loan})
	if rpc.CodeOf(err) == rpc.CodeNoSpace {
		err = fmt.Errorf("%w in region %s", fsm.ErrNoSpare, region)
	}
	return target, err
}

// Admin returns a drive's administrative commands.
func (l *Leader) Admin(ref *rangetable.Drive) jobs.Admin {
	return admin{fleet.Admin{Drive: l.Open(ref), Access: l.cfg.Access}, l}
}

type admin struct {
	fleet.Admin
	ledger Ledger
}

func (a admin) Grant(ctx context.Context, epoch rangetable.Epoch, pushers ...int64) error {
	return a.Admin.Grant(ctx, epoch, a.ledger.State().AllCredentials(), pushers...)
}

func (a admin) Push(ctx context.Context, epoch rangetable.Epoch, push jobs.Push) ([]error, error) {
	return a.PushTo(ctx, epoch, push.To, push.ToEpoch, push.Pusher, push.Keys)
}

// Tables reads the catalogue.
func (l *Leader) Tables(ctx context.Context) (map[replica.TableID]jobs.Table, error) {
	return l.cfg.Tables(ctx)
}

// Together runs the functions side by side.
func (l *Leader) Together(work []func()) {
	var group sync.WaitGroup
	for _, one := range work {
		group.Go(one)
	}
	group.Wait()
}
