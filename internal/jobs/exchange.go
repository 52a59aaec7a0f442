package jobs

import (
	"context"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Regions keep each other's rows by comparing a digest of those that involve both,
// and swapping the rows when it differs. Nothing is queued, so nothing is lost
// with a leader, and rows also pass between holders when their owner is gone.

// Shared returns the rows that involve a peer.
func Shared(s *fsm.State, peer string) []*rangetable.Row {
	return slices.DeleteFunc(slices.Clone(s.Table.Rows()), func(row *rangetable.Row) bool { return !row.Involves(peer) })
}

// Digest sums up rows. An epoch names its row, but for the part of it that is left.
func Digest(rows []*rangetable.Row) (digest uint64) {
	const prime = 1099511628211
	for _, row := range rows {
		digest = (digest ^ uint64(row.Epoch)) * prime
		for _, b := range []byte(row.Span.Start + "\x00" + row.Span.End) {
			digest = (digest ^ uint64(b)) * prime
		}
	}
	return digest
}

// Absorb commits what a peer's list of regions has that is new here.
func Absorb(ctx context.Context, w World, regions []fsm.Region) (*fsm.State, error) {
	s, merge := w.State(), fsm.MergeRegions{Regions: regions}
	if !merge.News(s) {
		return s, nil
	}
	// A clash would come up on every call, so it is kept out of the log.
	if _, err := s.Apply(fsm.Command{MergeRegions: &merge}); err != nil {
		return nil, err
	}
	return w.Commit(ctx, fsm.Command{MergeRegions: &merge})
}

// absorbRows does the same for a peer's regions and then its rows.
func absorbRows(ctx context.Context, w World, peer string, regions []fsm.Region, rows []*rangetable.Row) (*fsm.State, error) {
	s, err := Absorb(ctx, w, regions)
	if err != nil {
		return nil, err
	}
	if news := slices.DeleteFunc(slices.Clone(rows), func(row *rangetable.Row) bool { return !s.Accepts(row) }); len(news) > 0 {
		return w.Commit(ctx, fsm.Command{Install: &fsm.Install{From: peer, Rows: news}})
	}
	return s, nil
}

// Answer is a leader's side of a peer's call, but for the report on its drives.
func Answer(ctx context.Context, w World, call api.SyncArgs) (api.SyncResult, error) {
	peer := call.Jobs.Region
	if s := w.State(); s.Standing(peer) == fsm.Evicted {
		return api.SyncResult{Regions: s.Regions}, nil // which tells it so
	}
	s, err := absorbRows(ctx, w, peer, call.Regions, call.Rows)
	if err == nil && call.Jobs.News(s) {
		s, err = w.Commit(ctx, fsm.Command{Release: &call.Jobs})
	}
	if err != nil {
		return api.SyncResult{}, err
	}
	result := api.SyncResult{Regions: s.Regions, Digest: Digest(Shared(s, peer))}
	for _, theirs := range call.Rows {
		if theirs == nil {
			return api.SyncResult{}, fmt.Errorf("%w: a row is missing", fsm.ErrInvalid)
		}
		for _, ours := range s.Table.Overlapping(theirs.Span) {
			if ours.Epoch > theirs.Epoch {
				result.Newer = append(result.Newer, ours)
			}
		}
	}
	result.Newer = batches(result.Newer)[0] // the next call gets the rest
	return result, nil
}

// maxBatchRowBytes keeps a list of rows well within a frame.
const maxBatchRowBytes = 1 << 20

// batches cuts rows into lists that each fit a call. It always gives at least one.
func batches(rows []*rangetable.Row) [][]*rangetable.Row {
	const driveBytes, keyBytes = 512, 24
	lists, size := [][]*rangetable.Row{nil}, 0
	for _, row := range rows {
		if size >= maxBatchRowBytes {
			lists, size = append(lists, nil), 0
		}
		lists[len(lists)-1] = append(lists[len(lists)-1], row)
		size += len(row.Span.Start) + len(row.Span.End) + len(row.SplitAt) + driveBytes*(len(row.Drives)+len(row.Targets))
		if row.Sweep != nil {
			for _, swept := range row.Sweep.Keys {
				size += len(swept.Key) + keyBytes
			}
		}
	}
	return lists
}

// Exchange is a leader's call on a peer. extra are rows that the peer may know
// more about although they do not name it.
func Exchange(ctx context.Context, w World, peer string, extra []*rangetable.Row, call func(api.SyncArgs) (api.SyncResult, error)) (api.RegionReport, error) {
	s := w.State()
	ask := func(rows []*rangetable.Row) (api.SyncResult, error) {
		result, err := call(api.SyncArgs{Regions: s.Regions, Jobs: s.Releasing(), Rows: rows})
		if err == nil {
			s, err = absorbRows(ctx, w, peer, result.Regions, result.Newer)
		}
		return result, err
	}
	result, err := ask(batches(extra)[0])
	if err != nil {
		return api.RegionReport{}, err
	}
	if shared := Shared(s, peer); Digest(shared) != result.Digest {
		for _, rows := range batches(shared) {
			if result, err = ask(rows); err != nil {
				return api.RegionReport{}, err
			}
		}
	}
	return result.Report, nil
}

// Observed is what a leader last saw of one of its drives.
type Observed struct {
	Epoch rangetable.Epoch
	Used  uint64
	// Untrimmed is the drive's flag at that time, which says whether Used counts.
	Untrimmed bool
}

// Report tells an owner about the drives that its rows name or its jobs have
// borrowed. The empty owner gets all.
func Report(s *fsm.State, owner string, observed func(rangetable.DriveID) Observed) api.RegionReport {
	var report api.RegionReport
	add := func(d *fsm.Drive) {
		seen := observed(d.ID)
		report.Drives = append(report.Drives, api.DriveReport{
			ID: d.ID, Addr: d.Addr, Health: d.Health, Absences: d.Absences, Holding: d.Use == fsm.Holding, Draining: d.Draining,
			Epoch: seen.Epoch, Used: seen.Used, Capacity: d.Capacity, Untrimmed: d.Untrimmed || seen.Untrimmed, Volatile: d.Volatile,
		})
	}
	for _, d := range s.Drives {
		switch {
		case d.Lendable():
			if report.Spares++; d.Volatile {
				report.VolatileSpares++
			}
		case d.Use == fsm.Dirty && d.Health == fsm.Up && !d.Draining:
			report.Emptying++
		case d.Use == fsm.Reserved && (owner == "" || d.Loan.Region == owner):
			add(d)
		}
	}
	for _, row := range s.Table.Rows() {
		for _, ref := range row.All() {
			if ref.Region != s.Region || (owner != "" && row.Owner != owner) {
				continue
			}
			if d := s.Drive(ref.ID); d != nil && d.Use == fsm.Holding {
				add(d)
			} else if d != nil && d.Use == fsm.Held {
				report.Drives = append(report.Drives, api.DriveReport{ID: d.ID, Addr: d.Addr, Health: max(d.Health, fsm.Silent), Holding: true, Draining: d.Draining, Volatile: d.Volatile})
			} else {
				report.Drives = append(report.Drives, api.DriveReport{ID: ref.ID, Health: fsm.Wiped, Holding: true})
			}
		}
	}
	return report
}
