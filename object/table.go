package object

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"

	"github.com/kinetickv/kinetickv/client"
)

// table is what objects need of a client.Table. A write applies if the key has the version base.
type table interface {
	get(ctx context.Context, key string) (client.Item, error)
	put(ctx context.Context, key string, value []byte, base client.Version) (client.Version, error)
	delete(ctx context.Context, key string, base client.Version) error
	scan(ctx context.Context, o client.ScanOptions) iter.Seq2[client.Item, error]
}

// Bases that are no version.
const (
	absent client.Version = ""
	always client.Version = "*"
)

type clientTable struct{ t *client.Table }

func (c clientTable) get(ctx context.Context, key string) (client.Item, error) {
	return c.t.Get(ctx, []byte(key))
}

func (c clientTable) put(ctx context.Context, key string, value []byte, base client.Version) (client.Version, error) {
	return c.t.Put(ctx, []byte(key), value, optionsFor(base)...)
}

func (c clientTable) delete(ctx context.Context, key string, base client.Version) error {
	return c.t.Delete(ctx, []byte(key), optionsFor(base)...)
}

func (c clientTable) scan(ctx context.Context, o client.ScanOptions) iter.Seq2[client.Item, error] {
	return c.t.Scan(ctx, o)
}

func optionsFor(base client.Version) []client.WriteOption {
	switch base {
	case always:
		return nil
	case absent:
		return []client.WriteOption{client.IfAbsent()}
	}
	return []client.WriteOption{client.IfVersion(base)}
}

// each visits what a scan finds, and stops at the first error.
func each(ctx context.Context, t table, o client.ScanOptions, visit func(client.Item) error) error {
	for item, err := range t.scan(ctx, o) {
		if err == nil {
			err = visit(item)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func under(prefix string) client.ScanOptions { return client.ScanOptions{Prefix: []byte(prefix)} }

// deleteUnder removes every key with a prefix.
func deleteUnder(ctx context.Context, t table, prefix string) error {
	deletes := newCrew(ctx, deleteWindow)
	return deletes.wait(each(ctx, t, client.ScanOptions{Prefix: []byte(prefix), KeysOnly: true}, func(item client.Item) error {
		return deletes.start(func(ctx context.Context) error { return t.delete(ctx, string(item.Key), always) })
	}))
}

// preparatory is for the error of a write that only leads up to a change. Whatever became
// of that write, the change was not applied.
func preparatory(ctx context.Context, err error) error {
	switch {
	case !errors.Is(err, client.ErrOutcomeUnknown):
		return err
	case ctx.Err() != nil:
		return interrupted(ctx)
	}
	return fmt.Errorf("%w: %s", client.ErrUnavailable, strings.TrimPrefix(err.Error(), client.ErrOutcomeUnknown.Error()+": "))
}

// unfinished is for an error that comes when part of a change has been applied.
func unfinished(cause error, format string, args ...any) error {
	return fmt.Errorf("%w: %s: %s", client.ErrOutcomeUnknown, fmt.Sprintf(format, args...), cause.Error())
}

func unlessConflict(err error) error {
	if errors.Is(err, ErrConflict) {
		return nil
	}
	return err
}
