package drill

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/chaos"
	"github.com/kinetickv/kinetickv/internal/replica"
)

// The ledger is data that lasts: it gives the jobs something to move, and shows a
// loss at any age. Half its entries are written once; the rest now and then.
const (
	ledgerTable   = "ledger"
	ledgerEntries = 128
	maxEntrySize  = 6 << 10
	ledgerBeat    = 400 * time.Millisecond
)

// entry is a key with one writer.
type entry struct {
	name string
	// acknowledged is the last value that was. Those in doubt may replace it at any time.
	acknowledged valueID
	inDoubt      []valueID
	// writes has, in a weak mode, those that a read may still find.
	writes []op
}

func (e *entry) wrote(value valueID, result outcome) {
	switch result {
	case done:
		e.acknowledged = value
	case unknown:
		e.inDoubt = append(e.inDoubt, value)
	case conflict, failed:
	}
}

// wroteWeakly forgets the acknowledged writes before one that two drives have.
func (e *entry) wroteWeakly(write op) {
	if write.outcome == done && len(write.lone) == 0 {
		e.writes = slices.DeleteFunc(e.writes, func(o op) bool { return o.outcome == done })
	}
	if write.outcome != failed {
		e.writes = append(e.writes, write)
	}
}

func (e *entry) found(value valueID) error {
	if value == e.acknowledged {
		return nil
	}
	i := slices.Index(e.inDoubt, value)
	if i < 0 {
		return fmt.Errorf("an acknowledged write was lost: key %+q has value %v, and should have %v", e.name, value, e.acknowledged)
	}
	e.acknowledged, e.inDoubt = value, slices.Delete(e.inDoubt, i, i+1)
	return nil
}

func (d *drill) writeEntry(agent *remote, e *entry, v verb, size int) answer {
	c, value := call{Verb: v, Table: ledgerTable, Key: []byte(e.name)}, absent
	if v == put {
		value = d.newValue()
		c.Value = value.bytes(size)
	}
	o, a := d.perform(agent, c)
	if e.wrote(value, a.Outcome); d.weak() {
		o.value = value
		e.wroteWeakly(o)
	}
	return a
}

func (a answer) err() error {
	if a.Outcome == done {
		return nil
	}
	return errors.New(a.Error)
}

// readEntry fails only if the read does. A wrong value is a violation.
func (d *drill) readEntry(agent *remote, e *entry) error {
	read, a := d.perform(agent, call{Verb: get, Table: ledgerTable, Key: []byte(e.name), Level: client.Strong})
	if a.Outcome != done {
		return fmt.Errorf("read %+q: %w", e.name, a.err())
	}
	if len(a.Items) > 0 {
		read.value = identify(a.Items[0].Value)
	}
	if !d.weak() {
		if err := e.found(read.value); err != nil {
			d.log.violation("%v", err)
		}
	} else if err := checkRead(e.writes, read, d.custody.excuses); err != nil {
		d.log.violation("key %+q: %v; its last writes are %q", e.name, err, e.writes)
	}
	return nil
}

// makeTables makes the ledger's table, and gives it and the default one the drill's mode.
func (d *drill) makeTables(ctx context.Context) error {
	kv, err := client.Open(ctx, d.rig.ClientConfig(""))
	if err != nil {
		return err
	}
	defer kv.Close() //nolint:errcheck // it never fails
	ledger, err := kv.CreateTable(ctx, ledgerTable, client.TableOptions{Mode: d.Mode})
	if err != nil {
		return err
	}
	d.tables = map[string]replica.TableID{ledgerTable: replica.TableID(ledger.ID)}
	if d.Mode == client.Quorum {
		return nil
	}
	info, err := kv.AlterTable(ctx, client.DefaultTable, client.TableChange{Mode: &d.Mode})
	d.tables[info.Name] = replica.TableID(info.ID)
	return err
}

func (d *drill) openLedger(ctx context.Context, dice *rand.Rand) error {
	for i := range ledgerEntries {
		e := &entry{name: spread(dice, fmt.Sprint("entry-", i))}
		agent, size := d.agents[i%len(d.agents)], dice.IntN(maxEntrySize)
		if err := chaos.Await(ctx, func() error { return d.writeEntry(agent, e, put, size).err() }); err != nil {
			return fmt.Errorf("write the first data: %w", err)
		}
		d.ledger = append(d.ledger, e)
	}
	return nil
}

func (d *drill) keepLedger(ctx context.Context, dice *rand.Rand) {
	for chaos.Sleep(ctx, ledgerBeat) {
		i, agent := dice.IntN(len(d.ledger)), d.agents[dice.IntN(len(d.agents))]
		// A weak mode takes writes while strong reads fail, and those are the ones at risk.
		if e := d.ledger[i]; (d.readEntry(agent, e) == nil || d.weak()) && i%2 == 0 && len(e.inDoubt) < maxUnknown {
			d.writeEntry(agent, e, []verb{put, put, put, del}[dice.IntN(4)], dice.IntN(maxEntrySize))
		}
	}
}
