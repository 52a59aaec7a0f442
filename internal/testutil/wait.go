// Package testutil holds what the tests of several packages share: polling, the
// kkv binary, and clusters and clients that end with their test.
package testutil

import (
	"testing"
	"time"
)

const (
	firstPause   = 5 * time.Millisecond
	longestPause = 200 * time.Millisecond
)

// Eventually polls check until it returns nil. After timeout it ends the test
// with what was awaited and the last error.
func Eventually(t testing.TB, timeout time.Duration, what string, check func() error) {
	t.Helper()
	deadline := time.Now().Add(timeout)
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("waited %v until %s: %v", timeout, what, err)
		}
		time.Sleep(pause)
	}
}
