package drill

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/chaos"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Chores keep jobs running beside the faults. Ranges never merge, so the splits that
// finish are few and spread over the run. Between them come moves that reuse drives.
const (
	maxSplits     = 9
	minSplitEvery = 15 * time.Second
	// spares is how many drives a region has beyond those with copies.
	spares = 2

	ballastSize = 24 << 10
	// maxBallast is more values than a drive holds.
	maxBallast = driveCapacity/ballastSize + 8
	// choreTimeout bounds the wait for a chore's job, which then goes on alone.
	choreTimeout = 30 * time.Second
	choreRest    = 2 * time.Second
	watchEvery   = 2 * time.Second
)

func (d *drill) doChores(ctx context.Context, dice *rand.Rand) {
	first := len(d.rig.Regions)
	splitEvery := max(d.Duration/maxSplits, minSplitEvery)
	for began := d.log.now(); ctx.Err() == nil; chaos.Sleep(ctx, choreRest) {
		rows, err := d.rig.Rows(ctx)
		if err != nil {
			continue
		}
		d.ranges = max(d.ranges, len(rows))
		d.stock(rows)
		due := first + min(1+int((d.log.now()-began)/splitEvery), maxSplits)
		chore, cancel := context.WithTimeout(ctx, choreTimeout)
		switch row := rows[dice.IntN(len(rows))]; {
		case d.ranges < due:
			d.overfill(chore, dice, slices.MaxFunc(rows, func(a, b *rangetable.Row) int { return width(a.Span) - width(b.Span) }))
		case dice.IntN(3) == 0 && d.ranges < first+maxSplits:
			d.cancelSplit(chore, dice, row)
		case dice.IntN(2) == 0:
			d.handOver(chore, dice, row)
		default:
			d.drain(chore, row.Drives[dice.IntN(len(row.Drives))])
		}
		cancel()
	}
}

// stock adds drives where the copies leave too few spares.
func (d *drill) stock(rows []*rangetable.Row) {
	have := map[string]int{}
	for _, row := range rows {
		for _, drive := range row.Drives {
			have[drive.Region]--
		}
	}
	for _, m := range d.rig.Members() {
		if m.Kind == dev.Drive {
			have[m.Region]++
		}
	}
	for _, region := range d.rig.Regions {
		for range spares - have[region] {
			if _, err := d.rig.AddDrive(region); err != nil {
				d.abort(fmt.Errorf("add a drive to %s: %w", region, err))
				return
			}
		}
	}
}

// bounds returns a span's first two-byte prefix, and its last, both roughly.
func bounds(span rangetable.Span) (low, high int) {
	prefix := func(k rangetable.Key) int { k += "\x00\x00"; return int(k[0])<<8 | int(k[1]) }
	if high = 0xffff; span.End != "" {
		high = prefix(span.End) - 1
	}
	return prefix(span.Start) + 1, high
}

func width(span rangetable.Span) int {
	low, high := bounds(span)
	return high - low
}

func within(dice *rand.Rand, span rangetable.Span) []byte {
	low, high := bounds(span)
	at := low + dice.IntN(max(high-low, 1))
	return []byte{byte(at >> 8), byte(at)}
}

// overfill writes to a range until its drives are full and it splits, and then
// deletes what it wrote.
func (d *drill) overfill(ctx context.Context, dice *rand.Rand, row *rangetable.Row) {
	if len(d.ballast) == 0 {
		d.log.sayf("filling range %v until it splits", row.Span)
	}
	for len(d.ballast) < maxBallast && ctx.Err() == nil {
		e := &entry{name: fmt.Sprintf("%s/ballast-%d", within(dice, row.Span), d.newValue())}
		if d.writeEntry(d.agents[dice.IntN(len(d.agents))], e, put, ballastSize).Outcome != failed {
			d.ballast = append(d.ballast, e)
		} else {
			chaos.Sleep(ctx, beat)
		}
	}
	_ = chaos.Await(ctx, func() error { // if it has not split, a later chore tries again
		rows, err := d.rig.Rows(ctx)
		if err == nil && slices.ContainsFunc(rows, func(r *rangetable.Row) bool { return r.Span == row.Span }) {
			err = fmt.Errorf("range %v has not split", row.Span)
		}
		return err
	})
	d.dropBallast()
}

// dropBallast tries each value once in every region. What is left stays for the next time.
func (d *drill) dropBallast() {
	ctx, cancel := context.WithTimeout(d.patience, choreTimeout)
	defer cancel()
	turn := 0
	d.ballast = slices.DeleteFunc(d.ballast, func(e *entry) bool {
		for range d.agents {
			if agent := d.agents[turn%len(d.agents)]; ctx.Err() == nil &&
				d.readEntry(agent, e) == nil && d.writeEntry(agent, e, del, 0).Outcome == done {
				return true
			}
			turn++
		}
		return false
	})
}

// A chore that is refused, as the range is busy or its owner is down, is just skipped.

// cancelSplit starts a split and calls it off, unless it is too quick for that.
func (d *drill) cancelSplit(ctx context.Context, dice *rand.Rand, row *rangetable.Row) {
	plan, err := chaos.Tell(ctx, d.rig, row.Owner, api.RangeSplit, api.RangeArgs{KeyArgs: api.KeyArgs{Key: rangetable.Key(within(dice, row.Span))}})
	if err == nil {
		_, _ = chaos.Tell(ctx, d.rig, plan.Region, api.JobControl, api.JobControlArgs{Job: plan.Job, Cancel: true})
		_, _ = d.rig.AwaitJob(ctx, plan)
	}
}

func (d *drill) handOver(ctx context.Context, dice *rand.Rand, row *rangetable.Row) {
	others := slices.DeleteFunc(slices.Clone(d.rig.Regions), func(region string) bool { return region == row.Owner })
	plan, err := chaos.Tell(ctx, d.rig, row.Owner, api.RangeHand, api.RangeArgs{KeyArgs: api.KeyArgs{Key: row.Span.Start}, To: others[dice.IntN(len(others))]})
	if err == nil {
		_, _ = d.rig.AwaitJob(ctx, plan)
	}
}

// drain moves a drive's copy away, and then adds the drive again as a spare.
func (d *drill) drain(ctx context.Context, drive rangetable.Drive) {
	if _, err := chaos.Tell(ctx, d.rig, drive.Region, api.DriveDrain, api.DriveDrainArgs{Name: drive.Name}); err == nil {
		_ = chaos.Await(ctx, func() error {
			rows, err := d.rig.Rows(ctx)
			if slices.ContainsFunc(rows, func(row *rangetable.Row) bool { return rangetable.Index(row.All(), drive.ID) >= 0 }) {
				err = fmt.Errorf("drive %s still has a copy", drive.Name)
			}
			return err
		})
	}
	// Even an order that failed may have been carried out.
	err := chaos.Await(d.patience, func() error {
		_, err := chaos.Tell(d.patience, d.rig, drive.Region, api.DriveAdd, api.DriveAddArgs{Slot: fsm.Slot{Name: drive.Name, Addr: drive.Addr}})
		return err
	})
	if err != nil {
		d.abort(fmt.Errorf("add drive %s again: %w", drive.Name, err))
	}
}

// watchJobs notes the jobs that end. A region remembers far more than end between two looks.
func (d *drill) watchJobs(ctx context.Context) {
	for chaos.Sleep(ctx, watchEvery) {
		d.lookAtJobs(ctx)
	}
}

func (d *drill) lookAtJobs(ctx context.Context) {
	if result, err := chaos.Ask(ctx, d.rig, "", api.Jobs, api.Header{}); err == nil {
		d.log.jobs(result.Jobs)
	}
}
