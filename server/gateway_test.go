package server_test

import (
	"bytes"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"testing"

	"github.com/kinetickv/kinetickv/internal/dev"
)

// same also compares types, which tells bin from str and empty from nil.
func same(t *testing.T, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %.300s, want %.300s", fmt.Sprintf("%#v", got), fmt.Sprintf("%#v", want))
	}
}

// newTable returns a connection, and a function that adds the table to arguments.
func newTable(t *testing.T, hashed bool) (*wire, func(dict) dict) {
	t.Helper()
	w, name := dial(t, members(shared, dev.Server)[1].Addr), unique("table")
	w.call("table_create", dict{"name": name, "hashed": hashed})
	return w, func(args dict) dict {
		args = maps.Clone(args)
		args["table"] = name
		return args
	}
}

func TestKeysOverTheWire(t *testing.T) {
	w, in := newTable(t, false)
	for key, value := range map[string][]byte{
		"text": []byte("value"), "empty": {}, "\x00\xff": {0xc1, 0}, string(make([]byte, 4000)): bytes.Repeat([]byte{1}, 1<<20),
	} {
		at := dict{"key": []byte(key)}
		w.fails("get", in(at), "not_found", "")
		version := w.call("put", in(dict{"key": []byte(key), "value": value, "wait_all": true, "timeout_ms": 20000}))["version"].(string)
		for _, consistency := range []any{nil, "strong", "nearest"} {
			same(t, w.call("get", in(dict{"key": key, "consistency": consistency})), dict{"value": value, "version": version})
		}
		item := dict{"key": []byte(key), "value": value, "version": version}
		same(t, w.call("get_next", in(dict{})), item)
		same(t, w.call("get_previous", in(dict{"key": ""})), item)
		w.fails("get_next", in(at), "not_found", "")
		w.fails("get_previous", in(at), "not_found", "")
		same(t, w.call("delete", in(at)), dict{})
		same(t, w.call("delete", in(at)), dict{})
		w.fails("get", in(at), "not_found", "")
	}
}

func TestConditionsOverTheWire(t *testing.T) {
	w, in := newTable(t, true)
	first := w.call("put", in(dict{"key": "k", "value": "1", "if_absent": true}))["version"]
	w.fails("put", in(dict{"key": "k", "value": "2", "if_absent": true}), "conflict", "")
	second := w.call("put", in(dict{"key": "k", "value": "2", "if_version": first}))["version"]
	w.fails("put", in(dict{"key": "k", "value": "3", "if_version": first}), "conflict", "")
	w.fails("delete", in(dict{"key": "k", "if_version": first}), "conflict", "")
	same(t, w.call("get", in(dict{"key": "k"})), dict{"value": []byte("2"), "version": second})
	w.call("delete", in(dict{"key": "k", "if_version": second}))
	w.fails("get", in(dict{"key": "k"}), "not_found", "")
}

func TestBadArguments(t *testing.T) {
	w, in := newTable(t, true)
	version := w.call("put", in(dict{"key": "k", "value": "kept"}))["version"]
	for _, test := range []struct {
		method string
		args   dict
		words  string
	}{
		{"putt", dict{}, `unknown method "putt"`},
		{"put", dict{"key": "k"}, "needs a value"},
		{"put", dict{"key": "k", "value": nil}, "needs a value"},
		{"put", dict{"value": "v"}, "key is empty"},
		{"put", dict{"key": "k", "value": 1}, "value"},
		{"put", dict{"key": "k", "value": "v", "ifversion": "1-1"}, "ifversion"},
		{"put", dict{"key": "k", "value": "v", "if_version": ""}, "if-version is empty"},
		{"put", dict{"key": "k", "value": "v", "if_version": version, "if_absent": true}, "if-absent"},
		{"put", dict{"key": "k", "value": make([]byte, 1<<20+1)}, "limit is 1048576"},
		{"put", dict{"key": make([]byte, 4001), "value": "v"}, "limit is 4000"},
		{"delete", dict{"key": "k", "if_absent": true}, "if_absent"},
		{"get", dict{"key": "k", "consistency": "weak"}, `"weak"`},
		{"get", dict{"key": "k", "timeout_ms": -1}, "timeout_ms"},
		{"get_next", dict{"key": "k"}, "hashed"},
		{"scan", dict{"prefix": "k"}, "hashed"},
		{"scan", dict{"limit": -1}, "limit"},
		{"scan", dict{"start": "b", "end": "a"}, "start is above"},
	} {
		w.fails(test.method, in(test.args), "invalid", test.words)
	}
	same(t, w.call("get", in(dict{"key": "k"})), dict{"value": []byte("kept"), "version": version})
}

func TestTablesOverTheWire(t *testing.T) {
	servers, name := members(shared, dev.Server), unique("table")
	w, far := dial(t, servers[0].Addr), dial(t, servers[len(servers)-1].Addr)
	info := w.call("table_create", dict{"name": name, "hashed": true})
	same(t, info, dict{"name": name, "id": info["id"], "hashed": true, "mode": "quorum", "ttl_ms": int8(0), "dropping": false})
	listed := func() bool {
		return slices.ContainsFunc(far.call("table_list", dict{})["tables"].([]any), func(got any) bool { return reflect.DeepEqual(got, info) })
	}
	same(t, listed(), true)
	far.fails("table_create", dict{"name": name}, "conflict", "already exists")
	far.fails("table_create", dict{"name": "no spaces"}, "invalid", "table name")
	far.call("put", dict{"table": name, "key": "k", "value": "v"})

	same(t, w.call("table_drop", dict{"name": name}), dict{})
	far.fails("get", dict{"table": name, "key": "k"}, "no_table", name)
	far.fails("table_drop", dict{"name": name}, "no_table", name)
	far.fails("table_drop", dict{"name": "default"}, "invalid", "default")
	same(t, listed(), false)
}

// pages follows a scan to its end, and returns the keys of each page.
func (w *wire) pages(args dict) (pages [][]string) {
	w.t.Helper()
	for more := true; more; {
		page, keys := w.call("scan", args), []string{}
		for _, item := range page["items"].([]any) {
			args["after"] = item.(dict)["key"]
			keys = append(keys, string(args["after"].([]byte)))
		}
		if pages, more = append(pages, keys), page["more"].(bool); more && (len(keys) == 0 || len(pages) > 100) {
			w.t.Fatalf("the scan does not advance: %q", pages)
		}
	}
	return pages
}

func TestScanPages(t *testing.T) {
	w, in := newTable(t, false)
	same(t, w.call("scan", in(dict{})), dict{"items": []any{}, "more": false})
	var version any
	for _, key := range []string{"\xf0", "\x90", "ab", "a", "\x01"} {
		version = w.call("put", in(dict{"key": key, "value": "", "wait_all": true}))["version"]
	}
	same(t, w.pages(in(dict{"limit": 2})), [][]string{{"\x01", "a"}, {"ab", "\x90"}, {"\xf0"}})
	same(t, w.pages(in(dict{"limit": 2, "reverse": true, "start": "a", "consistency": "nearest"})), [][]string{{"\xf0", "\x90"}, {"ab", "a"}})
	same(t, w.pages(in(dict{"prefix": "a"})), [][]string{{"a", "ab"}})
	same(t, w.call("scan", in(dict{"end": "a"}))["items"], []any{dict{"key": []byte{1}, "value": []byte{}, "version": version}})
	same(t, w.call("scan", in(dict{"end": "a", "keys_only": true}))["items"], []any{dict{"key": []byte{1}, "value": nil, "version": version}})
}

func TestScanPagesFitAFrame(t *testing.T) {
	w, in := newTable(t, false)
	for _, key := range []string{"a", "b", "c", "d", "e"} {
		w.call("put", in(dict{"key": key, "value": make([]byte, 1<<20-200)})) // two leave room for a third
	}
	same(t, w.pages(in(dict{})), [][]string{{"a", "b", "c"}, {"d", "e"}})
	same(t, w.pages(in(dict{"keys_only": true})), [][]string{{"a", "b", "c", "d", "e"}})
}

func TestPipelinedPutsAndTheLongestPage(t *testing.T) {
	w, in := newTable(t, false)
	const batches, batch = 7, 143 // one more than a page in all
	answered := map[int]bool{}
	for first := 0; first < batches*batch; first += batch {
		for id := first; id < first+batch; id++ {
			w.write(frame(t, 0, id, "put", []any{in(dict{"key": fmt.Sprintf("%04d", id), "value": "v"})}))
		}
		for range batch {
			r := w.read()
			if r.Error != nil || answered[*r.ID] {
				t.Fatalf("request %d: %+v", *r.ID, r.Error)
			}
			answered[*r.ID] = true
		}
	}
	for _, limit := range []uint32{0, 1<<32 - 1} {
		pages := w.pages(in(dict{"limit": limit}))
		same(t, len(pages[0]), 1000)
		same(t, pages[1:], [][]string{{"1000"}})
	}
}
