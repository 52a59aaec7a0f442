package server_test

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// patience bounds every wait for something that should happen.
const patience = 30 * time.Second

// shared has four regions, so that each range has one that holds no copy of it.
// It has no spares, so the tests' demand cannot move one. Tests that harm a cluster
// start their own.
var shared *dev.Cluster

func TestMain(m *testing.M) {
	if err := runShared(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func runShared(m *testing.M) error {
	dir, err := os.MkdirTemp("", "kkv-server-test")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(dir) }()
	if shared, err = dev.Start(context.Background(), dev.Options{Dir: dir, Regions: 4, Drives: 3}); err != nil {
		return err
	}
	m.Run()
	return shared.Close()
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func refused(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got the error %v, want one that says %q", err, words)
	}
}

var names atomic.Int64

// unique keeps tests, and repeated runs of one, apart in the shared cluster.
func unique(prefix string) string { return fmt.Sprintf("%s-%d", prefix, names.Add(1)) }

func members(c *dev.Cluster, kind string) (found []dev.Member) {
	for _, m := range c.Members() {
		if m.Kind == kind {
			found = append(found, m)
		}
	}
	return found
}

// ask calls one server, and no other.
func ask[A, R any](t *testing.T, addr string, method api.Method[A, R], args A) (R, error) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	pool := rpc.NewPool()
	defer pool.Close()
	return rpc.Call[R](ctx, pool, addr, string(method), args)
}

type dict = map[string]any

// wire speaks to the port as a foreign client would, with none of our own codec.
type wire struct {
	t    *testing.T
	conn net.Conn
	in   *msgpack.Decoder
}

func dial(t *testing.T, addr string) *wire {
	t.Helper()
	conn, err := net.DialTimeout("tcp", addr, patience)
	must(t, err)
	t.Cleanup(func() { conn.Close() })
	return &wire{t, conn, msgpack.NewDecoder(bufio.NewReader(conn))}
}

func (w *wire) write(data []byte) {
	w.t.Helper()
	must(w.t, w.conn.SetDeadline(time.Now().Add(patience)))
	_, err := w.conn.Write(data)
	must(w.t, err)
}

func frame(t *testing.T, fields ...any) []byte {
	t.Helper()
	data, err := msgpack.Marshal(fields)
	must(t, err)
	return data
}

type response struct {
	_msgpack struct{} `msgpack:",as_array"` //nolint:unused // the library reads the tag
	Type     int
	ID       *int
	Error    *struct {
		Code    string `msgpack:"code"`
		Message string `msgpack:"message"`
	}
	Result dict
}

func (w *wire) read() (r response) {
	w.t.Helper()
	must(w.t, w.in.Decode(&r))
	if r.Type != 1 || (r.Error == nil) == (r.Result == nil) {
		w.t.Fatalf("not a response: %+v", r)
	}
	return r
}

func (w *wire) exchange(method string, args dict) response {
	w.t.Helper()
	w.write(frame(w.t, 0, 7, method, []any{args}))
	r := w.read()
	if r.ID == nil || *r.ID != 7 {
		w.t.Fatalf("%s was answered with another id: %+v", method, r)
	}
	return r
}

func (w *wire) call(method string, args dict) dict {
	w.t.Helper()
	r := w.exchange(method, args)
	if r.Error != nil {
		w.t.Fatalf("%s: %+v", method, r.Error)
	}
	return r.Result
}

func (w *wire) fails(method string, args dict, code, words string) {
	w.t.Helper()
	w.exchange(method, args).is(w.t, code, words)
}

func (r response) is(t *testing.T, code, words string) {
	t.Helper()
	if r.Error == nil || r.Error.Code != code || !strings.Contains(r.Error.Message, words) {
		t.Fatalf("got %+v and %.100v, want the code %s and the words %q", r.Error, r.Result, code, words)
	}
}
