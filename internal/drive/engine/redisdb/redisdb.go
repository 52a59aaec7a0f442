// Package redisdb is the drive engine that keeps its data in a Redis server.
//
// A drive has two Redis keys, named after it: a hash of its values, and a sorted set
// that orders the hash's fields. Commits and scans are scripts, and so atomic. A
// view is a shared lock; Redis would not answer during a commit anyway.
//
// The hash's empty field is a stamp, which each commit replaces. Every command
// checks it, so a server that was flushed, has evicted a key or has gone back in
// time gives errors, and never an answer. See stamp.go for what follows then.
package redisdb

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

const (
	// timeout bounds a dial, a wait for a connection, and each read and write.
	timeout = 5 * time.Second
	// maxConnections is for one drive.
	maxConnections = 16
)

// silence keeps go-redis from printing what it also returns as errors.
var silence = sync.OnceFunc(logging.Disable)

// Options configures Open.
type Options struct {
	Addr, User, Password string
	TLS                  *tls.Config // nil for none
	// Name sets this drive's keys apart from all others'.
	Name string
	// Memo is what Remember was last given, which must store it durably outside Redis.
	Memo     Memo
	Remember func(Memo) error
}

// DB implements engine.Remote.
type DB struct {
	opts       Options
	client     *redis.Client
	keys       []string // the hash and the sorted set
	generation atomic.Uint64

	// mu is held shared by views, and guards what follows.
	mu     sync.RWMutex
	stamp  stamp  // the last that Redis acknowledged
	sealed string // its encoding; empty while Redis may hold anything else
	wiped  bool   // since the last Resume that succeeded
	risk   string
}

func connect(opts Options) *DB {
	silence()
	prefix := "kkv:{" + opts.Name + "}:" // the braces keep both keys in one cluster slot
	d := &DB{opts: opts, keys: []string{prefix + "values", prefix + "keys"}, stamp: stamp{Memo: opts.Memo, session: rand.Text()}}
	d.client = redis.NewClient(&redis.Options{
		Addr: opts.Addr, Username: opts.User, Password: opts.Password, TLSConfig: opts.TLS, Protocol: 2,
		DialTimeout: timeout, ReadTimeout: timeout, WriteTimeout: timeout, PoolTimeout: timeout,
		PoolSize: maxConnections, MaxActiveConns: maxConnections, DialerRetries: 1,
		MaxRetries:      -1, // a commit that was repeated would find its own stamp, and take it for a loss
		DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})
	return d
}

// Open connects, and reports whether the drive's data was found lost and starts anew.
func Open(opts Options) (_ *DB, wiped bool, err error) {
	d := connect(opts)
	err = d.Resume(func(lost bool) error {
		wiped = lost && opts.Memo.Life > 0
		return nil
	})
	if err != nil {
		return nil, false, errors.Join(err, d.client.Close())
	}
	return d, wiped, nil
}

var errUnsettled = errors.New("it may not hold the drive's last commit")

func (d *DB) failed(err error) error {
	if err == nil {
		return nil
	}
	if redis.HasErrorPrefix(err, staleReply) {
		err = errUnsettled
	}
	return fmt.Errorf("redis at %s: %w", d.opts.Addr, err)
}

// View implements engine.Engine.
func (d *DB) View() (engine.View, error) {
	d.mu.RLock()
	if d.sealed == "" {
		d.mu.RUnlock()
		return nil, d.failed(errUnsettled)
	}
	return view{d}, nil
}

// Generation implements engine.Engine.
func (d *DB) Generation() uint64 { return d.generation.Load() }

// Commit implements engine.Engine. Whether Redis syncs is up to its own settings.
func (d *DB) Commit(ops []engine.Op, _ bool) error {
	args := make([]any, 2, 2+3*len(ops))
	for i := range ops {
		switch op := &ops[i]; op.Kind {
		case engine.Set:
			args = append(args, "s", op.Key, op.Value)
		case engine.Delete:
			args = append(args, "d", op.Key, "")
		case engine.DeleteRange:
			args = append(args, "r", lowerBound(op.Key), upperBound(op.End))
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.sealed == "" {
		return d.failed(errUnsettled)
	}
	defer d.generation.Add(1)
	next := d.stamp
	next.Commits++
	sealed := next.encode()
	args[0], args[1], d.sealed = d.sealed, sealed, ""
	if err := commitScript.Run(context.Background(), d.client, d.keys, args...).Err(); err != nil {
		return d.failed(err)
	}
	d.stamp, d.sealed = next, sealed
	return nil
}

// lowerBound leaves out the stamp's field, which is empty.
func lowerBound(start []byte) string {
	if len(start) == 0 {
		return "("
	}
	return "[" + string(start)
}

func upperBound(end []byte) string { return "(" + string(end) }

// Compact implements engine.Engine.
func (d *DB) Compact(context.Context, []byte, []byte) error { return nil }

// Close implements engine.Engine.
func (d *DB) Close() error { return errors.Join(d.opts.Remember(d.stamp.Memo), d.client.Close()) }

type view struct{ *DB }

func (v view) Get(dst, key []byte) ([]byte, error) {
	reply, err := v.client.HMGet(context.Background(), v.keys[0], "", string(key)).Result()
	if err != nil {
		return nil, v.failed(err)
	}
	if len(reply) != 2 || reply[0] != v.sealed {
		return nil, v.failed(errUnsettled)
	}
	value, found := reply[1].(string)
	if !found {
		return nil, engine.ErrNotFound
	}
	return append(dst, value...), nil
}

func (v view) Scan(start, end []byte, reverse bool, visit func(key, value []byte) bool) error {
	return engine.ScanPages(start, end, reverse, visit, func(start, end []byte, limit int) ([]engine.Pair, bool, error) {
		command, from, to := "ZRANGEBYLEX", lowerBound(start), upperBound(end)
		if reverse {
			command, from, to = "ZREVRANGEBYLEX", to, from
		}
		reply, err := scanScript.Run(context.Background(), v.client, v.keys, v.sealed, command, from, to, limit, engine.PageBytes).StringSlice()
		page, size := make([]engine.Pair, len(reply)/2), 0
		for i := range page {
			page[i] = engine.Pair{Key: []byte(reply[2*i]), Value: []byte(reply[2*i+1])}
			size += len(page[i].Value)
		}
		return page, len(page) == limit || size >= engine.PageBytes, v.failed(err)
	})
}

func (v view) Release() { v.mu.RUnlock() }
