//go:build !linux || race

package socket

import (
	"net"
	"syscall"
)

// Quick returns conn. The race detector learns from package net which writes precede a read.
func Quick(conn net.Conn) net.Conn { return conn }

// WriteNow writes what a socket of package net takes without waiting, and returns how much.
func WriteNow(fd uintptr, p []byte) int {
	n, _ := syscall.Write(int(fd), p) // the next ordinary write meets any error again
	return max(n, 0)
}
