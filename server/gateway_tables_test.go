package server_test

import (
	"fmt"
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

const hourMS = 3_600_000

func settingsOf(info dict) string {
	return fmt.Sprintf("%v %v %v", info["mode"], info["next_mode"], info["ttl_ms"])
}

func TestModesOverTheWire(t *testing.T) {
	w, name := dial(t, members(shared, dev.Server)[1].Addr), unique("table")
	same(t, settingsOf(w.call("table_create", dict{"name": name, "mode": "eventual", "ttl_ms": hourMS})), "eventual <nil> 3600000")
	defer w.call("table_drop", dict{"name": name}) // so that the shared ranges stop caring for the mode
	version := w.call("put", dict{"table": name, "key": "k", "value": "v"})["version"]
	swap := dict{"table": name, "key": "k", "value": "w", "if_version": version}
	w.fails("put", swap, "invalid", "needs mode quorum or chain: in mode eventual")

	same(t, settingsOf(w.call("table_alter", dict{"name": name, "mode": "quorum"})), "quorum <nil> 3600000")
	w.call("put", swap)
	same(t, settingsOf(w.call("table_alter", dict{"name": name, "mode": nil, "ttl_ms": 0})), "quorum <nil> 0")

	w.fails("table_alter", dict{"name": name, "mode": ""}, "invalid", "mode is empty")
	w.fails("table_alter", dict{"name": name, "mode": "fast"}, "invalid", `"fast"`)
	w.fails("table_alter", dict{"name": name, "ttl_ms": -1}, "invalid", "ttl_ms")
	w.fails("table_alter", dict{"name": name, "ttl_ms": uint64(math.MaxUint64)}, "invalid", "the limit is")
	w.fails("table_alter", dict{"name": "missing", "ttl_ms": 1}, "no_table", "missing")
	w.fails("table_create", dict{"name": "never", "mode": "fast"}, "invalid", `"fast"`)
	w.fails("table_create", dict{"name": "never", "ttl_ms": math.MaxInt64}, "invalid", "the limit is")
}

func TestExpiryOverTheWire(t *testing.T) {
	w, in := newTable(t, false)
	w.call("table_alter", dict{"name": in(dict{})["table"], "ttl_ms": hourMS})
	for ttl, lives := range map[any]int64{nil: hourMS, 2 * hourMS: 2 * hourMS} {
		before := time.Now().UnixMilli()
		w.call("put", in(dict{"key": "k", "value": "v", "ttl_ms": ttl}))
		expires := w.call("get", in(dict{"key": "k"}))["expires_ms"]
		if at, _ := strconv.ParseInt(fmt.Sprint(expires), 10, 64); at < before+lives || at > time.Now().UnixMilli()+lives+1 {
			t.Errorf("a put at %d with ttl_ms %v expires at %v", before, ttl, expires)
		}
		same(t, w.call("get_next", in(dict{}))["expires_ms"], expires)
		same(t, w.call("scan", in(dict{"keys_only": true}))["items"].([]any)[0].(dict)["expires_ms"], expires)
	}
	version := w.call("put", in(dict{"key": "k", "value": "v", "ttl_ms": 0}))["version"]
	same(t, w.call("get", in(dict{"key": "k"})), dict{"value": []byte("v"), "version": version})

	version = w.call("put", in(dict{"key": "brief", "value": "v", "ttl_ms": 1}))["version"]
	testutil.Eventually(t, patience, "the key expires", func() error {
		if r := w.exchange("get", in(dict{"key": "brief"})); r.Error == nil || r.Error.Code != "not_found" {
			return fmt.Errorf("got %+v", r)
		}
		return nil
	})
	same(t, w.pages(in(dict{})), [][]string{{"k"}})
	w.fails("put", in(dict{"key": "brief", "value": "w", "if_version": version}), "conflict", "")
	w.call("put", in(dict{"key": "brief", "value": "w", "if_absent": true}))
	w.fails("put", in(dict{"key": "k", "value": "v", "ttl_ms": math.MaxInt64}), "invalid", "the limit is")
	w.fails("delete", in(dict{"key": "k", "ttl_ms": 1}), "invalid", "ttl_ms")
}
