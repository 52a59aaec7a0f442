// Package drive is a Kinetic drive in software.
//
// Each connection has a goroutine that reads and admits requests in order, and
// one that sends replies, many to a system call. Writes go to the store's
// committer, which answers them; quick reads run where they were admitted.
//
// The gate makes a change of settings a barrier. A request holds it shared
// from the check of its identity, cluster version and permission until it has
// taken effect; SETUP, SECURITY and PIN operations hold it alone. Nothing that
// holds it waits for the network. Long jobs take it, and are checked again,
// for each short step.
package drive

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/semaphore"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/lobby"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/wan"
)

// The ports that Kinetic drives use by convention.
const (
	standardPort    = "8123"
	standardTLSPort = "8443"
)

// Config describes a drive. Only Dir and Listen are required.
type Config struct {
	Dir    string // made if missing; must be empty or a drive's
	Listen string // host:port
	// TLSListen defaults to Listen's host, with port 8443 if Listen's is 8123
	// and any free port otherwise. The handshake announces the port.
	TLSListen string
	Capacity  int64 // in bytes; 0 means what the file system has
	Memory    int64 // what it should stay within, in bytes; 0 means 512 MiB
	Standard  bool  // offer no extensions
	Storage   Storage
	// TLSCert and TLSKey name PEM files. Without them the drive signs its own
	// certificate and keeps it in Dir.
	TLSCert, TLSKey string
	// TLSCA, with those two, makes the drive part of a secure cluster. Listen then
	// speaks TLS alone, and the files are read again when they change.
	TLSCA string
	// MaxConnections is 4096 if it is 0.
	MaxConnections int
	// Latency, if set, delays pushes to other regions.
	Latency wan.File
	Logger  *slog.Logger // nil means slog.Default

	// Tests replace these.
	fs        vfs.FS
	ioTimeout time.Duration
}

// complete checks c and fills in its defaults.
func (c *Config) complete() error {
	host, port, err := net.SplitHostPort(c.Listen)
	switch {
	case c.Dir == "":
		return errors.New("the drive needs a directory")
	case err != nil:
		return fmt.Errorf("listen address %q is not host:port: %w", c.Listen, err)
	case c.Capacity < 0 || c.Memory < 0 || c.MaxConnections < 0:
		return errors.New("capacity, memory and max-connections cannot be negative")
	case c.TLSCA != "" && c.TLSListen != "":
		return errors.New("with a CA the drive's one port speaks TLS, so there is no second to listen on")
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("a TLS certificate and its key must be given together")
	}
	tlsPort := "0"
	if port == standardPort {
		tlsPort = standardTLSPort
	}
	c.TLSListen = cmp.Or(c.TLSListen, net.JoinHostPort(host, tlsPort))
	c.Memory = cmp.Or(c.Memory, defaultMemory)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.ioTimeout = cmp.Or(c.ioTimeout, defaultIOTimeout)
	if c.fs == nil {
		c.fs = vfs.Default
	}
	// Within one process, locks are told apart by their paths.
	c.Dir, err = filepath.Abs(c.Dir)
	return err
}

// Drive is a running drive.
type Drive struct {
	cfg           Config
	dir           *directory
	store         *store.Store
	medium        medium
	plain, secure net.Listener // the same one, if there is a keyring
	keyring       *pki.Keyring
	tls           *tls.Config

	gate     sync.RWMutex
	settings atomic.Pointer[settings] // replaced only with the gate held alone

	lastConnectionID atomic.Int64
	connections      quota
	nodeConnections  quota
	lobby            lobby.Lobby
	unprovenBytes    quota
	arrivingBytes    *semaphore.Weighted
	jobs             quota
	batches          quota
	batchBytes       quota
	bytesInFlight    atomic.Int64
	statistics       statistics
	journal          journal

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	serving sync.WaitGroup
	close   func() error
}

// Open starts a drive, which serves until Close. In a new directory it is in
// the factory state.
func Open(cfg Config) (*Drive, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	d := &Drive{cfg: cfg, statistics: newStatistics()}
	d.connections.limit, d.jobs.limit = int64(cmp.Or(cfg.MaxConnections, maxConnections)), maxJobs
	d.nodeConnections.limit, d.unprovenBytes.limit = maxNodeConnections, maxUnprovenBytes
	d.arrivingBytes = semaphore.NewWeighted(maxArrivingBytes)
	d.batches.limit, d.batchBytes.limit = maxBatches, maxAllBatchesSize
	d.lastConnectionID.Store(time.Now().UnixMicro()) // never one from an earlier run
	d.ctx, d.cancel = context.WithCancel(context.Background())
	d.close = sync.OnceValue(d.shutDown)
	if err := d.start(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	d.journal.add("started")
	d.watchRemote()
	if d.keyring == nil {
		d.serving.Go(func() { d.accept(d.plain, false) })
	}
	d.serving.Go(func() { d.accept(d.secure, true) })
	return d, nil
}

func (d *Drive) start() (err error) {
	if d.plain, err = net.Listen("tcp", d.cfg.Listen); err != nil {
		return fmt.Errorf("drive port: %w", err)
	}
	if d.cfg.TLSCA != "" {
		d.secure = d.plain
	} else if d.secure, err = net.Listen("tcp", d.cfg.TLSListen); err != nil {
		return fmt.Errorf("drive TLS port: %w", err)
	}
	if err := d.openStorage(); err != nil {
		return fmt.Errorf("drive directory %s: %w", d.cfg.Dir, err)
	}
	if err := d.loadTLS(); err != nil {
		return fmt.Errorf("drive TLS certificate: %w", err)
	}
	return nil
}

// Addr returns the address of the plain port.
func (d *Drive) Addr() string { return d.plain.Addr().String() }

// TLSAddr returns the address of the TLS port.
func (d *Drive) TLSAddr() string { return d.secure.Addr().String() }

// WWN returns the world wide name, which lasts as long as the directory.
func (d *Drive) WWN() string { return d.dir.label.WWN }

// Close cuts off all clients, makes every acknowledged write durable, and
// frees the ports and the directory. Later calls return the same result.
func (d *Drive) Close() error { return d.close() }

// shutDown also undoes a start that failed part way.
func (d *Drive) shutDown() error {
	d.cancel()
	for _, l := range []net.Listener{d.plain, d.secure} {
		if l != nil {
			l.Close()
		}
	}
	d.serving.Wait()
	var err error
	if d.store != nil {
		err = d.store.Close()
	}
	if d.dir != nil {
		err = errors.Join(err, d.dir.lock.Close())
	}
	return err
}
