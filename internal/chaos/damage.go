package chaos

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// flippedValues and flippedBytes are how much one fault damages.
	flippedValues = 8
	flippedBytes  = 3
)

// damage is what has been destroyed and is not known to be repaired.
type damage struct {
	// wwns are drives that no row may name any more.
	wwns []string
	// servers must have a log again.
	servers []dev.Member
	// spans must be scrubbed.
	spans []rangetable.Span
}

// AwaitRepair returns once all that was destroyed has been restored, and the cluster
// is healthy. A status alone could be older than the damage.
func (r *Rig) AwaitRepair(ctx context.Context) error {
	for _, span := range r.damage.spans {
		if err := r.Scrub(ctx, span); err != nil {
			return err
		}
	}
	if err := Await(ctx, func() error { return r.restored(ctx) }); err != nil {
		return err
	}
	r.damage = damage{}
	clear(r.flipped) // a wipe from now on could meet the next damage
	return nil
}

func (r *Rig) restored(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	for _, m := range r.damage.servers {
		if state, err := api.At(ctx, r.caller, m.Addr, api.RaftState, api.Header{}); err != nil {
			return fmt.Errorf("the wiped server %s: %w", m.Name, err)
		} else if state.Index == 0 {
			return fmt.Errorf("the wiped server %s has no log yet", m.Name)
		}
	}
	rows, err := r.Rows(ctx)
	if err != nil {
		return err
	}
	for _, row := range rows {
		for _, d := range row.All() {
			if d.Lost || slices.Contains(r.damage.wwns, d.WWN) {
				return fmt.Errorf("range %v still names the wiped drive %s", row.Span, d.Name)
			}
		}
	}
	jobs, err := Ask(ctx, r, "", api.Jobs, api.Header{})
	for _, job := range jobs.Jobs {
		if job.Kind == fsm.Recover && job.Ended == 0 {
			return fmt.Errorf("range %s is being recovered, at step %s: %s", job.Range, job.Step, job.Waiting)
		}
	}
	return cmp.Or(err, r.Healthy(ctx))
}

// wipeAndRestart brings a member back with an empty directory.
func (r *Rig) wipeAndRestart(name string) error {
	m := r.member(name)
	if err := r.kill(name); err != nil {
		return err
	}
	if m.Kind == dev.Drive {
		var label struct{ WWN string }
		text, err := os.ReadFile(filepath.Join(m.Dir, "drive.json"))
		if err := errors.Join(err, json.Unmarshal(text, &label)); err != nil {
			return fmt.Errorf("read the label of %s: %w", name, err)
		}
		r.damage.wwns = append(r.damage.wwns, label.WWN)
	} else {
		r.damage.servers = append(r.damage.servers, m)
	}
	delete(r.flipped, name)
	entries, err := os.ReadDir(m.Dir) // the directory itself may be a mount point
	for _, entry := range entries {
		err = errors.Join(err, os.RemoveAll(filepath.Join(m.Dir, entry.Name())))
	}
	if err == nil {
		_, err = r.revive(name)
	}
	return err
}

// flipValues changes a bit in some of one drive's values, and leaves their versions
// and checksums as they were.
func (r *Rig) flipValues(ctx context.Context, s *Strike) (string, error) {
	r.damage.spans = append(r.damage.spans, s.row.Span)
	drive, flipped := r.connect(s.drive), 0
	err := Await(ctx, func() error {
		n, err := flipSome(ctx, drive, s.dice)
		if flipped += n; flipped > 0 {
			return nil
		}
		return err // most likely a fence came between
	})
	return fmt.Sprintf("%d values on %s, with a copy of %v", flipped, s.drive.Name, s.row.Span), err
}

func flipSome(ctx context.Context, drive *kineticctl.Drive, dice *rand.Rand) (flipped int, err error) {
	epoch, err := drive.ClusterVersion(ctx)
	if err != nil {
		return 0, err
	}
	listing, err := drive.Do(ctx, kineticctl.Request{Op: kineticctl.OpList, ClusterVersion: epoch, Range: kineticctl.Range{Start: replica.LayoutPrefix()}})
	if err != nil {
		return 0, err
	}
	for _, i := range dice.Perm(len(listing.Entries)) {
		key := listing.Entries[i].Key
		got, err := drive.Do(ctx, kineticctl.Request{Op: kineticctl.OpGet, ClusterVersion: epoch, Record: kineticctl.Record{Key: key}})
		if err != nil || len(got.Record.Value) == 0 {
			continue
		}
		record := got.Record
		record.Key, record.Value = key, slices.Clone(record.Value)
		record.Value[dice.IntN(len(record.Value))] ^= 1 << dice.IntN(8)
		// The condition keeps this from undoing a later write.
		if _, err = drive.Do(ctx, kineticctl.Request{Op: kineticctl.OpPut, ClusterVersion: epoch, Record: record, Expect: record.Version}); err != nil {
			return flipped, err
		}
		if flipped++; flipped == flippedValues {
			break
		}
	}
	return flipped, nil
}

// flipFiles kills a drive, changes bits anywhere in its engine's files, and starts it.
func (r *Rig) flipFiles(s *Strike) (string, error) {
	name := s.drive.Name
	if err := r.kill(name); err != nil {
		return name, err
	}
	r.damage.spans, r.flipped[name] = append(r.damage.spans, s.row.Span), true
	hit, err := flipBits(filepath.Join(r.member(name).Dir, "data"), s.dice)
	if err != nil {
		return name, err
	}
	what := fmt.Sprintf("%s, with a copy of %v: %v", name, s.row.Span, hit)
	wiped, err := r.revive(name)
	if len(wiped) > 0 {
		what += "; it would not start, and was wiped"
	}
	return what, err
}

// flipBits gives every byte in a directory the same chance, and returns the places.
func flipBits(dir string, dice *rand.Rand) (hit []string, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var files []fs.FileInfo
	var total int64
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && info.Mode().IsRegular() {
			files, total = append(files, info), total+info.Size()
		}
	}
	if total == 0 {
		return nil, fmt.Errorf("%s holds no data", dir)
	}
	for range 1 + dice.IntN(flippedBytes) {
		offset, i := dice.Int64N(total), 0
		for ; offset >= files[i].Size(); i++ {
			offset -= files[i].Size()
		}
		if err := flipBit(filepath.Join(dir, files[i].Name()), offset, 1<<dice.IntN(8)); err != nil {
			return hit, err
		}
		hit = append(hit, fmt.Sprintf("%s@%d/%d", files[i].Name(), offset, files[i].Size()))
	}
	return hit, nil
}

func flipBit(path string, offset int64, mask byte) error {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	var b [1]byte
	if _, err = f.ReadAt(b[:], offset); err == nil {
		_, err = f.WriteAt([]byte{b[0] ^ mask}, offset)
	}
	return errors.Join(err, f.Close())
}
