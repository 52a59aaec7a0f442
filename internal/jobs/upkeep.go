package jobs

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// ErrWiped means that a drive which should have an epoch has none.
var ErrWiped = errors.New("the drive is back at cluster version 0")

// Fence brings one of the region's own drives from the epoch that it is at to the
// one that the state gives it, and returns where it then is. Only a drive's own
// region does this, and only after committing the row, so a drive is never at an
// epoch that died with another region.
func Fence(ctx context.Context, w World, s *fsm.State, d *fsm.Drive, at rangetable.Epoch) (rangetable.Epoch, error) {
	switch {
	case d.Use == fsm.Reserved || at >= d.Epoch:
		return at, nil // a reserved drive is its job's to fence
	case at == 0 && d.Use != fsm.Dirty:
		return at, ErrWiped
	}
	ref := s.Ref(d)
	// The label comes first, so that a drive can account for whatever it does next.
	if d.Use == fsm.Holding {
		if err := w.Label(ctx, &ref, at, s.Label(d)); err != nil {
			return at, fmt.Errorf("labelling: %w", err)
		}
	}
	// A drive leaves a purge's seal only once it has done its part: one tombstone left
	// behind would beat a later create.
	for _, row := range s.Table.Overlapping(d.Span) {
		if d.Use == fsm.Holding && row.Sweep != nil && row.Sweep.Seal == at {
			if fsm.Abridged(row) {
				return at, fmt.Errorf("it missed a purge that a restore has forgotten, which is as if %w", ErrWiped)
			}
			if err := w.Admin(&ref).DeleteKeys(ctx, at, replica.SweptKeys(row.Sweep.Keys)); err != nil {
				return at, fmt.Errorf("purging: %w", err)
			}
		}
	}
	if err := w.Admin(&ref).SetEpoch(ctx, at, d.Epoch); err != nil {
		return at, fmt.Errorf("fencing: %w", err)
	}
	return d.Epoch, nil
}

// NeedsTidying reports whether Tidy has work to do on a drive.
func NeedsTidying(s *fsm.State, d *fsm.Drive) bool {
	if d.Use != fsm.Holding || !d.Untrimmed {
		return d.Use == fsm.Dirty
	}
	// While any part of a split's row stands, clients at its epoch read both halves here.
	rows := s.Table.Overlapping(d.Span)
	return len(rows) == 1 && rows[0].SplitAt == "" && rows[0].Epoch == d.Epoch
}

// Tidy empties a dirty drive, or trims a holding one to its span. The deletes
// carry d's epoch, so they cannot touch the drive in any later use.
func Tidy(ctx context.Context, w World, s *fsm.State, d *fsm.Drive) error {
	ref := s.Ref(d)
	var err error
	if admin := w.Admin(&ref); d.Use == fsm.Holding {
		err = trim(ctx, w, &ref, d)
	} else if err = admin.Grant(ctx, d.Epoch); err == nil { // revokes an abandoned job's pusher
		err = admin.DeleteRange(ctx, d.Epoch, nil, nil)
	}
	if err == nil {
		_, err = w.Commit(ctx, fsm.Command{Tidied: &fsm.Tidied{ID: d.ID, Epoch: d.Epoch, Span: d.Span}})
	}
	return err
}

func trim(ctx context.Context, w World, ref *rangetable.Drive, d *fsm.Drive) error {
	return eachSection(ctx, w, ref, d.Epoch, func(section replica.Section) error {
		for _, outside := range (rangetable.Span{}).Without(d.Span) {
			start, end := section.Bounds(outside)
			if err := w.Admin(ref).DeleteRange(ctx, d.Epoch, start, end); err != nil {
				return fmt.Errorf("trimming: %w", err)
			}
		}
		return nil
	})
}

// eachSection visits the sections that have keys on a drive.
func eachSection(ctx context.Context, w World, ref *rangetable.Drive, epoch rangetable.Epoch, visit func(replica.Section) error) error {
	list := replica.Request{Op: replica.OpList, Epoch: epoch, Limit: 1}
	list.Key, list.End = replica.AllSections()
	for {
		reply := replica.Call(ctx, w, ref, list)
		if reply.Err != nil || len(reply.Listed) == 0 {
			return reply.Err
		}
		section, _, ok := replica.SplitKey(reply.Listed[0].Key)
		if !ok {
			list.Key = slices.Concat(reply.Listed[0].Key, []byte{0})
			continue
		}
		if err := visit(section); err != nil {
			return err
		}
		_, list.Key = section.Bounds(rangetable.Span{})
	}
}
