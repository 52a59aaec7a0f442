package chaos

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"time"
)

// canTrace means that /proc tells which process made a connection.
const canTrace = runtime.GOOS == "linux"

const (
	// A trace is followed by a rest of so many times its length, up to a limit. That
	// bounds the cost, by making new connections wait.
	restFactor = 10
	maxRest    = 500 * time.Millisecond
	// retraceAfter is when a connection that nobody owned is looked for again, as its
	// process may have been starting.
	retraceAfter = time.Second
	// operator names this process, which no fault cuts off.
	operator = "operator"
)

// ports are the two ends of a loopback connection, as its dialler sees them.
type ports struct{ local, remote int }

// tracer finds the hosts that made connections, all at once.
type tracer struct {
	processes func() map[int]string

	mu     sync.Mutex
	taken  time.Time
	next   time.Time // the earliest for another trace
	owners map[ports]string
}

// find returns who made a connection that was open at a time, or "".
func (t *tracer) find(ends ports, opened time.Time) string {
	if !canTrace {
		return ""
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.taken.Before(opened) || (t.owners[ends] == "" && time.Since(t.taken) > retraceAfter) {
		time.Sleep(time.Until(t.next))
		t.taken = time.Now()
		t.owners = connections(t.processes())
		t.next = time.Now().Add(min(restFactor*time.Since(t.taken), maxRest))
	}
	return t.owners[ends]
}

func connections(processes map[int]string) map[ports]string {
	const localField, remoteField, inodeField = 1, 2, 9
	holders := map[string]string{} // by the sockets' inodes
	noteSockets(holders, os.Getpid(), operator)
	for pid, name := range processes {
		noteSockets(holders, pid, name)
	}
	table, _ := os.ReadFile("/proc/net/tcp") // without it nobody is found
	owners := map[ports]string{}
	for line := range strings.Lines(string(table)) {
		if f := strings.Fields(line); len(f) > inodeField && holders[f[inodeField]] != "" {
			owners[ports{hexPort(f[localField]), hexPort(f[remoteField])}] = holders[f[inodeField]]
		}
	}
	return owners
}

// noteSockets ignores errors: processes end, and close files, at any time.
func noteSockets(holders map[string]string, pid int, name string) {
	dir := fmt.Sprintf("/proc/%d/fd/", pid)
	files, _ := os.ReadDir(dir)
	for _, file := range files {
		target, _ := os.Readlink(dir + file.Name())
		if inode, ok := strings.CutPrefix(target, "socket:["); ok {
			holders[strings.TrimSuffix(inode, "]")] = name
		}
	}
}

func hexPort(addr string) int {
	_, text, _ := strings.Cut(addr, ":")
	port, _ := strconv.ParseUint(text, 16, 16)
	return int(port)
}
