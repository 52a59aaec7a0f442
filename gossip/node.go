// Package gossip tells every metadata server which others exist, where they
// are, whether they seem alive, and which region claims a key. All of it is a
// hint for finding and suspecting: only Raft decides.
package gossip

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/kinetickv/kinetickv/rangetable"
)

// leaveTicks is how many rounds of gossip Close gives its farewell.
const leaveTicks = 2

// Member is one metadata server.
type Member struct {
	Name, Region        string
	Latitude, Longitude float64
	// Addr is the member's MessagePack-RPC address.
	Addr string
	// Alive is false once the member has left or been declared dead.
	Alive bool
}

// Node is the local end of the gossip. It is safe for concurrent use.
//
// Memberlist calls back while holding its own lock, so nothing here calls
// memberlist from a callback or while holding a lock. Such work becomes a task.
type Node struct {
	cluster string
	region  string
	meta    []byte
	addr    netip.AddrPort
	log     *logger
	roster  *roster
	claims  *claims
	tasks   *tasks
	lost    chan struct{} // signals that a member died, which restarts rejoining

	list      *memberlist.Memberlist // set before any task runs
	leaveWait time.Duration
	ctx       context.Context
	stop      context.CancelFunc
	rejoining sync.WaitGroup
	close     func() error
}

// Start binds the node's port and begins to look for its seeds, without waiting
// for them.
func Start(cfg Config) (*Node, error) {
	n, err := start(cfg, nil)
	if err != nil {
		return nil, fmt.Errorf("gossip: %w", err)
	}
	return n, nil
}

// start lets a test adjust memberlist's settings and wrap its transport.
func start(cfg Config, adjust func(*memberlist.Config)) (*Node, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	meta, err := encodeMeta(cfg.Cluster, cfg.Self)
	if err != nil {
		return nil, err
	}
	listen, advertise, err := cfg.addresses()
	if err != nil {
		return nil, err
	}
	settings, pace := cfg.timing()
	t, err := newTransport(listen, advertise, settings.TCPTimeout)
	if err != nil {
		return nil, err
	}
	n := newNode(cfg, meta, t.advertised)
	n.configure(settings, cfg, t)
	if adjust != nil {
		adjust(settings)
	}
	if n.list, err = memberlist.Create(settings); err != nil {
		n.stop()
		_ = t.Shutdown() // the first error says more
		return nil, err
	}
	n.tasks.open()
	seeds := slices.Clone(cfg.Seeds)
	n.rejoining.Go(func() { n.rejoinLoop(seeds, pace) })
	return n, nil
}

func newNode(cfg Config, meta []byte, addr netip.AddrPort) *Node {
	n := &Node{
		cluster: cfg.Cluster,
		region:  cfg.Self.Region,
		meta:    meta,
		addr:    addr,
		log:     newLogger(cfg.Logger),
		roster:  newRoster(),
		claims:  newClaims(),
		lost:    make(chan struct{}, 1),
	}
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.tasks = newTasks(n.ctx, n.perform)
	n.close = sync.OnceValue(n.shutdown)
	return n
}

func (n *Node) configure(m *memberlist.Config, cfg Config, t *transport) {
	m.Name, m.Label, m.SecretKey = cfg.Self.Name, cfg.Cluster, bytes.Clone(cfg.Key)
	m.Transport = t
	m.Logger = log.New(n.log, "", 0)
	d := delegate{n}
	m.Delegate, m.Events, m.Alive, m.Merge, m.Conflict, m.Ping = d, d, d, d, d, d
	n.leaveWait = leaveTicks * m.GossipInterval
}

// Addr returns the address that other nodes can use as a seed.
func (n *Node) Addr() string { return n.addr.String() }

// Member returns the member of that name, dead or alive.
func (n *Node) Member(name string) (Member, bool) { return n.roster.find(name) }

// Members returns every known member, including this one, sorted by name. The
// dead stay listed until 1,024 names are known; then the longest dead go first.
func (n *Node) Members() []Member { return n.roster.list() }

// Claim publishes the spans that this node's region owns. It replaces the
// region's claim only if version is higher, so repeating it costs nothing.
// Adjacent spans are merged, and those beyond 1 MiB of bounds are left out.
func (n *Node) Claim(version uint64, spans []rangetable.Span) {
	if !n.claims.wants(n.region, version) {
		return
	}
	kept, dropped := normalize(spans)
	if dropped > 0 {
		n.log.warnRarely("claim too large to publish whole", "spans_left_out", dropped)
	}
	if !n.claims.put(n.region, claim{version, kept}) {
		return
	}
	for _, addr := range n.roster.living() {
		if addr != n.Addr() {
			n.tasks.add(task{kind: taskSendClaim, addr: addr, region: n.region})
		}
	}
}

// Owner returns the region that claims key, which may be out of date. Among
// overlapping claims the higher version wins, and then the first name.
func (n *Node) Owner(key string) (region string, ok bool) { return n.claims.owner(key) }

// Close tells the other members that this one is leaving, waits up to a second
// for that to go out, and frees the port. It may be called again.
func (n *Node) Close() error { return n.close() }

func (n *Node) shutdown() error {
	n.stop()
	if err := n.list.Leave(n.leaveWait); err != nil {
		n.log.Debug("farewell not fully spread", "error", err)
	}
	err := n.list.Shutdown() // also cuts off the tasks' connections
	n.rejoining.Wait()
	n.tasks.wait()
	return err
}

func (n *Node) perform(t task) {
	switch t.kind {
	case taskJoin:
		n.join(t.addr)
	case taskSendDigest:
		n.send(t.addr, n.digest())
	case taskSendClaim:
		n.send(t.addr, message{Claim: n.claims.get(t.region).wire(t.region)})
	}
}
