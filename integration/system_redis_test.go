//go:build system

package integration

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/drive/engine"
	"github.com/kinetickv/kinetickv/internal/drive/engine/conformance"
	"github.com/kinetickv/kinetickv/internal/drive/engine/redisdb"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/kineticctl"
)

// All cases share the server, and each must find itself alone.
func TestSystemRedisConforms(t *testing.T) {
	server, memos := startRedis(t, durableRedis), map[string]redisdb.Memo{}
	conformance.Run(t, func(dir string) (engine.Engine, bool, error) {
		db, _, err := redisdb.Open(redisdb.Options{
			Addr: server.Addr, Password: redisPassword, Name: dir, Memo: memos[dir],
			Remember: func(m redisdb.Memo) error { memos[dir] = m; return nil },
		})
		return db, true, err
	})
}

// redisDrive is a drive at cluster version redisEpoch with one large record.
type redisDrive struct {
	*drive.Drive
	server *redisServer
	cfg    drive.Config
	value  string
}

const redisEpoch = 7

func (r *redisServer) driveConfig() drive.Config {
	return drive.Config{
		Dir: r.t.TempDir(), Listen: "127.0.0.1:0", Memory: 20 << 20, Logger: slog.New(slog.DiscardHandler),
		Storage: drive.Storage{Engine: drive.RedisEngine, Redis: r.Redis},
	}
}

func (r *redisServer) newDrive() *redisDrive {
	r.t.Helper()
	d := &redisDrive{server: r, cfg: r.driveConfig()}
	d.open()
	r.must(d.with(func(c *kineticctl.Drive) error { return c.SetClusterVersion(r.t.Context(), 0, redisEpoch) }))
	r.must(d.put())
	return d
}

func (d *redisDrive) open() {
	d.server.t.Helper()
	opened, err := drive.Open(d.cfg)
	d.server.must(err)
	d.Drive = opened
	d.server.t.Cleanup(func() { _ = opened.Close() })
}

func (d *redisDrive) with(use func(*kineticctl.Drive) error) error {
	c := kineticctl.New(kineticctl.Config{Addr: d.Addr()})
	defer c.Close()
	return use(c)
}

func (d *redisDrive) ask(request kineticctl.Request) (result kineticctl.Result, err error) {
	err = d.with(func(c *kineticctl.Drive) (err error) {
		result, err = c.Do(d.server.t.Context(), request)
		return err
	})
	return result, err
}

func (d *redisDrive) put() error {
	value := strings.Repeat(fmt.Sprint(d.WWN(), len(d.value)), 8<<10)
	_, err := d.ask(kineticctl.Request{Op: kineticctl.OpPut, ClusterVersion: redisEpoch, Record: kineticctl.Record{Key: []byte("k"), Value: []byte(value)}})
	if err == nil {
		d.value = value
	}
	return err
}

// read ends the test if the drive answers at the old epoch with anything but the record.
func (d *redisDrive) read() error {
	d.server.t.Helper()
	got, err := d.ask(kineticctl.Request{Op: kineticctl.OpGet, ClusterVersion: redisEpoch, Record: kineticctl.Record{Key: []byte("k")}})
	if errors.Is(err, kineticctl.ErrNotFound) || (err == nil && string(got.Record.Value) != d.value) {
		d.server.t.Fatalf("at its old epoch the drive gives %d of %d bytes: %v", len(got.Record.Value), len(d.value), err)
	}
	return err
}

func (d *redisDrive) awaitIntact() {
	d.server.t.Helper()
	testutil.Eventually(d.server.t, time.Minute, "the drive serves its record", d.read)
	testutil.Eventually(d.server.t, time.Minute, "the drive takes a write", d.put)
}

func (d *redisDrive) awaitWiped() {
	d.server.t.Helper()
	testutil.Eventually(d.server.t, time.Minute, "the drive is in the factory state", func() error {
		_ = d.read()
		page, err := d.ask(kineticctl.Request{Op: kineticctl.OpList})
		if err == nil && (len(page.Entries) > 0 || d.Metrics().Used > 0) {
			d.server.t.Fatalf("a wiped drive has %d keys and %d bytes", len(page.Entries), d.Metrics().Used)
		}
		return errors.Join(err, d.Ready())
	})
}

func TestSystemRedisLossesCountAsWiped(t *testing.T) {
	for name, lose := range map[string]func(*redisServer, *redisDrive){
		"flushed":        func(r *redisServer, _ *redisDrive) { r.do("FLUSHALL") },
		"order evicted":  func(r *redisServer, d *redisDrive) { r.do("DEL", "kkv:{"+d.WWN()+"}:keys") },
		"values evicted": func(r *redisServer, d *redisDrive) { r.do("DEL", "kkv:{"+d.WWN()+"}:values") },
		"restarted from an older snapshot": func(r *redisServer, d *redisDrive) {
			r.do("SAVE")
			r.must(d.put())
			r.restart(volatileRedis)
		},
		"the same, and the drive was killed": func(r *redisServer, d *redisDrive) {
			label := filepath.Join(d.cfg.Dir, "drive.json")
			unclosed, err := os.ReadFile(label)
			r.must(err)
			r.do("SAVE")
			r.must(errors.Join(d.put(), d.Close(), os.WriteFile(label, unclosed, 0o600)))
			r.restart(volatileRedis)
			d.open()
		},
		"flushed while the drive was down": func(r *redisServer, d *redisDrive) {
			r.must(d.Close())
			r.do("FLUSHALL")
			d.open()
		},
	} {
		t.Run(name, func(t *testing.T) {
			server := startRedis(t, volatileRedis)
			d := server.newDrive()
			lose(server, d)
			d.awaitWiped()
		})
	}
}

func TestSystemRedisDriveStopsServingWhenACopyTakesOver(t *testing.T) {
	server := startRedis(t, durableRedis)
	first := server.newDrive()
	version := kineticctl.Request{Op: kineticctl.OpGetVersion, ClusterVersion: redisEpoch, Record: kineticctl.Record{Key: []byte("k")}}
	server.must(failureOf(first.ask(version))) // which caches it
	second := *first
	second.cfg.Dir = t.TempDir()
	server.must(os.CopyFS(second.cfg.Dir, os.DirFS(first.cfg.Dir)))
	second.open()
	second.awaitIntact()
	testutil.Eventually(t, time.Minute, "the first drive's cache is out of use", func() error {
		_, err := first.ask(version)
		return unless(err != nil && !errors.Is(err, kineticctl.ErrNotFound), "it answers, with the error %v", err)
	})
}

func TestSystemRedisIsSharedAndOutlivesRestarts(t *testing.T) {
	server := startRedis(t, durableRedis)
	server.do("SET", "somebody else's", "x")
	a, b := server.newDrive(), server.newDrive()
	if _, err := os.Stat(filepath.Join(a.cfg.Dir, "values")); a.Risk() != "" || err == nil {
		t.Fatalf("the drive has files of values, or the risk %q", a.Risk())
	}

	t.Log("an erase touches one drive")
	server.must(b.with(func(c *kineticctl.Drive) error { return c.Erase(t.Context(), nil) }))
	b.awaitWiped()
	server.must(errors.Join(a.read(), server.client.Get(t.Context(), "somebody else's").Err()))

	t.Log("Redis is killed under the drive, and then while it is down")
	server.kill()
	if a.put() == nil {
		t.Fatal("a write succeeded without Redis")
	}
	server.start(durableRedis)
	a.awaitIntact()
	server.must(a.Close())
	server.restart(durableRedis)
	a.open()
	server.must(a.read())

	t.Log("durability follows the settings")
	for _, fsync := range []string{"everysec", "always"} {
		server.do("CONFIG", "SET", "appendfsync", fsync)
		testutil.Eventually(t, time.Minute, "the handshake follows appendfsync "+fsync, func() error {
			return a.with(func(c *kineticctl.Drive) error {
				info, err := c.Info(t.Context())
				if engine.ParseModel(info.Model) != (engine.Traits{Name: "redis", Volatile: fsync != "always"}) {
					return errors.Join(err, errors.New(info.Model))
				}
				return nil
			})
		})
		a.awaitIntact()
	}

	t.Log("a wrong address or password costs nothing")
	server.must(a.Close())
	wrong := filepath.Join(t.TempDir(), "wrong")
	server.must(os.WriteFile(wrong, []byte("guess"), 0o600))
	for cause, redis := range map[string]drive.Redis{"is not at": startRedis(t, durableRedis).Redis, "WRONGPASS": {Addr: server.Addr, PasswordFile: wrong}} {
		cfg := a.cfg
		cfg.Storage.Redis = redis
		if _, err := drive.Open(cfg); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want an error that says %q", err, cause)
		}
	}
	a.open()
	server.must(a.read())
}
