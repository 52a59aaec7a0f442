package main

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// batchWidth is how many objects a command works on at once.
const batchWidth = 16

// batch is a command's work on many objects. The first failure stops it from starting more.
type batch struct {
	slots          chan struct{}
	running        sync.WaitGroup
	failure        atomic.Pointer[error]
	objects, bytes atomic.Int64
	// total is the bytes to come, if they are known.
	total atomic.Int64
}

// start runs the work on one object, when there is room.
func (b *batch) start(work func() error) error {
	b.slots <- struct{}{}
	if failure := b.failure.Load(); failure != nil {
		<-b.slots
		return *failure
	}
	b.running.Go(func() {
		defer func() { <-b.slots }()
		if err := work(); err != nil {
			b.failure.CompareAndSwap(nil, &err)
		} else {
			b.objects.Add(1)
		}
	})
	return nil
}

// Write counts bytes that have been transferred.
func (b *batch) Write(p []byte) (int, error) {
	b.bytes.Add(int64(len(p)))
	return len(p), nil
}

func (b *batch) String() string {
	return fmt.Sprintf("%s (%s)", show.Count(int(b.objects.Load()), "object"), show.Bytes(uint64(b.bytes.Load())))
}

type batchJSON struct {
	Objects int64 `json:"objects"`
	Bytes   int64 `json:"bytes"`
}

// runBatch runs what plan starts, with progress on standard error, and then says what was done.
func (s *objectSession) runBatch(ctx context.Context, verb string, plan func(*batch) error) error {
	b := &batch{slots: make(chan struct{}, batchWidth)}
	var showing sync.WaitGroup
	progress, stop := context.WithCancel(ctx)
	showing.Go(func() { s.showProgress(progress, verb, b) })
	s.wrote = true
	err := plan(b)
	b.running.Wait()
	stop()
	showing.Wait()
	if failure := b.failure.Load(); failure != nil {
		err = *failure
	}
	if err != nil {
		if done := b.objects.Load(); done > 0 {
			s.notef("%s %s before the failure.", verb, show.Count(int(done), "object"))
		}
		return err
	}
	return s.result(batchJSON{b.objects.Load(), b.bytes.Load()}, func() { s.linef("%s %s.", verb, b) })
}

func (s *objectSession) showProgress(ctx context.Context, verb string, b *batch) {
	screen, interval := show.NewScreen(s.cmd.ErrOrStderr()), transferLog
	if screen.InPlace() {
		interval = transferRedraw
		defer func() { _ = screen.Draw("") }() // progress is no reason to fail
	}
	for started := time.Now(); ; {
		select {
		case <-ctx.Done():
			return
		case <-time.After(interval):
		}
		done := float64(b.bytes.Load())
		line := fmt.Sprintf("%s %s, %s/s", verb, b, show.Bytes(uint64(done/time.Since(started).Seconds())))
		if total := b.total.Load(); total > 0 {
			line += "  " + show.Bar(min(done/float64(total), 1))
		}
		if screen.InPlace() {
			_ = screen.Draw(line + "\n")
		} else {
			s.notef("%s", line)
		}
	}
}
