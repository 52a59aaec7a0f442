package dev

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Ports come in aligned blocks, below those that the kernel gives to outgoing
// connections. A running cluster keeps the first port of each of its blocks bound.
// That claims the block against other clusters, even while a member is down.
const (
	lowestPort = 10240
	blockSize  = 32
	// usualEphemeral is where Linux starts those ports. Other systems start higher.
	usualEphemeral = 32768
	minBlocks      = 64
	// releaseWait is how long processes that were just killed may take to let go.
	releaseWait = 2 * time.Second
	pollEvery   = 50 * time.Millisecond
)

func loopback(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }

// blocks counts those that there are to choose from.
func blocks() int {
	limit := usualEphemeral
	if text, err := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range"); err == nil {
		var low int
		// If the kernel leaves too few, no choice is safer than the usual one.
		if _, err := fmt.Sscan(string(text), &low); err == nil && low >= lowestPort+minBlocks*blockSize {
			limit = min(limit, low)
		}
	}
	return (limit - lowestPort) / blockSize
}

// ports is the blocks that a cluster has claimed, by their first ports.
type ports map[int]io.Closer

func blockOf(port int) int { return port - port%blockSize }

// claim makes sure that the cluster holds the block of a port.
func (p ports) claim(port int) error {
	block := blockOf(port)
	if p[block] != nil {
		return nil
	}
	guard, err := net.ListenPacket("udp", loopback(block))
	if err != nil {
		return fmt.Errorf("ports %d to %d are taken, perhaps by another kkv dev: %w", block, block+blockSize-1, err)
	}
	p[block] = guard
	return nil
}

// after returns an unused port: the next free one in last's block, or else the
// first of a new block. last is 0 at first.
func (p ports) after(last int) (int, error) {
	for port := last + 1; last != 0 && blockOf(port) == blockOf(last); port++ {
		if probe(port) == nil {
			return port, nil
		}
	}
	var err error
	for _, i := range rand.Perm(blocks()) {
		block := lowestPort + i*blockSize
		if p[block] != nil {
			continue
		}
		if err = p.claim(block); err != nil {
			continue
		}
		if err = probeBlock(block); err == nil {
			return block + 1, nil
		}
		p[block].Close()
		delete(p, block)
	}
	return 0, errors.Join(errors.New("found no free block of ports"), err)
}

func (p ports) release() {
	for _, guard := range p {
		guard.Close()
	}
	clear(p)
}

func probeBlock(block int) error {
	for port := block + 1; port < block+blockSize; port++ {
		if err := probe(port); err != nil {
			return err
		}
	}
	return nil
}

// probe fails unless a port is free for both TCP and UDP.
func probe(port int) error {
	tcp, err := net.Listen("tcp", loopback(port))
	if err != nil {
		return err
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", loopback(port))
	if err != nil {
		return err
	}
	return udp.Close()
}

// patiently repeats try until it succeeds or releaseWait has passed.
func patiently(try func() error) error {
	for deadline := time.Now().Add(releaseWait); ; time.Sleep(pollEvery) {
		if err := try(); err == nil || time.Now().After(deadline) {
			return err
		}
	}
}

// oncePortsAreFree repeats a start that finds a port taken. A child that this process
// is just starting holds a copy of every socket, also of those closed meanwhile.
func oncePortsAreFree(start func() error) (err error) {
	_ = patiently(func() error {
		// A member in another process reports its error as text.
		if err = start(); err != nil && strings.Contains(err.Error(), syscall.EADDRINUSE.Error()) {
			return err
		}
		return nil
	})
	return err
}
