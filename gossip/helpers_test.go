package gossip

import (
	"bytes"
	"crypto/sha256"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"
)

const patience = 40 * time.Second

func eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for end := time.Now().Add(patience); !ok(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// config names the region after the first letter of the member.
func config(name string, seeds ...string) Config {
	return Config{
		Cluster: "ours",
		Key:     bytes.Repeat([]byte{1}, keySize),
		Self:    Member{Name: name, Region: name[:1], Latitude: 52.5, Longitude: -13.4, Addr: name + ":1"},
		Listen:  "127.0.0.1:0",
		Seeds:   seeds,
		Fast:    true,
	}
}

// brisk shortens the timing further, and makes memberlist forget the dead at
// once. It turns the periodic exchange off, so that no test can lean on it.
func brisk(m *memberlist.Config) {
	m.ProbeInterval, m.ProbeTimeout = 200*time.Millisecond, 100*time.Millisecond
	m.GossipInterval, m.GossipToTheDeadTime = 40*time.Millisecond, time.Millisecond
	m.PushPullInterval = 0
}

func launch(t testing.TB, cfg Config, adjust ...func(*memberlist.Config)) *Node {
	t.Helper()
	// A key for each test keeps tests apart when one reuses another's freed port.
	key := sha256.Sum256(append([]byte(t.Name()), cfg.Key...))
	cfg.Key = key[:]
	n, err := start(cfg, func(m *memberlist.Config) {
		for _, f := range adjust {
			f(m)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { crash(n) })
	return n
}

// crash stops a node without a farewell.
func crash(n *Node) {
	n.stop()
	_ = n.list.Shutdown()
}

// view lists a node's members, with a minus before the dead.
func view(n *Node) string {
	var names []string
	for _, m := range n.Members() {
		if !m.Alive {
			m.Name = "-" + m.Name
		}
		names = append(names, m.Name)
	}
	return strings.Join(names, " ")
}

func awaitView(t testing.TB, want string, nodes ...*Node) {
	t.Helper()
	eventually(t, "all see "+want, func() bool {
		return !slices.ContainsFunc(nodes, func(n *Node) bool { return view(n) != want })
	})
}

func awaitOwner(t *testing.T, key, want string, nodes ...*Node) {
	t.Helper()
	eventually(t, "all see the owner "+want, func() bool {
		return !slices.ContainsFunc(nodes, func(n *Node) bool {
			got, ok := n.Owner(key)
			return got != want || ok != (want != "")
		})
	})
}

// network can cut the links between pairs of nodes.
type network struct{ cut sync.Map }

func (w *network) sever(a, b *Node) {
	w.cut.Store([2]string{a.Addr(), b.Addr()}, true)
	w.cut.Store([2]string{b.Addr(), a.Addr()}, true)
}

func (w *network) attach(m *memberlist.Config) {
	m.Transport = link{m.Transport, w, m.Transport.(*transport).advertised.String()}
}

type link struct {
	memberlist.Transport
	network *network
	from    string
}

func (l link) WriteTo(packet []byte, addr string) (time.Time, error) {
	if _, cut := l.network.cut.Load([2]string{l.from, addr}); cut {
		return time.Now(), nil
	}
	return l.Transport.WriteTo(packet, addr)
}

func (l link) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	if _, cut := l.network.cut.Load([2]string{l.from, addr}); cut {
		return nil, errUnreachable
	}
	return l.Transport.DialTimeout(addr, timeout)
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func capture(cfg *Config) *logBuffer {
	b := &logBuffer{}
	cfg.Logger = slog.New(slog.NewTextHandler(b, &slog.HandlerOptions{Level: slog.LevelDebug}))
	return b
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) count(s string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), s)
}
