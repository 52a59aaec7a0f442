package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/drivehttp"
	"github.com/kinetickv/kinetickv/internal/heap"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/internal/wan"
)

const maxLogicalDrives = 256

type driveCommand struct {
	cfg                     drive.Config
	memory                  config.Size
	count                   int
	capacities, join        []string
	region, name, advertise string
	role                    roleFlags
}

// logicalDrive is one of the drives that a process serves.
type logicalDrive struct {
	cfg  drive.Config
	slot fsm.Slot // an empty Addr stands for wherever it listens
}

func newDriveCommand() *cobra.Command {
	d := &driveCommand{memory: 512 << 20}
	cmd := &cobra.Command{
		Use:   "drive",
		Short: "Run a Kinetic drive in software",
		Long: `Serve a directory as a Kinetic drive. In a new directory it is in the factory state. A
cluster enrols it if the topology lists its address, or if it is told to --join.

Without --tls-ca it listens only on loopback, unless it is told to be --insecure.`,
		Example: `  kkv drive --config out/drives/us-east-d1/config.yaml
  kkv drive --dir /mnt/disk1 --listen 127.0.0.1:8123 --count 3 --capacity 1TiB,1TiB,2TiB
  kkv drive --dir /srv/r1 --listen 127.0.0.1:8123 --engine redis --redis-addr 127.0.0.1:6379
  kkv drive --config out/drives/us-east-d7/config.yaml --dir /mnt/disk2 \
      --listen 10.0.1.22:8123 --join 10.0.1.11:7100 --region us-east`,
		Args: arguments(0, 0),
		RunE: d.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&d.cfg.Dir, "dir", "", "`directory` for the data, made if missing")
	flags.StringVar(&d.cfg.Listen, "listen", "", "`address` to bind, as host:port")
	flags.StringSliceVar(&d.capacities, "capacity", nil, "`size` of each drive, or a list with one for each (default: what the medium has; in memory, --memory)")
	flags.Var(&d.memory, "memory", "what each drive should stay within, caches included")
	flags.BoolVar(&d.cfg.Standard, "standard", false, "offer standard Kinetic commands only, without extensions")
	flags.StringVar(&d.cfg.TLSListen, "tls-listen", "", "without --tls-ca: `address` to bind for TLS, self-signed unless --tls-cert is given (default: port 8443 beside 8123, else any free port)")
	flags.IntVar(&d.count, "count", 1, "logical drives to serve, on consecutive ports, in the subfolders d1, d2 and so on")
	flags.StringSliceVar(&d.join, "join", nil, "`servers` of a cluster to announce the drive to")
	flags.StringVar(&d.region, "region", "", "with --join: the region to join")
	flags.StringVar(&d.name, "name", "", "with --join: the drive's name; --count adds -1, -2 and so on (default: its address)")
	flags.StringVar(&d.advertise, "advertise", "", "with --join: `address` at which others reach the drive (default: --listen)")
	choiceFlag(cmd, &d.cfg.Storage.Engine, "engine", "", "where the records go (default: what --dir has, else pebble)", drive.Engines...)
	addRedisFlags(cmd, &d.cfg.Storage.Redis)
	config.MarkPath(flags, "dir")
	d.role.add(cmd)
	return cmd
}

func (d *driveCommand) run(cmd *cobra.Command, _ []string) (err error) {
	if err := cmp.Or(requireFlags(cmd.Flags(), "dir", "listen"), refuseZero(cmd.Flags(), "memory"), d.role.check(cmd.Flags())); err != nil {
		return err
	}
	d.cfg.Logger, d.cfg.MaxConnections, d.cfg.Latency = d.role.logger(cmd), d.role.maxConnections, wan.File(d.role.latencyFile)
	d.cfg.TLSCA, d.cfg.TLSCert, d.cfg.TLSKey = d.role.tls.CA, d.role.tls.Cert, d.role.tls.Key
	plan, err := d.plan()
	if err != nil {
		return usageError("%w", err)
	}
	if err := cmp.Or(d.checkExposure(), d.checkFolders()); err != nil {
		return err
	}
	login, webTLS, err := d.loadKeys()
	if err != nil {
		return err
	}
	heap.Hold(memoryBudget(plan))
	var drives []*drive.Drive
	defer func() { err = errors.Join(err, closeDrives(drives)) }()
	for _, logical := range plan {
		opened, err := drive.Open(logical.cfg)
		if err != nil {
			return err
		}
		drives = append(drives, opened)
	}
	if d.role.http != "" {
		web, err := drivehttp.Start(drivehttp.Config{Listen: d.role.http, TLS: webTLS, Drives: drives, Logger: d.cfg.Logger})
		if err != nil {
			return err
		}
		defer func() { _ = web.Close() }() // it holds no data
	}
	for _, opened := range drives {
		how := "with TLS only"
		if !d.role.secure() {
			how = "with TLS on " + opened.TLSAddr()
		}
		fmt.Fprintf(cmd.OutOrStdout(), "serving on %s: drive %s, %s, %s%s\n", opened.Addr(), opened.WWN(), describeEngine(opened), how, d.role.servingHTTP())
	}
	d.announce(cmd.Context(), login, plan, drives)
	<-cmd.Context().Done()
	return nil
}

// announce returns once the drives that are to join have done so, or ctx ends.
func (d *driveCommand) announce(ctx context.Context, login api.Login, plan []logicalDrive, drives []*drive.Drive) {
	var joining sync.WaitGroup
	for i, opened := range drives {
		if slot := plan[i].slot; len(d.join) > 0 {
			slot.Addr = cmp.Or(slot.Addr, opened.Addr())
			joining.Go(func() { topology.Announce(ctx, login, d.join, d.region, slot, plan[i].cfg.Logger) })
		}
	}
	joining.Wait()
}

// checkExposure refuses to put a drive that anyone could enrol or overhear on a network.
func (d *driveCommand) checkExposure() error {
	if d.role.secure() || d.role.insecure {
		return nil
	}
	for _, l := range [][2]string{{"listen", d.cfg.Listen}, {"tls-listen", d.cfg.TLSListen}, {"http", d.role.http}} {
		if l[1] != "" && !pki.Loopback(l[1]) {
			return usageError("--%s %s is not on loopback, so it needs --tls-ca, --tls-cert and --tls-key, or else --insecure", l[0], l[1])
		}
	}
	return nil
}

// loadKeys returns what a secure drive shows to servers, and on its HTTP port.
func (d *driveCommand) loadKeys() (api.Login, *tls.Config, error) {
	if !d.role.secure() {
		if d.role.tls.Key == "" {
			return api.Login{}, nil, nil
		}
		_, err := pki.ReadSecret(d.role.tls.Key)
		return api.Login{}, nil, err
	}
	keys, err := pki.Load(d.role.tls)
	if err != nil {
		return api.Login{}, nil, err
	}
	return api.Login{TLS: keys.Client(pki.Server)}, keys.Server(), nil
}

func closeDrives(drives []*drive.Drive) error {
	errs := make([]error, len(drives))
	var wg sync.WaitGroup
	for i, d := range drives {
		wg.Go(func() { errs[i] = d.Close() })
	}
	wg.Wait()
	return errors.Join(errs...)
}

func (d *driveCommand) plan() ([]logicalDrive, error) {
	switch {
	case d.count < 1 || d.count > maxLogicalDrives:
		return nil, fmt.Errorf("--count is %d, and must be from 1 to %d", d.count, maxLogicalDrives)
	case len(d.capacities) > 1 && len(d.capacities) != d.count:
		return nil, fmt.Errorf("--capacity lists %d sizes, but --count is %d", len(d.capacities), d.count)
	case len(d.capacities) == 0 && d.count > 1 && d.cfg.Storage.Engine != drive.MemoryEngine:
		return nil, errors.New("--count needs --capacity, or each drive would claim the whole file system")
	case d.role.secure() && d.cfg.TLSListen != "":
		return nil, errors.New("with --tls-ca, --listen itself speaks TLS, and there is no --tls-listen")
	}
	plan := make([]logicalDrive, d.count)
	for i := range plan {
		var err error
		if plan[i], err = d.logical(i); err != nil {
			return nil, err
		}
	}
	return plan, cmp.Or(d.cfg.Storage.Check(), d.checkJoin(plan))
}

// logical describes the i-th drive, from 0.
func (d *driveCommand) logical(i int) (logicalDrive, error) {
	l := logicalDrive{d.cfg, fsm.Slot{Name: d.name, Addr: d.advertise}}
	if _, port, _ := net.SplitHostPort(d.cfg.Listen); l.slot.Addr == "" && port != "0" {
		l.slot.Addr = d.cfg.Listen
	}
	err := cmp.Or(shiftPort("listen", &l.cfg.Listen, i), shiftPort("tls-listen", &l.cfg.TLSListen, i), shiftPort("advertise", &l.slot.Addr, i))
	if err != nil {
		return l, err
	}
	var capacity config.Size
	if len(d.capacities) > 0 {
		if err := capacity.Set(d.capacities[i%len(d.capacities)]); err != nil {
			return l, fmt.Errorf("--capacity: %w", err)
		}
	}
	l.cfg.Capacity, l.cfg.Memory = int64(capacity), int64(d.memory)
	if d.count > 1 {
		l.cfg.Dir, l.cfg.Logger = d.subfolder(i), d.cfg.Logger.With("drive", i+1)
		if d.name != "" {
			l.slot.Name = fmt.Sprintf("%s-%d", d.name, i+1)
		}
	}
	return l, nil
}

func (d *driveCommand) subfolder(i int) string {
	return filepath.Join(d.cfg.Dir, fmt.Sprintf("d%d", i+1))
}

// checkFolders keeps a changed --count from hiding a drive's data behind new, empty
// drives. The other way round, the drive itself refuses the directory.
func (d *driveCommand) checkFolders() error {
	if _, err := os.Stat(filepath.Join(d.cfg.Dir, "drive.json")); err == nil && d.count > 1 {
		return fmt.Errorf("%s holds a single drive; move its contents into %s to serve it with --count", d.cfg.Dir, d.subfolder(0))
	}
	return nil
}

// shiftPort adds to an address's port. No address, and port 0, stay as they are.
func shiftPort(flag string, addr *string, by int) error {
	if *addr == "" {
		return nil
	}
	host, port, _ := net.SplitHostPort(*addr)
	n, err := strconv.ParseUint(port, 10, 16)
	switch {
	case err != nil:
		return fmt.Errorf("--%s %q is not host:port", flag, *addr)
	case int(n)+by > math.MaxUint16:
		return fmt.Errorf("--%s %q leaves too few ports for --count", flag, *addr)
	case n != 0:
		*addr = net.JoinHostPort(host, strconv.Itoa(int(n)+by))
	}
	return nil
}

func (d *driveCommand) checkJoin(plan []logicalDrive) error {
	if len(d.join) == 0 {
		return nil
	}
	if d.region == "" {
		return errors.New("--join needs --region")
	}
	for _, addr := range d.join {
		if _, err := topology.CheckAddr(addr); err != nil {
			return fmt.Errorf("--join: %w", err)
		}
	}
	host, _, _ := net.SplitHostPort(d.cfg.Listen)
	if d.advertise == "" && (host == "" || net.ParseIP(host).IsUnspecified()) {
		return fmt.Errorf("--join needs --advertise, as --listen %s names no host that others can reach", d.cfg.Listen)
	}
	if longest := plan[len(plan)-1].slot.Name; longest != "" {
		if err := topology.CheckName("drive", longest); err != nil {
			return err
		}
	}
	return cmp.Or(topology.CheckName("region", d.region), checkAdvertised("advertise", d.advertise))
}
