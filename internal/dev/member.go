package dev

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/topology"
)

// The kinds of member.
const (
	Server = topology.ServerKind
	Drive  = topology.DriveKind
)

// Member is an entry of members.json.
type Member struct {
	Name   string `json:"name"`
	Kind   string `json:"kind"`
	Region string `json:"region"`
	Addr   string `json:"addr"`
	// HTTP is the host and port of its health checks and metrics: see URL.
	HTTP string `json:"http"`
	Dir  string `json:"dir"`
	// PID is the process in which the cluster last started it.
	PID int `json:"pid"`
	// Argv starts a child process again. Without processes it is empty.
	Argv []string `json:"argv"`
	Log  string   `json:"log"`
	// TLS is its CA, certificate and key, if the cluster is secure.
	TLS pki.Files `json:"-"`
	// Routes is what a proxy must forward, if the cluster is Proxied.
	Routes []Route `json:"-"`
}

// URL returns the address of a path on the member's HTTP port.
func (m Member) URL(path string) string {
	if m.TLS.CA != "" {
		return "https://" + m.HTTP + path
	}
	return "http://" + m.HTTP + path
}

// Route leads from the address that others dial to the one that a member binds.
type Route struct {
	From, To string
	// Packets means that it carries UDP as well as TCP.
	Packets bool
}

// member is a seat, and whatever runs in it.
type member struct {
	seat seat
	info Member // constant, so without PID

	mu  sync.Mutex          // held while it starts or stops
	run atomic.Pointer[run] // the last, or nil
}

// run is one life of a member.
type run struct {
	pid int
	// signal is nil unless the member is a process.
	signal func(os.Signal) error
	// stop returns once done is closed. A process is killed if hard is set.
	stop func(hard bool) error
	done chan struct{}
	err  error // why it ended by itself; set before done is closed
	// asked means that the cluster ended it.
	asked atomic.Bool
}

func (r *run) ended() bool {
	select {
	case <-r.done:
		return true
	default:
		return false
	}
}

func (c *Cluster) newMember(s seat) *member {
	m := &member{seat: s, info: Member{
		Name: s.Name, Kind: s.Kind, Region: s.Region, Addr: s.addr(s.Port), HTTP: s.addr(s.HTTP), Argv: []string{},
		Dir: filepath.Join(c.opts.Dir, "data", s.Name), Log: filepath.Join(c.opts.Dir, logDir, s.Name+".log"),
	}}
	if c.layout.Secure {
		m.info.TLS = s.member().TLS(c.opts.Dir)
	}
	if s.Listen != 0 {
		m.info.Routes = []Route{{From: m.info.Addr, To: s.addr(s.Listen)}}
	}
	if s.GossipListen != 0 {
		m.info.Routes = append(m.info.Routes, Route{From: s.addr(s.Gossip), To: s.addr(s.GossipListen), Packets: true})
	}
	if c.opts.Binary != "" {
		m.info.Argv = c.argv(m)
	}
	return m
}

func (c *Cluster) argv(m *member) []string {
	argv := []string{c.opts.Binary, m.seat.Kind, "--dir", m.info.Dir, "--http", m.info.HTTP}
	if files := m.info.TLS; c.layout.Secure {
		argv = append(argv, "--tls-ca", files.CA, "--tls-cert", files.Cert, "--tls-key", files.Key)
	} else if m.seat.Host != "" {
		argv = append(argv, "--insecure")
	}
	if c.layout.latencyFile != "" {
		argv = append(argv, "--latency-file", c.layout.latencyFile)
	}
	if m.seat.Kind == Server {
		argv = append(argv, "--name", m.seat.Name, "--cluster-file", filepath.Join(c.opts.Dir, topology.ClusterFile), "--fast")
		if s := m.seat; s.Listen != 0 {
			argv = append(argv, "--listen", s.addr(s.Listen), "--gossip-listen", s.addr(s.GossipListen))
		}
		policy := c.plan.Policy.Flags()
		for _, name := range slices.Sorted(maps.Keys(policy)) {
			argv = append(argv, "--"+name, policy[name])
		}
		return argv
	}
	argv = append(argv, "--listen", m.seat.addr(cmp.Or(m.seat.Listen, m.seat.Port)), "--capacity", size(c.layout.Capacity), "--memory", size(driveMemory))
	argv = append(argv, storageFlags(c.layout.storage(m.seat.Region))...)
	if c.layout.Standard {
		argv = append(argv, "--standard")
	}
	if m.seat.Joins {
		servers := c.plan.ForClient(m.seat.Region).Servers[:c.layout.Nodes]
		argv = append(argv, "--join", strings.Join(servers, ","), "--region", m.seat.Region, "--name", m.seat.Name)
		if m.seat.Listen != 0 {
			argv = append(argv, "--advertise", m.info.Addr)
		}
	}
	return argv
}

func (m *member) describe() Member {
	info := m.info
	info.Argv = slices.Clone(info.Argv)
	if r := m.run.Load(); r != nil {
		info.PID = r.pid
	}
	return info
}

// end stops the member if it runs.
func (m *member) end(hard bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.endLocked(hard)
}

func (m *member) endLocked(hard bool) error {
	r := m.run.Load()
	if r == nil || r.ended() {
		return nil
	}
	r.asked.Store(true)
	if err := r.stop(hard); err != nil {
		return fmt.Errorf("stop %s: %w", m.seat.Name, err)
	}
	return nil
}

// restart returns once the member listens.
func (c *Cluster) restart(m *member) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.endLocked(false); err != nil {
		return err
	}
	c.mu.Lock()
	closed, l, plan := c.closed, c.layout, c.plan
	c.mu.Unlock()
	if closed { // if it closes later, shutDown waits for m.mu and ends this run
		return errClosed
	}
	log, err := os.OpenFile(m.info.Log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return err
	}
	var r *run
	err = oncePortsAreFree(func() (err error) {
		if c.opts.Binary != "" {
			r, err = c.spawn(m, log)
		} else {
			r, err = embed(m, l, plan, log)
		}
		return err
	})
	if err != nil {
		_ = log.Close()
		return fmt.Errorf("start %s: %w", m.seat.Name, err)
	}
	m.run.Store(r)
	go func() {
		<-r.done
		_ = log.Close()
		if r.err != nil && !r.asked.Load() {
			c.opts.Logger.Warn("a member ended, and stays down", "name", m.seat.Name, "why", r.err, "log", m.info.Log)
		}
	}()
	return nil
}

func (c *Cluster) spawn(m *member, log *os.File) (*run, error) {
	if c.opts.Prepare == nil {
		return spawn(m.info.Argv, log)
	}
	argv, err := c.opts.Prepare(m.describe())
	if err != nil {
		return nil, err
	}
	return spawn(argv, log)
}

// Crashed returns why a member ended by itself, or nil if it runs or was stopped.
func (c *Cluster) Crashed(name string) error {
	m, err := c.find(name)
	if err != nil {
		return err
	}
	if r := m.run.Load(); r != nil && r.ended() && !r.asked.Load() {
		return fmt.Errorf("%s ended by itself (%w): %s", name, cmp.Or(r.err, errors.New("exit status 0")), lastLine(m.info.Log))
	}
	return nil
}

func (c *Cluster) find(name string) (*member, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, m := range c.members {
		if m.seat.Name == name {
			return m, nil
		}
	}
	return nil, fmt.Errorf("there is no member %q", name)
}

// Kill ends a member with SIGKILL, or closes it if it runs in this process, and
// returns once it is gone. It does nothing to one that is already down.
func (c *Cluster) Kill(name string) error {
	m, err := c.find(name)
	if err != nil {
		return err
	}
	return m.end(true)
}

// Signal sends a signal to a member's process. A member in this process takes
// only os.Kill, os.Interrupt and SIGTERM, which all close it.
func (c *Cluster) Signal(name string, sig os.Signal) error {
	m, err := c.find(name)
	if err != nil {
		return err
	}
	switch r := m.run.Load(); {
	case r == nil || r.ended():
		return fmt.Errorf("%s is not running", name)
	case r.signal != nil:
		return r.signal(sig)
	case sig == os.Kill || sig == os.Interrupt || sig == syscall.SIGTERM:
		return m.end(true)
	}
	return fmt.Errorf("%s has no process of its own to take the signal %q", name, sig)
}

// Restart starts a member again, after stopping it if it runs, and returns once it listens.
func (c *Cluster) Restart(name string) error {
	m, err := c.find(name)
	if err != nil {
		return err
	}
	return c.launch([]*member{m})
}
