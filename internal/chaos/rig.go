// Package chaos injects faults into a throwaway cluster of real processes. It keeps
// within the fault model: anything may stop or be cut off, but nothing is destroyed
// until what was destroyed before has been repaired.
package chaos

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/kineticctl"
)

// Rig is a cluster on a Network. One goroutine injects and heals faults; the other
// methods are safe for concurrent use.
type Rig struct {
	*dev.Cluster
	// Regions are the regions' names, in order.
	Regions []string
	network Network
	caller  *api.Caller
	secret  fleet.Secret
	started atomic.Bool

	mu      sync.Mutex
	clients map[string]dev.Member
	// cramped drives start with too small a capacity.
	cramped map[string]bool
	// drives has connections, by WWN.
	drives map[string]*kineticctl.Drive

	// The rest belongs to the goroutine that injects.
	links  []Link
	killed map[string]bool
	frozen map[string]bool
	// flipped drives have damaged files, so they may stop or refuse to start until
	// their repair.
	flipped map[string]bool
	damage  damage
}

// Start starts a cluster of processes in o.Dir. The network stays the caller's to close.
func Start(ctx context.Context, o dev.Options, network Network) (*Rig, error) {
	r := &Rig{
		network: network, clients: map[string]dev.Member{}, drives: map[string]*kineticctl.Drive{},
		cramped: map[string]bool{}, killed: map[string]bool{}, frozen: map[string]bool{}, flipped: map[string]bool{},
	}
	network.Shape(&o, r.processes)
	o.Prepare = r.prepare
	var err error
	if r.Cluster, err = dev.Start(ctx, o); err != nil {
		return nil, err
	}
	r.started.Store(true)
	plan, err := topology.Load(filepath.Join(r.Dir(), topology.ClusterFile), filepath.Join(r.Dir(), topology.SecretFile))
	if err == nil {
		r.caller, _, err = api.Dial(ctx, plan.ID, plan.ForClient("").Servers)
	}
	if err != nil {
		return nil, errors.Join(err, r.Cluster.Close())
	}
	r.secret = plan.ForServer().Secret
	for _, site := range plan.Regions {
		r.Regions = append(r.Regions, site.Name)
	}
	return r, nil
}

// Close stops the members.
func (r *Rig) Close() error {
	r.caller.Close()
	for _, drive := range r.drives {
		_ = drive.Close() // every write was waited for
	}
	return r.Cluster.Close()
}

func (r *Rig) prepare(m dev.Member) ([]string, error) {
	r.mu.Lock()
	if r.cramped[m.Name] {
		m.Argv[slices.Index(m.Argv, "--capacity")+1] = crampedCapacity
	}
	r.mu.Unlock()
	return r.network.Attach(m)
}

// AddClient makes a process a host of a region. start runs the command that it is
// given, and returns the process id.
func (r *Rig) AddClient(region string, argv []string, start func(argv []string) (int, error)) error {
	host := dev.Member{Name: region + "-clients", Region: region, Argv: argv}
	argv, err := r.network.Attach(host)
	if err != nil {
		return err
	}
	if host.PID, err = start(argv); err != nil {
		return fmt.Errorf("start %s: %w", host.Name, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.clients[host.Name] = host
	return nil
}

// hosts lists the members and the clients.
func (r *Rig) hosts() []dev.Member {
	hosts := r.Members()
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, name := range slices.Sorted(maps.Keys(r.clients)) {
		hosts = append(hosts, r.clients[name])
	}
	return hosts
}

func (r *Rig) processes() map[int]string {
	names := map[int]string{}
	if r.started.Load() {
		for _, host := range r.hosts() {
			names[host.PID] = host.Name
		}
	}
	return names
}

// names lists the hosts that pass a test.
func (r *Rig) names(test func(dev.Member) bool) (names []string) {
	for _, host := range r.hosts() {
		if test(host) {
			names = append(names, host.Name)
		}
	}
	return names
}

func (r *Rig) member(name string) dev.Member {
	members := r.Members()
	return members[slices.IndexFunc(members, func(m dev.Member) bool { return m.Name == name })]
}
