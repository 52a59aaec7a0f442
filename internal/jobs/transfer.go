package jobs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/kinetickv/kinetickv/internal/replica"
)

// maxRelayBytes bounds the values that pass through the leader at once, for each drive.
const maxRelayBytes = 4 << 20

// transfer brings one drive the records of a page that it lacks.
type transfer struct {
	*pass
	to int
	// left is what it still lacks, and err the last reason why.
	left []replica.Copies
	err  error
	// doubted has the keys that a holder failed to send for a reason other than damage.
	doubted map[string]bool

	copied       uint64
	raised, lost int
}

// run tries the holders, nearest first: by push, and what that leaves, by relay.
func (t *transfer) run(ctx context.Context) {
	t.doubted = map[string]bool{}
	order := make([]int, len(t.drives))
	for i := range order {
		order[i] = i
	}
	away := func(i int) float64 { return distance(t.s, t.drives[i].Region, t.drives[t.to].Region) }
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(away(a), away(b)) })
	for _, from := range order {
		t.push(ctx, from)
		t.relay(ctx, t.heldBy(from), func(replica.Copies) replica.Relay { return replica.Relay{From: &t.drives[from]} })
	}
	if t.thrifty {
		return // the next try also asks the drive that was left out
	}
	// What is damaged on every holder still has to hide the versions below it.
	ruined := slices.DeleteFunc(slices.Clone(t.left), func(record replica.Copies) bool { return t.doubted[string(record.Key)] })
	t.lost += len(ruined)
	t.relay(ctx, ruined, func(record replica.Copies) replica.Relay { return replica.Relay{Damaged: record.Highest} })
}

func (t *transfer) heldBy(from int) []replica.Copies {
	return slices.DeleteFunc(slices.Clone(t.left), func(record replica.Copies) bool { return !bytes.Equal(record.Versions[from], record.Highest) })
}

func (t *transfer) push(ctx context.Context, from int) {
	records := t.heldBy(from)
	if len(records) == 0 {
		return
	}
	source := t.w.Admin(&t.drives[from])
	if can, err := canPush(ctx, source, t.w.Admin(&t.drives[t.to])); err != nil || !can {
		return
	}
	push := Push{To: &t.drives[t.to], ToEpoch: t.row.Epoch}
	for _, record := range records {
		push.Keys = append(push.Keys, record.Key)
	}
	// The relay that follows finds out why a key failed.
	results, _ := source.Push(ctx, t.row.Epoch, push)
	t.settle(records, results)
}

func (t *transfer) relay(ctx context.Context, records []replica.Copies, describe func(replica.Copies) replica.Relay) {
	for len(records) > 0 {
		var relays []replica.Relay
		for size := uint64(0); len(relays) < len(records) && size < maxRelayBytes; {
			record := records[len(relays)]
			relay := describe(record)
			relay.Key, relay.To, relay.Seen = record.Key, &t.drives[t.to], record.Versions[t.to]
			relays, size = append(relays, relay), size+record.Bytes
		}
		results, err := replica.RelayAll(ctx, t.w, t.row.Epoch, relays)
		for i, relay := range relays {
			failure := err
			if err == nil {
				failure = results[i]
			}
			if failure != nil {
				t.err = failure
				t.doubted[string(relay.Key)] = t.doubted[string(relay.Key)] || !errors.Is(failure, replica.ErrCorrupt)
			}
		}
		t.settle(records, results)
		records = records[len(relays):]
	}
}

// settle takes the records that arrived off the list.
func (t *transfer) settle(records []replica.Copies, results []error) {
	arrived := map[string]bool{}
	for i, err := range results {
		if err == nil {
			arrived[string(records[i].Key)] = true
			t.copied, t.raised = t.copied+records[i].Bytes, t.raised+1
		}
	}
	t.left = slices.DeleteFunc(t.left, func(record replica.Copies) bool { return arrived[string(record.Key)] })
}
