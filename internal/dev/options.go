package dev

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/server"
)

// The shape of a new cluster, where Options leave it open.
const (
	DefaultRegions  = 3
	DefaultNodes    = 3
	DefaultDrives   = 6
	DefaultCapacity = 64 << 20
)

const (
	maxNodes    = 9
	maxDrives   = 256
	minCapacity = 64 << 10
	driveMemory = 20 << 20
)

// Options describe a cluster. Zero values take what Dir already has, or else the
// defaults. Policy and Latency may change from run to run; the shape may not.
type Options struct {
	Dir string
	// Nodes, Drives and Ranges are for each region.
	Regions, Nodes, Drives, Ranges int
	DriveCapacity                  int64
	// Standard drives offer no extensions.
	Standard bool
	// Engines are dealt to the regions in turn. None means Pebble. See also Cluster.InMemory.
	Engines []string
	// Redis is the one server of all drives with that engine. It may change from run to run.
	Redis drive.Redis
	// Secure runs the production set-up: a CA, TLS on every port, and credentials.
	Secure bool
	// S3 sets ports aside for a gateway, in this run and all later ones: see GatewayAddrs.
	S3 bool
	// Latency delays the connections between regions, clients' included: see package wan.
	Latency bool
	Policy  server.Policy
	// NoJobRate lifts a limit that an earlier run set.
	NoJobRate bool
	// Binary, if set, is the kkv that runs each member as a child process.
	Binary string
	// Proxied makes a new cluster's members listen on other ports than those at which
	// they are dialled. Prepare must forward between them: see Member.Routes.
	Proxied bool
	// Host, if set, gives a new member its IP address in place of 127.0.0.1.
	Host func(name string) string
	// Prepare, if set, is called before each start of a child process, and returns
	// the command to run in place of the member's Argv.
	Prepare func(Member) ([]string, error)
	// Logger hears of members that end by themselves or are killed from outside.
	// It may be nil. Members log to files: see Member.Log.
	Logger *slog.Logger
}

// ShapeError means that the options describe no possible cluster, or another than Dir has.
type ShapeError struct{ error }

// Check reports what is wrong with the options, whatever Dir holds.
func (o Options) Check() error {
	switch {
	case o.Dir == "":
		return errors.New("a development cluster needs a directory")
	case (o.Proxied || o.Host != nil) && (o.Prepare == nil || o.Binary == ""):
		return errors.New("proxied members, and those on other hosts, must be processes that something prepares")
	case o.Latency && o.Proxied:
		return errors.New("proxied members take their delays from the proxies")
	case o.DriveCapacity != 0 && o.DriveCapacity < minCapacity:
		return fmt.Errorf("drive-capacity must be at least %s", size(minCapacity))
	}
	for _, name := range o.Engines {
		if !slices.Contains(drive.Engines, name) {
			return fmt.Errorf("the engine %q is not one of %s", name, strings.Join(drive.Engines, ", "))
		}
	}
	return cmp.Or(within("regions", o.Regions, len(cities)), within("nodes", o.Nodes, maxNodes),
		within("drives", o.Drives, maxDrives), within("ranges", o.Ranges, maxDrives), o.Policy.Check())
}

func within(name string, n, limit int) error {
	if n < 0 || n > limit {
		return fmt.Errorf("%s is %d, and must be from 1 to %d", name, n, limit)
	}
	return nil
}

// complete makes the paths absolute, so that an argv works from anywhere.
func (o *Options) complete() (err error) {
	if err := o.Check(); err != nil {
		return err
	}
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if o.Dir, err = filepath.Abs(o.Dir); err != nil || o.Binary == "" {
		return err
	}
	if o.Binary, err = exec.LookPath(o.Binary); err != nil {
		return err
	}
	o.Binary, err = filepath.Abs(o.Binary)
	return err
}
