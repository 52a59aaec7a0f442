package client

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/internal/replica"
)

// Mode is how a table is replicated.
type Mode string

// The modes. The empty one is Quorum. Primary and Eventual refuse conditional writes,
// and lose a write if the one drive that has it dies before the others follow.
const (
	// Quorum writes and reads any two copies, and is linearizable.
	Quorum Mode = "quorum"
	// Chain writes all copies, the tail last, reads the tail alone, and is linearizable.
	Chain Mode = "chain"
	// Primary writes the original, and reads the nearest copy.
	Primary Mode = "primary"
	// Eventual writes and reads the nearest copy. The last writer by the clock wins.
	Eventual Mode = "eventual"
)

// ownTable reports whether a table holds objects or the S3 gateways' access keys. Their
// users count on linearizable keys that stay: a lost delete would undo a revocation.
func ownTable(name string) bool { return strings.HasPrefix(name, "kkv.") }

func (m Mode) check() error {
	if !replica.Mode(m).Known() {
		return fmt.Errorf("%w: mode %.40q is none of %s, %s, %s and %s", ErrInvalid, string(m), Quorum, Chain, Primary, Eventual)
	}
	return nil
}

func checkSettings(table string, mode Mode, ttl time.Duration) error {
	switch {
	case ttl < 0:
		return fmt.Errorf("%w: the time to live is negative", ErrInvalid)
	case ownTable(table) && (ttl > 0 || replica.Mode(mode).Weak()):
		return fmt.Errorf("%w: table %.63q is for objects or their access keys, which would be lost to a time to live or a weak mode", ErrInvalid, table)
	}
	return mode.check()
}

// TableChange says what AlterTable changes. What is nil stays as it is.
type TableChange struct {
	_ [0]func() // not comparable, so that it can gain any field

	Mode *Mode
	// TTL applies to later puts only. 0 lets their values live for ever.
	TTL *time.Duration
}

// AlterTable changes a table while it is in use, and moves no data. Once it has
// returned, the change holds for every client, however old its caches are.
//
// That takes every region that owns a range, and a change of mode also compares each
// range's copies. The client's timeout does not count the wait for that. If it ends
// with ErrOutcomeUnknown the table goes on working, and any later AlterTable finishes
// the change first.
func (c *Client) AlterTable(ctx context.Context, name string, change TableChange) (TableInfo, error) {
	mode, ttl := *cmp.Or(change.Mode, new(Mode)), *cmp.Or(change.TTL, new(time.Duration))
	if err := checkSettings(name, mode, ttl); err != nil {
		return TableInfo{}, err
	}
	a := alteration{c: c, name: name, change: change}
	info, err := a.run(ctx)
	if err != nil && a.begun {
		err = fmt.Errorf("%w: table %s is only partly altered; alter it again to finish: %w", replica.ErrUnknown, name, err)
	}
	return info, publicError(ctx, err)
}

// alteration is one AlterTable. See replica.Rules for why it takes these steps.
type alteration struct {
	c      *Client
	name   string
	change TableChange

	id    replica.TableID
	begun bool // something may have changed
	// settled is the generation at which every range was last found settled.
	settled uint64
}

func (a *alteration) run(ctx context.Context) (TableInfo, error) {
	for { // each round but the last ends a switch, ours or another client's
		edit, cancel := a.c.bound(ctx)
		latest, err := a.c.editCatalogue(edit, a.edit)
		if cancel(); err != nil {
			return TableInfo{}, err
		}
		entry := latest.usable(a.name)
		a.begun = true
		if err := a.c.fenceAll(ctx, latest.Generation, entry.Next != ""); err != nil {
			return TableInfo{}, err
		}
		if entry.Next == "" {
			return entry.info(), nil
		}
		a.settled = latest.Generation
	}
}

func (a *alteration) edit(next *catalogue) error {
	old := next.usable(a.name)
	if old == nil || (a.id != 0 && old.ID != a.id) {
		return noTable(a.name)
	}
	entry := *old
	if a.id = entry.ID; a.change.TTL != nil {
		entry.TTL = *a.change.TTL
	}
	if entry.Next != "" && a.settled >= entry.Switched {
		entry.Mode, entry.Next, entry.Since = entry.Next, "", next.Generation
	}
	if entry.Next == "" && a.change.Mode != nil {
		if wanted := cmp.Or(*a.change.Mode, Quorum); wanted != entry.info().Mode {
			entry.Next, entry.Switched = replica.Mode(wanted), next.Generation
		}
	}
	if entry == *old {
		return errUnchanged
	}
	next.Tables[next.index(a.name)] = &entry
	return nil
}
