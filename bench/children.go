package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"syscall"
	"time"
)

const (
	readyTimeout = 2 * time.Minute
	pollEvery    = 50 * time.Millisecond
	// These ports are below those of development clusters, and of outgoing connections.
	lowestPort, portCount = 5000, 5000
)

// children are the processes of a peer's cluster.
type children struct {
	members []process
	started []*os.Process
	running sync.WaitGroup
}

// spawn starts a member, which logs to dir/name.log.
func (c *children) spawn(dir, name, kind string, argv ...string) error {
	log, err := os.Create(filepath.Join(dir, name+".log"))
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }() // the child has its own copy
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = log, log, &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	started := make(chan error)
	c.running.Go(func() {
		// Linux kills the child when the thread that made it ends, so keep that thread.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		if started <- err; err == nil {
			_ = cmd.Wait() // an early end fails the measurement
		}
	})
	if err := <-started; err != nil {
		return err
	}
	c.members, c.started = append(c.members, process{name: name, kind: kind, pid: cmd.Process.Pid}), append(c.started, cmd.Process)
	return nil
}

func (c *children) processes() []process { return c.members }

// kill ends the members, and what they have forked. Their data is of no more use.
func (c *children) kill() {
	for _, p := range c.started {
		if p.Signal(syscall.Signal(0)) == nil { // so the id is still its own
			_ = syscall.Kill(-p.Pid, syscall.SIGKILL)
		}
	}
	c.running.Wait()
}

// freeAddresses returns loopback addresses that nothing listens on.
func freeAddresses(n int) (addrs []string, err error) {
	first := rand.IntN(portCount)
	for i := 0; len(addrs) < n; i++ {
		if i == portCount {
			return nil, fmt.Errorf("too few ports are free: %w", err)
		}
		var listener net.Listener
		if listener, err = net.Listen("tcp", fmt.Sprint("127.0.0.1:", lowestPort+(first+i)%portCount)); err == nil {
			addrs = append(addrs, listener.Addr().String())
			listener.Close()
		}
	}
	return addrs, nil
}

// await polls check until it passes.
func await(ctx context.Context, what string, check func(context.Context) error) error {
	return awaitWithin(ctx, readyTimeout, what, check)
}

func awaitWithin(ctx context.Context, limit time.Duration, what string, check func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for {
		err := check(ctx)
		if err == nil {
			return nil
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("waiting for %s: %w", what, err)
		case <-time.After(pollEvery):
		}
	}
}
