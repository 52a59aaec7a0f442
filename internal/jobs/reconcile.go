package jobs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

// A comparison that nothing holds back takes long pages, since under load each costs a
// round of syncs. Their bytes are bounded, since all of them may have to be pushed at once.
const longPage, maxPageBytes = 2048, 200 << 20

// findings counts what a job put right, and what it could not.
type findings struct {
	raised, mended, lost, purged int
	// partial means that a drive of the plan missed something, or may have.
	partial, littered bool
}

func (f findings) String() string {
	var parts []string
	for _, part := range []struct {
		n    int
		what string
	}{
		{f.raised, "missing or stale copies repaired"},
		{f.mended, "damaged copies repaired"},
		{f.purged, "keys purged"},
		{f.lost, "damaged copies have no sound one to repair them from"},
	} {
		if part.n > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", part.n, part.what))
		}
	}
	return strings.Join(parts, ", ")
}

func (f findings) conclusion() fsm.Advance {
	return fsm.Advance{Outcome: f.String(), Lost: uint32(f.lost), Littered: f.littered, Thorough: !f.partial}
}

// reconcile raises one page's highest records on the drives of the plan.
//
// This is what makes a move safe. The page comes from a majority of the old drives
// at a joint epoch, so it shows every write that finished before the join; those
// after it reach the targets by themselves. Where one copy is enough for a write, it
// comes from every old drive that is not declared dead.
func (r *Runner) reconcile(ctx context.Context, s *fsm.State, job *fsm.Job, row *rangetable.Row) error {
	if job.Kind.Moves() && len(newDrives(job)) == 0 && len(job.Plan) == len(row.Drives) {
		return r.leave(ctx, job, row) // the same drives, under a new owner
	}
	began, cursor := r.w.Now(), r.Status().Progress.Cursor
	p := newPass(r.w, s, job, row, !r.struggling)
	r.struggling = true // unless this page goes through
	c := replica.Comparison{Span: job.Moving(), Epoch: row.Epoch, Drives: p.drives, Cursor: cursor, MaxBytes: r.batchBytes(job, 1)}
	if job.Kind != fsm.Scrub && r.settings.Limit(job) == 0 {
		c.MaxBytes, c.Limit = maxPageBytes, longPage
	}
	var err error
	if p.page, err = replica.Compare(ctx, r.w, c); p.page.Failures != nil {
		err = errors.Join(p.checkListing(), err)
	}
	if err != nil {
		return err
	}
	b := batch{began: began, next: p.page.Next, walked: p.page.Bytes}
	if job.Kind == fsm.Scrub {
		if err := p.verify(ctx, cursor, &r.findings); err != nil {
			return err
		}
		b.charged = p.page.Bytes
	}
	if b.copied, err = p.raiseAll(ctx, &r.findings); err != nil {
		return err
	}
	b.charged, r.struggling = b.charged+b.copied, false
	if job.Kind == fsm.Purge {
		return r.gatherLitter(ctx, job, row, p.page, b)
	}
	r.findings.littered = r.findings.littered || slices.ContainsFunc(p.page.Records, replica.Copies.Litter)
	if err := r.finished(ctx, job, b); err != nil || b.next != nil {
		return err
	}
	if job.Kind.Moves() {
		r.findings.raised = 0 // that is a move's purpose, and no finding
		return r.leave(ctx, job, row)
	}
	return r.advance(ctx, job, r.findings.conclusion())
}

func (r *Runner) leave(ctx context.Context, job *fsm.Job, row *rangetable.Row) error {
	if !r.w.View().Majority(row.Targets) {
		return errors.New("the regions that must fence the range")
	}
	if row.Tail != rangetable.NoTail {
		return errors.New("leases on the range's tail to run out")
	}
	return r.advance(ctx, job, r.findings.conclusion())
}

// pass is one page of a reconciliation. Its slices go by the index in drives.
type pass struct {
	w   World
	s   *fsm.State
	job *fsm.Job
	row *rangetable.Row

	thrifty bool
	drives  []rangetable.Drive
	// receives marks the drives of the plan, and required those of them that must
	// get everything: a move's new drives, or all of a repair's.
	receives, required []bool
	page               replica.Compared
}

// newPass, if thrifty, leaves out the drives that a move gives up, provided that
// those which stay are a majority.
func newPass(w World, s *fsm.State, job *fsm.Job, row *rangetable.Row, thrifty bool) *pass {
	p := &pass{w: w, s: s, job: job, row: row}
	p.thrifty = thrifty && majority(row.Drives, func(ref rangetable.Drive) bool {
		return w.View().Up(ref) && rangetable.Index(row.Targets, ref.ID) >= 0
	})
	for _, ref := range row.All() {
		i := slices.IndexFunc(job.Plan, func(t fsm.Target) bool { return t.Drive.ID == ref.ID })
		required := i >= 0 && (job.Plan[i].New() || !job.Kind.Moves())
		if required || p.needed(ref) || (!w.View().Down(ref) && (i >= 0 || !p.thrifty)) {
			p.drives, p.receives, p.required = append(p.drives, ref), append(p.receives, i >= 0), append(p.required, required)
		}
	}
	return p
}

// needed reports whether a move would lose writes by going on without that drive.
func (p *pass) needed(ref rangetable.Drive) bool {
	return p.job.Kind.Moves() && indispensable(p.s, p.w.View(), p.row, ref)
}

func (p *pass) listed(ref rangetable.Drive) bool {
	i := rangetable.Index(p.drives, ref.ID)
	return i >= 0 && p.page.Failures[i] == nil
}

func (p *pass) checkListing() error {
	for i, failure := range p.page.Failures {
		// A drive that stays and is only about to be fenced is worth a moment's wait:
		// leaving it out would cost a whole catch-up later.
		_, fenced := errors.AsType[*replica.FencedError](failure)
		if failure != nil && (p.required[i] || p.needed(p.drives[i]) || (fenced && p.receives[i] && p.w.View().Up(p.drives[i]))) {
			return p.blame(i, failure)
		}
	}
	if !majority(p.row.Drives, p.listed) || (len(p.row.Targets) > 0 && !majority(p.row.Targets, p.listed)) {
		return errors.Join(append([]error{errors.New("a majority of the range's drives")}, p.page.Failures...)...)
	}
	return nil
}

// blame gives up on a drive that cannot read its own index, or has no room for
// what it is being sent.
func (p *pass) blame(i int, failure error) error {
	switch {
	case errors.Is(failure, replica.ErrCorrupt):
		return &doomed{error: failure, damaged: p.drives[i].ID}
	case errors.Is(failure, replica.ErrNoSpace):
		return &doomed{error: failure}
	}
	return failure
}

// raiseAll returns the bytes that it copied.
func (p *pass) raiseAll(ctx context.Context, found *findings) (copied uint64, err error) {
	transfers, work := make([]*transfer, len(p.drives)), []func(){}
	for i := range p.drives {
		transfers[i] = &transfer{pass: p, to: i}
		for _, record := range p.page.Records {
			if p.receives[i] && p.page.Failures[i] == nil && !bytes.Equal(record.Versions[i], record.Highest) {
				transfers[i].left = append(transfers[i].left, record)
			}
		}
		if len(transfers[i].left) > 0 {
			work = append(work, func() { transfers[i].run(ctx) })
		}
	}
	p.w.Together(work)
	found.partial = found.partial || slices.ContainsFunc(p.job.Plan, func(t fsm.Target) bool { return !p.listed(t.Drive) })
	for i, t := range transfers {
		copied, found.raised, found.lost = copied+t.copied, found.raised+t.raised, found.lost+t.lost
		found.partial = found.partial || len(t.left) > 0
		for _, record := range t.left {
			if p.required[i] || !p.safe(record, transfers) {
				return copied, p.blame(i, fmt.Errorf("copying to drive %s: %w", p.drives[i].Name, t.err))
			}
		}
	}
	return copied, nil
}

// safe reports whether a majority of the targets has a record that one of them,
// perhaps a full one, did not take.
func (p *pass) safe(record replica.Copies, transfers []*transfer) bool {
	same := func(o replica.Copies) bool { return bytes.Equal(o.Key, record.Key) }
	return majority(p.row.Targets, func(ref rangetable.Drive) bool {
		return p.listed(ref) && !slices.ContainsFunc(transfers[rangetable.Index(p.drives, ref.ID)].left, same)
	})
}

// verify has each drive check the page's checksums, and mends what fails.
func (p *pass) verify(ctx context.Context, start []byte, found *findings) error {
	for i := range p.drives {
		if !p.required[i] {
			continue
		}
		damaged, err := p.w.Admin(&p.drives[i]).Verify(ctx, p.row.Epoch, start, p.page.Next)
		if err != nil {
			return p.blame(i, fmt.Errorf("verifying drive %s: %w", p.drives[i].Name, err))
		}
		for _, key := range damaged {
			if _, routing, ok := replica.SplitKey(key); !ok || !p.job.Span.Contains(routing) {
				continue
			}
			seen := replica.Call(ctx, p.w, &p.drives[i], replica.Request{Op: replica.OpVersion, Epoch: p.row.Epoch, Key: key})
			if seen.Err != nil {
				return p.blame(i, fmt.Errorf("drive %s: %w", p.drives[i].Name, seen.Err))
			}
			others := slices.Delete(slices.Clone(p.drives), i, i+1)
			switch err := replica.Mend(ctx, p.w, p.row.Epoch, key, &p.drives[i], seen.Record.Version, others); {
			case err == nil:
				found.mended++
			case errors.Is(err, replica.ErrCorrupt):
				found.lost++
			default:
				return fmt.Errorf("mending drive %s: %w", p.drives[i].Name, err)
			}
		}
	}
	return nil
}
