package drill

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/chaos"
)

const (
	clientsPerRegion = 3
	// All clients start their operations on one beat. That makes them collide, at
	// a rate that costs little.
	beat        = 200 * time.Millisecond
	rotateEvery = 2 * time.Second
	maxKeyValue = 256
)

var mix = []verb{get, get, get, scan, put, put, del, putIfAbsent, putIf, putIf, putIf, deleteIf}

// weakMix has no conditional writes.
var weakMix = []verb{get, get, get, scan, put, put, put, del}

// perform runs a call, counts it, and returns it as an op without values.
func (d *drill) perform(agent *remote, c call) (op, answer) {
	o := op{who: agent.region, verb: c.Verb, start: d.log.now(), strong: c.Level == client.Strong || !d.weak()}
	a := agent.do(c)
	o.end, o.outcome = d.log.now(), a.Outcome
	if d.weak() && o.verb.writes() && o.outcome == done {
		o.lone = d.witness(c.Table, c.Key, o)
	}
	d.log.count(o, a.Error)
	return o, a
}

// visit runs one operation on a key and adds it to the history.
func (d *drill) visit(agent *remote, k *key, v verb, condition sighting, size int) (op, answer) {
	return d.visitAt(agent, k, "", v, condition, size)
}

// inspect is a visit that must see every acknowledged write.
func (d *drill) inspect(agent *remote, k *key) (op, answer) {
	return d.visitAt(agent, k, client.Strong, get, sighting{}, 0)
}

func (d *drill) visitAt(agent *remote, k *key, level client.Consistency, v verb, condition sighting, size int) (op, answer) {
	c := call{Verb: v, Table: client.DefaultTable, Key: []byte(k.name), Version: condition.version, Level: level}
	var written valueID
	if v == put || v == putIf || v == putIfAbsent {
		written = d.newValue()
		c.Value = written.bytes(size)
	}
	o, a := d.perform(agent, c)
	o.value, o.version, o.expect = written, a.Version, condition.value
	if len(a.Items) > 0 {
		o.value, o.version = identify(a.Items[0].Value), a.Items[0].Version
	}
	k.add(o)
	return o, a
}

func (d *drill) runClient(ctx context.Context, agent *remote, dice *rand.Rand) {
	verbs := mix
	if d.weak() {
		verbs = weakMix
	}
	for chaos.Sleep(ctx, beat-d.log.now()%beat) {
		v := verbs[dice.IntN(len(verbs))]
		if v == scan {
			d.scanSome(agent, dice)
			continue
		}
		k := d.keys.use(dice)
		seen, readable, writable := k.state()
		var condition sighting
		if v == putIf || v == deleteIf {
			if condition = seen[dice.IntN(5)/4]; condition.version == "" { // one in five is stale
				v = putIfAbsent
			}
		}
		if size := dice.IntN(maxKeyValue); writable {
			d.visit(agent, k, v, condition, size)
		} else if readable {
			d.visit(agent, k, get, sighting{}, 0)
		}
		k.users.Done()
	}
}

// scanSome counts a scan as a read of every live key in its bounds, found or not.
func (d *drill) scanSome(agent *remote, dice *rand.Rand) {
	keys := d.keys.useSpan(dice)
	c := call{Verb: scan, Table: client.DefaultTable, Key: []byte(keys[0].name), End: []byte(keys[len(keys)-1].name + "\x00"), Reverse: dice.IntN(2) == 0}
	o, a := d.perform(agent, c)
	if err := d.keys.checkScan(c, a.Items, o); err != nil {
		d.log.violation("%v", err)
	}
	for _, k := range keys {
		read := o
		if i := slices.IndexFunc(a.Items, func(item client.Item) bool { return string(item.Key) == k.name }); i >= 0 {
			read.value, read.version = identify(a.Items[i].Value), a.Items[i].Version
		}
		if o.outcome == done {
			k.add(read)
		}
		k.users.Done()
	}
}

// checkScan covers what no single key's history shows.
func (r *keyring) checkScan(c call, items []client.Item, scan op) error {
	for i, item := range items {
		switch {
		case bytes.Compare(item.Key, c.Key) < 0 || (len(c.End) > 0 && bytes.Compare(item.Key, c.End) >= 0):
			return fmt.Errorf("a scan from %+q to %+q returned %+q", c.Key, c.End, item.Key)
		case i > 0 && (bytes.Equal(items[i-1].Key, item.Key) || (bytes.Compare(items[i-1].Key, item.Key) > 0) != c.Reverse):
			return fmt.Errorf("a scan returned %+q after %+q", item.Key, items[i-1].Key)
		case scan.strong && r.risen(item, scan.start):
			return fmt.Errorf("the deleted key %+q came back, with value %v at version %s", item.Key, identify(item.Value), item.Version)
		}
	}
	return nil
}

// rotateKeys retires keys until ctx ends. A retirement that is under way then goes
// on for as long as patience lasts.
func (d *drill) rotateKeys(ctx, patience context.Context, dice *rand.Rand) {
	for chaos.Sleep(ctx, rotateEvery) {
		if k := d.keys.rotate(dice); k != nil {
			d.retire(patience, k)
		}
	}
}

// retire reads a key for the last time, deletes it, and checks its history.
func (d *drill) retire(ctx context.Context, k *key) {
	k.users.Wait()
	for turn, gone := 0, false; !gone; turn++ {
		agent := d.agents[turn%len(d.agents)]
		if read, _ := d.inspect(agent, k); read.outcome == done {
			// In a weak mode a key is gone for good only once two drives have its tombstone.
			if gone = read.value == absent && !d.weak(); !gone {
				deleted, _ := d.visit(agent, k, del, sighting{}, 0)
				gone = deleted.outcome == done && len(deleted.lone) == 0
			}
		}
		if gone {
			d.keys.bury(k, d.log.now())
		} else if !chaos.Sleep(ctx, beat) {
			d.log.violation("key %+q could not be read and deleted at the end", k.name)
			break
		}
	}
	d.checkKey(k)
}

func (d *drill) checkKey(k *key) {
	var err error
	if d.weak() {
		err = checkWeak(k.history, d.custody.excuses)
	} else {
		err = check(k.history, checkTimeout)
	}
	d.log.update(func(r *Report) { r.KeysChecked++ })
	if err == nil {
		return
	}
	path := filepath.Join(d.rig.Dir(), "logs", "history-"+k.name[len("xx/"):]+".txt")
	if failure := os.WriteFile(path, []byte(spell(k.history)), 0o644); failure != nil {
		path = failure.Error()
	}
	d.log.violation("key %+q: %v; see %s", k.name, err, path)
}
