package object

import (
	"context"
	"iter"
	"testing"

	"github.com/kinetickv/kinetickv/client"
)

// shortKeys refuses a scan whose bounds exceed a cluster's key limit, as the client does.
type shortKeys struct {
	table
	limit int
}

func (s shortKeys) scan(ctx context.Context, o client.ScanOptions) iter.Seq2[client.Item, error] {
	if max(len(o.Prefix), len(o.Start), len(o.After)) > s.limit {
		return func(yield func(client.Item, error) bool) { yield(client.Item{}, ErrInvalid) }
	}
	return s.table.scan(ctx, o)
}

func TestListingPastNamesAtTheKeyLimit(t *testing.T) {
	w := newWorld(t)
	for _, name := range []string{"aa", "bb", "cc"} {
		w.put(name, "")
	}
	w.s.meta = shortKeys{w.s.meta, len(objectKeys) + idSize + len("aa")}
	equal(t, len(need(w.List(t.Context(), ListOptions{Delimiter: "/"}))(t).Objects), 3)
	equal(t, len(need(w.List(t.Context(), ListOptions{After: "aa"}))(t).Objects), 2)
}
