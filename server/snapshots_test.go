package server

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

// The snapshot is at entry 3 of term 2.
func TestLogIsSquaredWithASnapshot(t *testing.T) {
	for name, c := range map[string]struct {
		first uint64
		terms []uint64
		want  string
	}{
		"leads to it":          {1, []uint64{1, 2, 2, 2}, "1:1 2:2 3:2 4:2 "},
		"ends below it":        {1, []uint64{1, 1}, ""},
		"conflicts with it":    {1, []uint64{1, 1, 1, 1}, "3:2 4:1 "},
		"follows its first go": {4, []uint64{2, 3}, "4:2 5:3 "},
	} {
		log, err := raftboltdb.NewBoltStore(filepath.Join(t.TempDir(), logFile))
		if err != nil {
			t.Fatal(err)
		}
		for i, term := range c.terms {
			if err := log.StoreLog(&raft.Log{Index: c.first + uint64(i), Term: term}); err != nil {
				t.Fatal(err)
			}
		}
		got, err := "", square(log, 3, 2)
		for index := range uint64(8) {
			if entry := new(raft.Log); log.GetLog(index, entry) == nil {
				got += fmt.Sprintf("%d:%d ", index, entry.Term)
			}
		}
		if log.Close(); err != nil || got != c.want {
			t.Errorf("a log that %s became %q, %v; want %q", name, got, err, c.want)
		}
	}
}
