package server

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/kinetickv/kinetickv/fsm"
)

// The directory has snapshots at entries 3 and 6, and something happens to the later one.
func TestTheLogMustGoOnFromAReadableSnapshot(t *testing.T) {
	for name, c := range map[string]struct {
		first, last uint64
		damaged     string
		format      byte
		want        string
	}{
		"all is well":               {first: 7, last: 8},
		"the log covers the damage": {first: 4, last: 8, damaged: "state.bin"},
		"a gap":                     {first: 7, last: 8, damaged: "state.bin", want: "empty the directory"},
		"no log":                    {first: 1, damaged: "state.bin", want: "empty the directory"},
		"an unlisted snapshot":      {first: 7, last: 8, damaged: "meta.json", want: "empty the directory"},
		"a later format":            {first: 4, last: 8, format: 2, want: "format 2"},
	} {
		t.Run(name, func(t *testing.T) {
			must := func(err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			cfg := Config{Dir: t.TempDir()}
			s, err := openStorage(cfg, "east", slog.New(slog.DiscardHandler))
			must(err)
			defer func() { must(s.close()) }()
			save := func(index uint64, format byte) string {
				data, err := seal(new(fsm.State).Snapshot())
				must(err)
				data[0] = format
				sink, err := s.snapshots.Create(raft.SnapshotVersionMax, index, 1, raft.Configuration{}, 1, nil)
				must(err)
				_, err = sink.Write(data)
				must(cmp.Or(err, sink.Close()))
				return sink.ID()
			}
			save(3, sealFormat)
			later := save(6, cmp.Or(c.format, sealFormat))
			for index := c.first; index <= c.last; index++ {
				must(s.log.StoreLog(&raft.Log{Index: index, Term: 1}))
			}
			if c.damaged != "" {
				must(os.WriteFile(filepath.Join(cfg.Dir, "snapshots", later, c.damaged), []byte("rot"), 0o600))
			}
			if err := s.checkWhole(); (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
				t.Errorf("got %v, want %q", err, c.want)
			}
		})
	}
}
