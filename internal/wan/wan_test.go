package wan

import (
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

// The clock is simulated, and the test fails if a goroutine is left behind.
func TestDelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const oneWay = 40 * time.Millisecond
		socket, peer := net.Pipe()
		conn, began := delay(socket, oneWay), time.Now()
		go func() {
			_, _ = io.CopyN(peer, peer, 5)
			peer.Close()
		}()
		for _, b := range []byte("hello") { // pipelined, so they share one round trip
			if _, err := conn.Write([]byte{b}); err != nil {
				t.Fatal(err)
			}
		}
		if got, err := io.ReadAll(conn); string(got) != "hello" || err != nil || time.Since(began) != 2*oneWay {
			t.Errorf("%q, %v after %v", got, err, time.Since(began))
		}
		conn.Close()

		socket, peer = net.Pipe()
		conn = delay(socket, oneWay)
		_, _ = conn.Write([]byte("last words"))
		conn.Close()
		if got, _ := io.ReadAll(peer); string(got) != "last words" {
			t.Errorf("before the close came %q", got)
		}

		socket, _ = net.Pipe() // a peer that never reads
		conn = delay(socket, oneWay)
		_, _ = conn.Write([]byte("unheard"))
		conn.Close()
		time.Sleep(2 * linger)
	})
}

func TestFile(t *testing.T) {
	washington, dublin := Place{"a:1", 38.91, -77.04}, Place{"b:1", 53.35, -6.26}
	if got := washington.RoundTrip(dublin).Round(time.Millisecond); got != 54*time.Millisecond {
		t.Errorf("Dublin is %v from Washington", got)
	}
	path := filepath.Join(t.TempDir(), "map")
	good, _ := Map{washington, dublin}.Encode()
	for text, want := range map[string]string{string(good): "no place for c:1", `{"format": 2}`: "not a latency file", "[": "not a latency file"} {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if _, err := File(path).Dialer("c:1")(t.Context(), "b:1"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
