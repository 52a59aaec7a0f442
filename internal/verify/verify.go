// Package verify compares the copies of ranges straight on their drives, for tests
// and drills. It changes nothing, and shares no comparing code with the jobs that
// it checks. Its findings mean something only while nobody writes and no job runs.
package verify

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// maxDifferences is how many a Report keeps, and maxShown how many its error spells out.
	maxDifferences = 1000
	maxShown       = 8
)

// Difference is one thing wrong on one drive.
type Difference struct {
	Drive string
	// Key is a drive key, or nil if the whole drive is meant.
	Key  []byte
	What string
}

func (d Difference) String() string {
	if d.Key == nil {
		return fmt.Sprintf("drive %s: %s", d.Drive, d.What)
	}
	return fmt.Sprintf("drive %s, key %+q: %s", d.Drive, d.Key, d.What)
}

// Report is what a check found.
type Report struct {
	// Records counts the distinct keys that were compared, and Bytes their values.
	Records, Bytes int
	// Differences has the first of the Total that were found.
	Differences []Difference
	Total       int
	// Disturbed means that a drive was fenced while it was being read.
	Disturbed bool
}

func (r *Report) add(drive string, key []byte, format string, args ...any) {
	if r.Total++; len(r.Differences) < maxDifferences {
		r.Differences = append(r.Differences, Difference{drive, key, fmt.Sprintf(format, args...)})
	}
}

// Err is nil if nothing differs.
func (r Report) Err() error {
	if r.Total == 0 {
		return nil
	}
	errs := []error{fmt.Errorf("%d differences among %d records", r.Total, r.Records)}
	for _, d := range r.Differences[:min(len(r.Differences), maxShown)] {
		errs = append(errs, errors.New(d.String()))
	}
	return errors.Join(errs...)
}

// Cluster asks a region's servers for the rows and drives, and runs Drives on them.
func Cluster(ctx context.Context, secret []byte, caller *api.Caller, region string) (Report, error) {
	ranges, err := api.Ask(ctx, caller, region, api.Ranges, api.Header{})
	if err != nil {
		return Report{}, fmt.Errorf("list the ranges: %w", err)
	}
	status, err := api.Ask(ctx, caller, region, api.Status, api.Header{})
	if err != nil {
		return Report{}, fmt.Errorf("list the drives: %w", err)
	}
	return Drives(ctx, secret, ranges.Ranges, status.Regions), nil
}

// Drives checks that each range's copies are at its epoch, have the same versions
// and values with sound checksums, and hold nothing else; and that the regions'
// spare drives that are up are empty. A drive that cannot be read is a difference.
// How many copies a range should have is for the caller to say.
func Drives(ctx context.Context, secret []byte, ranges []api.RangeInfo, regions []api.RegionInfo) Report {
	var report Report
	for _, info := range ranges {
		report.checkRange(ctx, secret, info.Row)
	}
	for _, region := range regions {
		for _, d := range region.Drives {
			if d.Use == fsm.Spare.String() && d.Health == fsm.Up.String() {
				report.checkSpare(ctx, secret, d)
			}
		}
	}
	return report
}

func (r *Report) checkSpare(ctx context.Context, secret fleet.Secret, d api.DriveInfo) {
	c := open(ctx, secret, d.Name, d.Addr, d.WWN)
	defer r.close(c)
	if key := c.peek(ctx); key != nil {
		r.add(d.Name, key, "a spare drive is not empty")
	}
}

func (r *Report) checkRange(ctx context.Context, secret fleet.Secret, row *rangetable.Row) {
	for _, ref := range row.Targets {
		r.add(ref.Name, nil, "range %v is still moving to it", row.Span)
	}
	var copies []*cursor
	for _, ref := range row.Drives {
		if ref.Lost {
			r.add(ref.Name, nil, "its copy of %v is lost", row.Span)
			continue
		}
		c := open(ctx, secret, ref.Name, ref.Addr, ref.WWN)
		if c.err == nil && c.epoch != row.Epoch {
			r.add(ref.Name, nil, "it is at epoch %v, and its row at %v", c.epoch, row.Epoch)
		}
		copies = append(copies, c)
	}
	for key := lowest(ctx, copies); key != nil; key = lowest(ctx, copies) {
		r.checkKey(ctx, row.Span, key, copies)
	}
	for _, c := range copies {
		r.close(c)
	}
}

func (r *Report) close(c *cursor) {
	if c.err != nil {
		r.add(c.name, nil, "it cannot be read: %v", c.err)
		_, fenced := errors.AsType[*kineticctl.ClusterVersionError](c.err)
		r.Disturbed = r.Disturbed || fenced
	}
	_ = c.drive.Close() // nothing was written
}

func lowest(ctx context.Context, copies []*cursor) (low []byte) {
	for _, c := range copies {
		if key := c.peek(ctx); key != nil && (low == nil || bytes.Compare(key, low) < 0) {
			low = key
		}
	}
	return low
}

// checkKey measures each copy of a key against the best: the highest that is sound.
func (r *Report) checkKey(ctx context.Context, span rangetable.Span, key []byte, copies []*cursor) {
	records := make([]record, len(copies))
	for i, c := range copies {
		records[i] = c.take(ctx, key)
	}
	_, routing, ours := replica.SplitKey(key)
	inside := ours && span.Contains(routing)
	best := slices.MaxFunc(records, record.compare)
	if inside {
		r.Records, r.Bytes = r.Records+1, r.Bytes+len(best.value)
	}
	for i, got := range records {
		switch name := copies[i].name; {
		case copies[i].err != nil, !inside && !got.present:
		case !inside:
			r.add(name, key, "it is outside the span %v", span)
		case !got.present:
			r.add(name, key, "it is missing")
		case got.damage != "":
			r.add(name, key, "it is damaged: %s", got.damage)
		case !bytes.Equal(got.version, best.version):
			r.add(name, key, "it is stale: version %x, where another copy has %x", got.version, best.version)
		case !bytes.Equal(got.value, best.value):
			r.add(name, key, "it has another value under the same version")
		}
	}
}
