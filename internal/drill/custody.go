package drill

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/chaos"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/rangetable"
)

// A weak mode may lose a write only with the one drive that has it. So the drill asks
// the drives who has each acknowledged write, and watches which drives are forfeited.

const (
	surveyEvery = 250 * time.Millisecond
	// A write's second copy is looked for every witnessEvery, for up to witnessTime.
	witnessEvery, witnessTime = 15 * time.Millisecond, 150 * time.Millisecond
	// forfeitLasts is how long a drive that has come back may still take writes from
	// clients that do not know of its replacement.
	forfeitLasts = 10 * time.Second
)

// custody is what the drill has seen of the drives. It is safe for concurrent use.
type custody struct {
	mu sync.Mutex
	// rows has each region's last.
	rows map[string][]*rangetable.Row
	// forfeited has, by name, when a drive was last wiped, damaged or seen to be given up.
	forfeited map[string]time.Duration
}

func newCustody() *custody {
	return &custody{rows: map[string][]*rangetable.Row{}, forfeited: map[string]time.Duration{}}
}

func (c *custody) forfeit(drive string, now time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.forfeited[drive] = now
}

// excuses reports whether a write was never seen on two drives, and the one that had it,
// or one that may have, was forfeited.
func (c *custody) excuses(write op) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.ContainsFunc(write.lone, func(drive string) bool {
		at, ok := c.forfeited[drive]
		return ok && at > write.start-forfeitLasts
	})
}

// drivesOf returns the drives of the newest row that has a key.
func (c *custody) drivesOf(key rangetable.Key) []rangetable.Drive {
	c.mu.Lock()
	defer c.mu.Unlock()
	newest := &rangetable.Row{}
	for _, rows := range c.rows {
		for _, row := range rows {
			if row.Span.Contains(key) && row.Epoch > newest.Epoch {
				newest = row
			}
		}
	}
	return newest.Drives
}

func (d *drill) survey(ctx context.Context, region string) error {
	survey, err := chaos.Ask(ctx, d.rig, region, api.PeerSurvey, api.Header{})
	if err != nil {
		return err
	}
	for _, drive := range survey.Info.Drives {
		if drive.Health == fsm.Dead.String() || drive.Health == fsm.Wiped.String() {
			d.custody.forfeit(drive.Name, d.log.now())
		}
	}
	d.custody.mu.Lock()
	defer d.custody.mu.Unlock()
	d.custody.rows[region] = survey.Rows
	return nil
}

// watchDrives keeps to one region, so that a frozen one holds up no other's news.
func (d *drill) watchDrives(ctx context.Context, region string) {
	for chaos.Sleep(ctx, surveyEvery) {
		look, cancel := context.WithTimeout(ctx, 4*surveyEvery)
		_ = d.survey(look, region) // without a leader it gives up no drive
		cancel()
	}
}

// witness returns nil once two of its range's drives have an acknowledged write, or a
// later one. Otherwise it names the drives that may be alone with it.
func (d *drill) witness(table string, key []byte, write op) (lone []string) {
	drives := d.custody.drivesOf(rangetable.Key(key))
	ctx, cancel := context.WithTimeout(d.patience, witnessTime)
	defer cancel()
	driveKey, since := d.tables[table].DataKey(rangetable.Key(key)), d.log.began.Add(write.start)
	holds, lacks := make([]bool, len(drives)), make([]bool, len(drives))
	var found atomic.Int32
	var asking sync.WaitGroup
	for i, ref := range drives {
		asking.Go(func() {
			for again := true; again; again = chaos.Sleep(ctx, witnessEvery) {
				has, err := d.rig.Holds(ctx, ref, driveKey, since)
				if holds[i], lacks[i] = has, lacks[i] || err == nil; has {
					if found.Add(1) == 2 {
						cancel()
					}
					return
				}
			}
		})
	}
	if asking.Wait(); found.Load() >= 2 {
		return nil
	}
	for i, ref := range drives {
		if holds[i] || (found.Load() == 0 && !lacks[i]) {
			lone = append(lone, ref.Name)
		}
	}
	if len(lone) == 0 { // it went to a drive of an older row, or of a newer
		for _, m := range d.rig.Members() {
			if m.Kind == dev.Drive && !slices.ContainsFunc(drives, func(ref rangetable.Drive) bool { return ref.Name == m.Name }) {
				lone = append(lone, m.Name)
			}
		}
	}
	return lone
}
