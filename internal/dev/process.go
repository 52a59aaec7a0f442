package dev

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	startTimeout = time.Minute
	// stopTimeout is how long a child has after SIGTERM, before it is killed.
	stopTimeout = 15 * time.Second
	// tailSize bounds how much of a log an error quotes.
	tailSize = 1024
)

// spawn runs a member as a child process. It returns once the child has written
// to its standard output, which both roles do only when they serve.
func spawn(argv []string, log *os.File) (*run, error) {
	out := &firstWrite{to: log, seen: make(chan struct{})}
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "KKV_") })
	cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = out, log, childAttributes()
	r := &run{done: make(chan struct{})}
	started := make(chan error)
	go func() {
		// Linux kills the child when the thread that made it ends, so keep that thread.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		if started <- err; err == nil {
			r.err = cmd.Wait()
			close(r.done)
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	r.pid, r.signal = cmd.Process.Pid, cmd.Process.Signal
	r.stop = func(hard bool) error { return stopProcess(r, hard) }
	select {
	case <-out.seen:
		return r, nil
	case <-r.done:
		return nil, fmt.Errorf("it ended with %v: %s", cmd.ProcessState, lastLine(log.Name()))
	case <-time.After(startTimeout):
		return nil, errors.Join(fmt.Errorf("it did not serve within %v; see %s", startTimeout, log.Name()), r.stop(true))
	}
}

// stopProcess ignores the errors of signals: they mean that the child has ended.
func stopProcess(r *run, hard bool) (err error) {
	if !hard {
		_ = r.signal(syscall.SIGTERM)
		_ = r.signal(syscall.SIGCONT) // in case it was paused
		select {
		case <-r.done:
			if exit := new(exec.ExitError); errors.As(r.err, &exit) && exit.Exited() {
				return r.err
			}
			return nil // also if someone else's signal came first
		case <-time.After(stopTimeout):
			err = fmt.Errorf("it was killed, as it still ran %v after SIGTERM", stopTimeout)
		}
	}
	_ = r.signal(os.Kill)
	<-r.done
	return err
}

// firstWrite passes writes on, and closes seen at the first.
type firstWrite struct {
	to   io.Writer
	seen chan struct{}
	once sync.Once
}

func (w *firstWrite) Write(p []byte) (int, error) {
	defer w.once.Do(func() { close(w.seen) })
	return w.to.Write(p)
}

// lastLine returns the end of a log, where a member says why it gave up.
func lastLine(path string) string {
	f, err := os.Open(path)
	if err != nil {
		return err.Error()
	}
	defer func() { _ = f.Close() }()
	_, _ = f.Seek(-tailSize, io.SeekEnd) // a shorter file is read from its start
	tail, _ := io.ReadAll(io.LimitReader(f, tailSize))
	tail = bytes.TrimSpace(tail)
	return fmt.Sprintf("%s (see %s)", tail[bytes.LastIndexByte(tail, '\n')+1:], path)
}
