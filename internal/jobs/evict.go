package jobs

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Canvass has one surviving region merge a list of regions, and say what it then knows.
type Canvass func(region string, regions []fsm.Region) (api.EvictResult, error)

// Highest returns, for every key, the newest of the rows that hold it.
func Highest(rows []*rangetable.Row) *rangetable.Table {
	rows = slices.DeleteFunc(slices.Clone(rows), func(row *rangetable.Row) bool { return row == nil || row.Span.Empty() })
	slices.SortStableFunc(rows, func(a, b *rangetable.Row) int { return cmp.Compare(a.Epoch, b.Epoch) })
	table := new(rangetable.Table)
	for _, row := range rows {
		table.Put(row)
	}
	return table
}

// Gaps returns the spans that a table has no row for.
func Gaps(table *rangetable.Table) (gaps []rangetable.Span) {
	rest := rangetable.Span{}
	for _, row := range table.Rows() {
		if row.Span.Start > rest.Start {
			gaps = append(gaps, rangetable.Span{Start: rest.Start, End: row.Span.Start})
		}
		if rest.Start = row.Span.End; rest.Start == "" {
			return gaps
		}
	}
	return append(gaps, rest)
}

// Evict makes this region the heir of lost ones, and returns the rows that it
// takes over. It first looks without committing, and refuses to strand a range.
//
// Every survivor then commits to refusing the lost regions before it gives its
// rows. From there on no survivor's drive can reach an epoch of theirs that the
// heir has not seen, so the heir's rows supersede all that can still be served.
func Evict(ctx context.Context, w World, lost []string, dryRun bool, canvass Canvass) ([]*rangetable.Row, error) {
	s := w.State()
	var verdicts []fsm.Region
	for _, name := range lost {
		region, ok := s.FindRegion(name)
		switch {
		case !ok || name == s.Region || s.Standing(s.Region) != fsm.Active:
			return nil, fmt.Errorf("%w: region %s cannot inherit from %q", fsm.ErrInvalid, s.Region, name)
		case region.Standing == fsm.Evicted && s.HeirOf(name) != s.Region:
			return nil, fmt.Errorf("%w: region %s is already evicted, in favour of %s", fsm.ErrInvalid, name, s.HeirOf(name))
		case region.Standing != fsm.Evicted:
			region.Standing, region.Heir = fsm.Evicted, s.Region
		}
		verdicts = append(verdicts, region)
	}
	after, err := s.Apply(fsm.Command{MergeRegions: &fsm.MergeRegions{Regions: verdicts}})
	if err != nil {
		return nil, err
	}
	orphans, err := survey(after, nil, canvass)
	if err != nil || dryRun {
		return orphans, err
	}
	// The heir commits first: from then on it finishes the eviction even after a crash.
	if _, err := Absorb(ctx, w, verdicts); err != nil {
		return nil, err
	}
	return Inherit(ctx, w, canvass)
}

// Inherit takes over the rows of the evicted regions whose heir this one is.
func Inherit(ctx context.Context, w World, canvass Canvass) ([]*rangetable.Row, error) {
	s := w.State()
	// A region that was still running may have stranded a range since Evict looked.
	// That must not hold up the others.
	orphans, stranded := survey(s, s.Regions, canvass)
	for _, rows := range batches(orphans) {
		if len(rows) == 0 {
			continue
		}
		if _, err := w.Commit(ctx, fsm.Command{Adopt: &fsm.Adopt{Rows: rows}}); err != nil {
			return nil, err
		}
	}
	return orphans, stranded
}

// survey returns the rows that s's region can inherit, and an error if any range
// would be lost.
func survey(s *fsm.State, commit []fsm.Region, canvass Canvass) (orphans []*rangetable.Row, err error) {
	var rows []*rangetable.Row
	for _, region := range s.Regions {
		if region.Gone() {
			continue
		}
		result, err := canvass(region.Name, commit)
		if err != nil {
			return nil, fmt.Errorf("every surviving region must answer, or be evicted too: %w", err)
		}
		for _, theirs := range result.Regions {
			if ours, _ := s.FindRegion(theirs.Name); theirs.Standing == fsm.Evicted && theirs.Heir != ours.Heir {
				return nil, fmt.Errorf("%w: region %s has %s as the heir of %s", fsm.ErrStale, region.Name, theirs.Heir, theirs.Name)
			}
		}
		rows = append(rows, result.Rows...)
	}
	table := Highest(rows)
	if gaps := Gaps(table); len(gaps) > 0 {
		err = fmt.Errorf("%w: no surviving region has a copy of %v, so evicting would lose it", fsm.ErrInvalid, gaps[0])
	}
	survives := func(ref rangetable.Drive) bool { return s.Standing(ref.Region) != fsm.Evicted }
	for _, row := range table.Rows() {
		orphan := s.HeirOf(row.Owner) == s.Region
		if !majority(row.Drives, survives) || (orphan && len(row.Targets) > 0 && !majority(row.Targets, survives)) {
			err = fmt.Errorf("%w: range %v would be left without a majority of its drives, so evicting could lose writes", fsm.ErrInvalid, row.Span)
		} else if orphan {
			orphans = append(orphans, row)
		}
	}
	return orphans, err
}
