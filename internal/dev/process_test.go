package dev

import (
	"bufio"
	"encoding/json"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/pki"
)

func TestProcesses(t *testing.T) {
	t.Parallel()
	binary := os.Getenv("KKV_TEST_BINARY") // as in testutil, which imports this package
	if !filepath.IsAbs(binary) {
		binary = filepath.Join(t.TempDir(), "kkv")
		if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", binary, "../../cmd/kkv").CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
	}
	t.Run("API", func(t *testing.T) { testProcessAPI(t, binary, false) })
	t.Run("secure", func(t *testing.T) { testProcessAPI(t, binary, true) })
	t.Run("command", func(t *testing.T) { testCommand(t, binary) })
}

func readMembers(t *testing.T, dir string) (members []Member) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(dir, membersFile))
	must(t, err)
	must(t, json.Unmarshal(text, &members))
	return members
}

func testProcessAPI(t *testing.T, binary string, secure bool) {
	t.Parallel()
	c := start(t, Options{Dir: t.TempDir(), Regions: 1, Nodes: 1, Drives: 3, Binary: binary, Secure: secure})
	added, err := c.AddDrive("us-east")
	must(t, err)
	awaitDrive(t, c, added.Name)
	must(t, c.Kill(added.Name))
	refused(t, c.Signal(added.Name, syscall.SIGCONT), "not running")

	squatter, err := net.Listen("tcp", added.Addr)
	must(t, err)
	refused(t, c.Restart(added.Name), "address already in use")
	squatter.Close()
	must(t, c.Restart(added.Name))
	members := c.Members()
	for i := range members {
		members[i].TLS = pki.Files{} // which members.json leaves to the argv
	}
	if members[4].PID == added.PID || !listens(added.Addr) || !reflect.DeepEqual(readMembers(t, c.Dir()), members) {
		t.Errorf("after a restart of %+v there are %+v", added, members)
	}
	must(t, c.Signal(added.Name, syscall.SIGSTOP))
	must(t, c.Close()) // which must not need SIGKILL for the paused drive
}

// runUntil starts a command in a directory, and returns at its first line of output.
func runUntil(t *testing.T, word, dir string, env []string, argv ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
	cmd.Dir, cmd.Env, cmd.Stderr = dir, env, t.Output()
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's context has killed it
	if line, err := bufio.NewReader(out).ReadString('\n'); !strings.HasPrefix(line, word) {
		t.Fatalf("%v printed %q, %v", argv, line, err)
	}
	return cmd
}

func testCommand(t *testing.T, binary string) {
	t.Parallel()
	home := t.TempDir()
	// A child that inherited KKV_LISTEN or KKV_COUNT would not start.
	env := []string{"KKV_LISTEN=nonsense", "KKV_COUNT=0"}
	parent := runUntil(t, "ready", home, env, binary, "dev", "--processes", "--regions=1", "--nodes=1", "--drives=3", "--split-at=70%")
	members := readMembers(t, filepath.Join(home, "kkv-dev"))
	cfg := client.Config{Servers: []string{members[0].Addr}}
	put(t, cfg, "key")
	anyListens := func() bool { return slices.ContainsFunc(members, func(m Member) bool { return listens(m.Addr) }) }

	must(t, parent.Process.Kill())
	if runtime.GOOS != "linux" { // where the children die with it
		for _, m := range members {
			must(t, syscall.Kill(m.PID, syscall.SIGKILL))
		}
	}
	eventually(t, "all members are dead", func() bool { return !anyListens() })
	parent = runUntil(t, "ready", home, env, binary, "dev", "--processes")
	get(t, cfg, "key")

	first := readMembers(t, filepath.Join(home, "kkv-dev"))[0]
	if !slices.Equal(first.Argv, members[0].Argv) || !slices.Contains(first.Argv, "70%") {
		t.Errorf("%v came back as %v", members[0].Argv, first.Argv)
	}
	must(t, syscall.Kill(first.PID, syscall.SIGKILL))
	eventually(t, "the server is gone", func() bool { return syscall.Kill(first.PID, 0) != nil })
	revived := runUntil(t, "serving", t.TempDir(), []string{}, first.Argv...)
	get(t, cfg, "key")
	for _, cmd := range []*exec.Cmd{revived, parent} {
		must(t, cmd.Process.Signal(syscall.SIGTERM))
		must(t, cmd.Wait())
	}
	if anyListens() {
		t.Error("a member outlived kkv dev")
	}
}
