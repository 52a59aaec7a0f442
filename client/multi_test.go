package client_test

import (
	"bytes"
	"fmt"
	"testing"

	"github.com/kinetickv/kinetickv/client"
)

func TestMultiPutAndGet(t *testing.T) {
	t.Parallel()
	table, _ := newTable(t, open(t, east), client.TableOptions{Hashed: true})
	var items []client.Item
	var keys [][]byte
	for i := range 600 { // more than run at once
		keys = append(keys, fmt.Append(nil, i))
		items = append(items, client.Item{Key: keys[i], Value: bytes.Repeat(keys[i], i%3)})
	}
	written, err := table.MultiPut(t.Context(), items)
	must(t, err)
	read, err := table.MultiGet(t.Context(), append(keys, []byte("absent")))
	must(t, err)
	for i, item := range items {
		if r := read[i]; r.Err != nil || !bytes.Equal(r.Key, item.Key) || !bytes.Equal(r.Value, item.Value) || r.Version != written[i].Version {
			t.Fatalf("%+v was written as %+v, and reads as %+v", item, written[i], r)
		}
	}
	fails(t, read[len(items)].Err, client.ErrNotFound)

	fresh := client.Item{Key: []byte("fresh"), Value: []byte("v")}
	fails(t, errOf(table.MultiPut(t.Context(), []client.Item{fresh, fresh})), client.ErrInvalid, "twice")
	written, err = table.MultiPut(t.Context(), []client.Item{items[0], fresh}, client.IfAbsent())
	fails(t, err, client.ErrConflict)
	fails(t, written[0].Err, client.ErrConflict)
	must(t, written[1].Err)
	holds(t, table, "fresh", "v")
}
