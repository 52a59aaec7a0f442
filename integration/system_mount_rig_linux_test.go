//go:build system

package integration

import (
	"bufio"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/s3"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/s3/s3test"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
)

// mountPatience bounds a mount's start and its end, and each script.
const mountPatience = 3 * time.Minute

// mountRig is a cluster with a gateway, and a bucket of one test's own.
type mountRig struct {
	*testing.T
	cluster *dev.Cluster
	s3      s3test.Client
	bucket  string
}

func newMountRig(t *testing.T) mountRig {
	needTools(t, "fusermount3", "git", "tar", "rsync", "fio")
	if _, err := os.Stat("/dev/fuse"); err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	r := mountRig{T: t, cluster: testutil.Cluster(t, dev.Options{Nodes: 1, Drives: 3, DriveCapacity: 1 << 30})}
	gateway, err := s3.Start(t.Context(), s3.Config{
		Client: r.cluster.ClientConfig(""), Listen: "127.0.0.1:0", Logger: slog.New(slog.DiscardHandler),
	})
	r.must(err)
	t.Cleanup(func() { gateway.Close() })
	key, secret, err := access.Open(testutil.Client(t, r.cluster, ""), nil).Create(t.Context(), access.Key{Name: "test", Buckets: []string{"*"}})
	r.must(err)
	r.s3 = s3test.Client{Endpoint: gateway.URL(), AccessKey: key.ID, Secret: secret}
	return r
}

// with runs a subtest in a new bucket of its name.
func (r mountRig) with(name string, test func(mountRig)) {
	r.Run(name, func(t *testing.T) {
		r.T, r.bucket = t, name
		r.call(s3test.Request{Method: http.MethodPut})
		test(r)
	})
}

func (r mountRig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r mountRig) refused(what string, want syscall.Errno, got error) {
	r.Helper()
	if !errors.Is(got, want) {
		r.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// call makes an S3 request, whose Path is an object's name.
func (r mountRig) call(request s3test.Request) s3test.Reply {
	r.Helper()
	request.Path = "/" + r.bucket + "/" + request.Path
	reply, err := r.s3.Do(r.Context(), request)
	if err != nil || reply.Status/100 != 2 {
		r.Fatalf("%s %s: %v, %d %s", request.Method, request.Path, err, reply.Status, reply.Body)
	}
	return reply
}

func (r mountRig) holds(path, want string) {
	r.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != want {
		r.Fatalf("%s holds %.80q, want %.80q: %v", path, got, want, err)
	}
}

// script runs shell commands in a folder, with the arguments as $1 and so on.
func (r mountRig) script(dir, text string, args ...string) string {
	r.Helper()
	ctx, cancel := context.WithTimeout(r.Context(), mountPatience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "sh", append([]string{"-ec", text, "sh"}, args...)...)
	cmd.Dir, cmd.WaitDelay = dir, time.Second
	cmd.Env = []string{
		"PATH=" + os.Getenv("PATH"), "LC_ALL=C", "GIT_CONFIG_NOSYSTEM=1", "GIT_AUTHOR_NAME=test", "GIT_COMMITTER_NAME=test", "EMAIL=test@localhost",
	}
	out, err := cmd.CombinedOutput()
	if err != nil {
		r.Fatalf("%s\n%v: %s", text, err, out)
	}
	return string(out)
}

// mounted is a process of kkv mount.
type mounted struct {
	rig   mountRig
	dir   string
	cmd   *exec.Cmd
	ended chan struct{}
}

func (r mountRig) mountCommand(dir string, flags ...string) *exec.Cmd {
	args := []string{"mount", r.bucket, dir, "--config", filepath.Join(r.cluster.Dir(), topology.ClientFile), "--timeout", "1m"}
	return exec.Command(testutil.Binary(r), append(args, flags...)...)
}

// mount mounts the bucket on a new folder, which is unmounted however the test ends.
func (r mountRig) mount(flags ...string) *mounted {
	r.Helper()
	m := &mounted{rig: r, dir: r.TempDir(), ended: make(chan struct{})}
	m.cmd = r.mountCommand(m.dir, flags...)
	m.cmd.Stderr, m.cmd.SysProcAttr = r.Output(), &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	stdout, err := m.cmd.StdoutPipe()
	r.must(err)
	r.must(m.cmd.Start())
	late := time.AfterFunc(mountPatience, func() { _ = m.cmd.Process.Kill() })
	line, _ := bufio.NewReader(stdout).ReadString('\n')
	late.Stop()
	go func() {
		defer close(m.ended)
		_ = m.cmd.Wait() // wait looks at the outcome
	}()
	r.Cleanup(func() {
		_ = m.cmd.Process.Kill()
		<-m.ended
		if m.isMounted() {
			r.must(exec.Command("fusermount3", "-u", "-z", m.dir).Run())
		}
	})
	if want := "mounted " + r.bucket + " on " + m.dir + "\n"; line != want {
		r.Fatalf("kkv mount printed %q, want %q", line, want)
	}
	return m
}

func (m *mounted) path(name string) string { return filepath.Join(m.dir, name) }

func (m *mounted) isMounted() bool {
	mounts, err := os.ReadFile("/proc/self/mounts")
	m.rig.must(err)
	return strings.Contains(string(mounts), " "+m.dir+" ")
}

func (m *mounted) stop(signal os.Signal) {
	m.rig.Helper()
	m.rig.must(m.cmd.Process.Signal(signal))
	m.wait()
}

// wait expects the process to end well, and leave nothing mounted.
func (m *mounted) wait() {
	m.rig.Helper()
	select {
	case <-m.ended:
	case <-time.After(mountPatience):
		m.rig.Fatal("kkv mount does not end")
	}
	if !m.cmd.ProcessState.Success() || m.isMounted() {
		m.rig.Fatalf("kkv mount ended with %v; still mounted: %v", m.cmd.ProcessState, m.isMounted())
	}
}
