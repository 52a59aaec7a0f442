//go:build system

package integration

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

const redisPassword = "open-sesame"

// redisServer is Debian's redis-server on loopback, behind a password.
type redisServer struct {
	drive.Redis
	t      *testing.T
	dir    string
	client *redis.Client
	cmd    *exec.Cmd
}

const (
	durableRedis  = "appendonly yes\nappendfsync always"
	volatileRedis = "appendonly no"
)

func startRedis(t *testing.T, settings string) *redisServer {
	t.Helper()
	needTools(t, "redis-server")
	r := &redisServer{t: t, dir: t.TempDir()}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	r.Addr, r.PasswordFile = free.Addr().String(), filepath.Join(r.dir, "password")
	r.must(free.Close())
	r.must(os.WriteFile(r.PasswordFile, []byte(redisPassword+"\n"), 0o600))
	r.client = redis.NewClient(&redis.Options{Addr: r.Addr, Password: redisPassword, Protocol: 2, DialerRetries: 1})
	t.Cleanup(func() {
		_ = r.client.Close()
		r.kill()
	})
	r.start(settings)
	return r
}

func (r *redisServer) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// start returns once the server has loaded its files.
func (r *redisServer) start(settings string) {
	r.t.Helper()
	_, port, _ := net.SplitHostPort(r.Addr)
	r.cmd = exec.Command("redis-server", "-")
	r.cmd.Dir = r.dir
	r.cmd.Stdin = strings.NewReader("bind 127.0.0.1\nport " + port + "\nsave \"\"\nrequirepass " + redisPassword + "\n" + settings + "\n")
	r.must(r.cmd.Start())
	testutil.Eventually(r.t, time.Minute, "Redis answers", func() error {
		probe, err := net.DialTimeout("tcp", r.Addr, time.Second) // go-redis would log each refusal
		if err != nil {
			return err
		}
		return errors.Join(probe.Close(), r.client.DBSize(r.t.Context()).Err())
	})
}

func (r *redisServer) kill() {
	if r.cmd != nil && r.cmd.Process != nil {
		_ = r.cmd.Process.Kill()
		_ = r.cmd.Wait()
		r.cmd = nil
	}
}

func (r *redisServer) restart(settings string) {
	r.t.Helper()
	r.kill()
	r.start(settings)
}

func (r *redisServer) do(args ...any) {
	r.t.Helper()
	r.must(r.client.Do(r.t.Context(), args...).Err())
}
