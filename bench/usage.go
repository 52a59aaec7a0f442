package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

// The kinds of process, besides a cluster's own.
const (
	clientKind = "client"
	otherKind  = "other"
	idleKind   = "idle"
)

// clockTick is the unit of times in /proc.
const clockTick = 10 * time.Millisecond

// process is a member of a cluster.
type process struct {
	name, kind string
	pid        int
	profileURL string // if it serves CPU profiles to anyone
}

// usage is CPU time by kind of process.
type usage map[string]time.Duration

// spent returns how all of the machine's CPU time went while work ran.
func spent(processes []process, work func() error) (usage, error) {
	before, err := usageSoFar(processes)
	if err == nil {
		err = work()
	}
	if err != nil {
		return nil, err
	}
	after, err := usageSoFar(processes)
	for kind := range after {
		after[kind] = max(after[kind]-before[kind], 0)
	}
	return after, err
}

func usageSoFar(processes []process) (usage, error) {
	text, err := os.ReadFile("/proc/stat")
	if err != nil {
		return nil, err
	}
	fields := strings.Fields(string(text))
	busy, badBusy := sumTicks(fields, 1, 2, 3, 6, 7, 8) // user, nice, system, interrupts, stolen
	idle, badIdle := sumTicks(fields, 4, 5)             // idle, waiting for a disk
	u := usage{otherKind: busy, idleKind: idle}
	for _, p := range append([]process{{name: clientKind, kind: clientKind, pid: os.Getpid()}}, processes...) {
		used, err := cpuTime(p.pid)
		if err != nil {
			return nil, fmt.Errorf("%s may have ended: %w", p.name, err)
		}
		u[p.kind] += used
		u[otherKind] -= used
	}
	return u, errors.Join(badBusy, badIdle)
}

// cpuTime includes the children that have ended, in which Redis rewrites its log.
func cpuTime(pid int) (time.Duration, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		return 0, err
	}
	return sumTicks(strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:])), 11, 12, 13, 14)
}

// resident returns a figure of a process's memory in bytes: VmRSS now, or VmHWM at its peak.
func resident(pid int, figure string) (int64, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		return 0, err
	}
	var kib int64
	_, rest, _ := strings.Cut(string(text), figure+":")
	_, err = fmt.Sscan(rest, &kib)
	return kib << 10, err
}

func sumTicks(fields []string, at ...int) (sum time.Duration, err error) {
	for _, i := range at {
		if i >= len(fields) {
			return 0, errors.New("a file in /proc has too few fields")
		}
		ticks, err := strconv.ParseInt(fields[i], 10, 64)
		if err != nil {
			return 0, err
		}
		sum += time.Duration(ticks) * clockTick
	}
	return sum, nil
}
