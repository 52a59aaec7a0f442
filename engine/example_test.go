package engine_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"os"
	"slices"

	"github.com/kinetickv/kinetickv/engine"
	"github.com/kinetickv/kinetickv/kineticctl"
)

// sorted is a whole engine: a slice in key order. It needs no lock.
type sorted struct{ records []engine.Change }

func (s *sorted) find(key []byte) (int, bool) {
	return slices.BinarySearchFunc(s.records, key, func(r engine.Change, key []byte) int { return bytes.Compare(r.Key, key) })
}

func (s *sorted) Get(key []byte) ([]byte, bool, error) {
	if i, found := s.find(key); found {
		return s.records[i].Value, true, nil
	}
	return nil, false, nil
}

func (s *sorted) Scan(start, end []byte, reverse bool, visit func(key, value []byte) bool) error {
	from, _ := s.find(start)
	to, _ := s.find(end)
	records := slices.All(s.records[from:to])
	if reverse {
		records = slices.Backward(s.records[from:to])
	}
	for _, r := range records {
		if !visit(r.Key, r.Value) {
			break
		}
	}
	return nil
}

func (s *sorted) Commit(changes []engine.Change, _ bool) error {
	for _, c := range changes {
		switch i, found := s.find(c.Key); {
		case found && c.Delete:
			s.records = slices.Delete(s.records, i, i+1)
		case found:
			s.records[i] = c
		case !c.Delete:
			s.records = slices.Insert(s.records, i, c)
		}
	}
	return nil
}

func (s *sorted) Durable() bool { return false }

// This serves a slice as a drive, and speaks to it as a cluster would. With Join and
// Region in its Config, it would become a spare of that region.
func Example() {
	dir, err := os.MkdirTemp("", "sorted")
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	drive, err := engine.Serve(new(sorted), engine.Config{Engine: "sorted", Dir: dir, Listen: "127.0.0.1:0", Capacity: 64 << 20})
	if err != nil {
		log.Panic(err)
	}
	defer drive.Close()

	ctx, client := context.Background(), kineticctl.New(kineticctl.Config{Addr: drive.Addr()})
	defer client.Close()
	record := kineticctl.Record{Key: []byte("Dublin"), Value: []byte("rain"), Version: []byte("1")}
	if _, err := client.Do(ctx, kineticctl.Request{Op: kineticctl.OpPut, Record: record}); err != nil {
		log.Panic(err)
	}
	got, err := client.Do(ctx, kineticctl.Request{Op: kineticctl.OpGet, Record: kineticctl.Record{Key: record.Key}})
	if err != nil {
		log.Panic(err)
	}
	info, err := client.Info(ctx)
	if err != nil {
		log.Panic(err)
	}
	fmt.Printf("%s, from: %s\n", got.Record.Value, info.Model)
	// Output: rain, from: Software drive, sorted, volatile
}
