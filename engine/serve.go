package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/drive/engine/plaindb"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/topology"
)

// Config describes a drive. The first four fields are required, and all but the
// first are as the flags of "kkv drive".
type Config struct {
	// Engine names the kind of store, for "kkv drive list": up to 32 lower-case letters,
	// digits and dashes. Dir remembers it, and refuses another.
	Engine string
	// Dir keeps the drive's identity, and must not hold the store.
	Dir string
	// Listen is the host and port to bind.
	Listen string
	// Capacity is how many bytes of records the store can take.
	Capacity int64

	// Join lists servers to announce the drive to, as a spare of Region. Without it,
	// the drive waits for a cluster that lists its address, or for "kkv drive add".
	Join   []string
	Region string
	// Name defaults to the drive's address, and that, Advertise, to where it listens.
	Name, Advertise string

	// TLSCA, TLSCert and TLSKey name the PEM files that "kkv cert issue" writes.
	// Without them only loopback may be listened on, unless Insecure is set.
	TLSCA, TLSCert, TLSKey string
	Insecure               bool

	// Logger may be nil, for slog.Default.
	Logger *slog.Logger
}

func (c Config) check() error {
	host, _, err := net.SplitHostPort(c.Listen)
	switch {
	case err != nil:
		return fmt.Errorf("the Listen address is not host:port: %w", err)
	case c.Capacity <= 0:
		return errors.New("the drive needs a Capacity")
	case c.TLSCA == "" && !c.Insecure && !pki.Loopback(c.Listen):
		return fmt.Errorf("%s is not on loopback, so it needs TLSCA, TLSCert and TLSKey, or else Insecure", c.Listen)
	case len(c.Join) == 0:
		return nil
	case c.Advertise == "" && (host == "" || net.ParseIP(host).IsUnspecified()):
		return fmt.Errorf("joining needs Advertise, as %s names no host that others can reach", c.Listen)
	}
	for _, addr := range c.Join {
		if _, err := topology.CheckAddr(addr); err != nil {
			return fmt.Errorf("a server to join: %w", err)
		}
	}
	return cmp.Or(topology.CheckName("region", c.Region), topology.CheckName("drive", cmp.Or(c.Name, "unnamed")))
}

// Drive is a running drive.
type Drive struct {
	drive   *drive.Drive
	cancel  context.CancelFunc
	joining sync.WaitGroup
}

// Serve starts a drive on e, which must be empty or have been this drive's. It returns
// once the drive listens. Joining goes on in the background, until it succeeds.
func Serve(e Engine, c Config) (*Drive, error) {
	if e == nil {
		return nil, errors.New("there is no engine to serve")
	}
	if err := c.check(); err != nil {
		return nil, err
	}
	var login api.Login
	if c.TLSCA != "" {
		keys, err := pki.Load(pki.Files{CA: c.TLSCA, Cert: c.TLSCert, Key: c.TLSKey})
		if err != nil {
			return nil, err
		}
		login.TLS = keys.Client(pki.Server)
	}
	log := cmp.Or(c.Logger, slog.Default())
	opened, err := drive.Open(drive.Config{
		Dir: c.Dir, Listen: c.Listen, Capacity: c.Capacity, TLSCA: c.TLSCA, TLSCert: c.TLSCert, TLSKey: c.TLSKey, Logger: log,
		Storage: drive.Storage{Engine: c.Engine, Own: plaindb.New(e), Volatile: !e.Durable()},
	})
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	d := &Drive{drive: opened, cancel: cancel}
	if len(c.Join) > 0 {
		slot := fsm.Slot{Name: c.Name, Addr: cmp.Or(c.Advertise, opened.Addr())}
		d.joining.Go(func() { topology.Announce(ctx, login, c.Join, c.Region, slot, log) })
	}
	return d, nil
}

// Addr returns the address that the drive listens on.
func (d *Drive) Addr() string { return d.drive.Addr() }

// Close stops the drive and syncs the store, which is then the caller's to close.
func (d *Drive) Close() error {
	d.cancel()
	d.joining.Wait()
	return d.drive.Close()
}
