package verify

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

var secret = fleet.Secret(bytes.Repeat([]byte{7}, 32))

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startDrive(t *testing.T, name string) (rangetable.Drive, *kineticctl.Drive) {
	t.Helper()
	d, err := drive.Open(drive.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Memory: 8 << 20, Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(func() { _ = d.Close() })
	cfg := kineticctl.Config{Addr: fmt.Sprint(d.Addr()), Identity: fleet.AdminIdentity, Key: secret.DriveKey(fleet.AdminIdentity)}
	info, err := kineticctl.Enrol(t.Context(), cfg, kineticctl.Enrolment{ACLs: fleet.Access{Secret: secret}.ACLs(nil)})
	must(t, err)
	raw := kineticctl.New(cfg)
	t.Cleanup(func() { _ = raw.Close() })
	return rangetable.Drive{Name: name, Addr: cfg.Addr, WWN: info.WWN}, raw
}

func sound(key string, stamp byte, value string) kineticctl.Record {
	version := append([]byte{1, stamp}, make([]byte, 24)...)
	return kineticctl.Record{
		Key: replica.Section{1}.Key(rangetable.Key(key)), Value: []byte(value), Version: binary.BigEndian.AppendUint32(version, uint32(len(value))),
		Tag: binary.BigEndian.AppendUint32(nil, crc32.Checksum([]byte(value), castagnoli)), Algorithm: kineticctl.CRC32C,
	}
}

func TestFindsEveryKindOfDifference(t *testing.T) {
	row, raw := &rangetable.Row{Span: rangetable.Span{End: "m"}}, map[string]*kineticctl.Drive{}
	for _, name := range []string{"a", "b", "c"} {
		var ref rangetable.Drive
		ref, raw[name] = startDrive(t, name)
		row.Drives = append(row.Drives, ref)
	}
	var spare rangetable.Drive
	spare, raw["s"] = startDrive(t, "s")
	put := func(drives string, record kineticctl.Record) {
		for _, name := range drives {
			_, err := raw[string(name)].Do(t.Context(), kineticctl.Request{Op: kineticctl.OpPut, Record: record, Force: true, Sync: kineticctl.WriteBack})
			must(t, err)
		}
	}
	check := func(want ...string) Report {
		t.Helper()
		report := Drives(t.Context(), secret, []api.RangeInfo{{Row: row}}, []api.RegionInfo{{Drives: []api.DriveInfo{{Name: "s", Addr: spare.Addr, Use: "spare", Health: "up"}}}})
		matches := func(d Difference, want string) bool { return strings.HasPrefix(d.Drive+": "+d.What, want) }
		if !slices.EqualFunc(report.Differences, want, matches) || (report.Err() == nil) != (len(want) == 0) {
			t.Fatalf("found %v, want %q", report.Differences, want)
		}
		return report
	}
	info, err := raw["a"].Info(t.Context())
	must(t, err)
	keys := info.Limits.MaxKeyRangeCount + 10
	for i := range keys {
		put("abc", sound(fmt.Sprintf("a%05d", i), 2, "value"))
	}
	if report := check(); report.Records != keys || report.Bytes != 5*keys {
		t.Errorf("compared %d records of %d bytes, want %d of 5 each", report.Records, report.Bytes, keys)
	}

	put("ac", sound("b", 2, "value"))
	put("bc", sound("c", 2, "value"))
	put("a", sound("c", 1, "older"))
	put("ab", sound("d", 2, "value"))
	put("c", sound("d", 2, "other"))
	rotten := sound("e", 2, "value")
	put("bc", rotten)
	rotten.Value = []byte("valuf")
	put("a", rotten)
	put("b", sound("z", 2, "value"))
	put("s", sound("b", 2, "value"))
	want := []string{"b: it is missing", "a: it is stale", "c: it has another value", "a: it is damaged", "b: it is outside", "s: a spare drive is not empty"}
	check(want...)

	must(t, raw["a"].SetClusterVersion(t.Context(), 0, 1<<16))
	row.Drives[2].WWN = "another"
	check("a: it is at epoch", want[0], want[1], want[3], want[4], "c: it cannot be read", want[5])
}
