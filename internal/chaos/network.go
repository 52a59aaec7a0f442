package chaos

import (
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/internal/dev"
)

// Link is a fault in what one set of hosts sends to another. Hosts are members
// and clients, by name.
type Link struct {
	From, To []string
	// Delay slows the traffic. Without one, none gets through.
	Delay time.Duration
}

func bothWays(a, b []string, delay time.Duration) []Link {
	return []Link{{a, b, delay}, {b, a, delay}}
}

func (l Link) covers(from, to string) bool {
	return slices.Contains(l.From, from) && slices.Contains(l.To, to)
}

// Network connects a rig's hosts, and breaks on demand. The rig's own calls, which
// stand for an operator's, are not subject to its faults.
type Network interface {
	// Shape adapts the options of the cluster before it starts. processes returns
	// the hosts' names by process id.
	Shape(o *dev.Options, processes func() map[int]string)
	// Attach is called before each start of a host, and returns the command to run.
	// A client has only a Name, a Region and an Argv.
	Attach(host dev.Member) ([]string, error)
	// Supports reports whether it can make a kind of fault.
	Supports(Kind) bool
	// Apply replaces the faults in force.
	Apply([]Link) error
	Close() error
}
