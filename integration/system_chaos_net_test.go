//go:build system && linux

package integration

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/kinetickv/kinetickv/internal/chaos"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

const sandboxVariable = "KKV_TEST_SANDBOXED"

// inSandbox reports whether the test runs in network and mount namespaces of its
// own. If not, it runs the test again in new ones, and the caller returns. Nothing
// leads out of them, and all that is made in them ends with them.
func inSandbox(t *testing.T, tools ...string) bool {
	t.Helper()
	if os.Getenv(sandboxVariable) == t.Name() {
		if err := errors.Join(syscall.Mount("tmpfs", "/run", "tmpfs", 0, ""), runTool("link set lo up", "ip", "-batch", "-")); err != nil {
			t.Fatal(err)
		}
		return true
	}
	missing := t.Skipf
	if os.Getenv("CI") != "" {
		missing = t.Fatalf
	}
	for _, tool := range append(tools, "ip") {
		if _, err := exec.LookPath(tool); err != nil {
			missing("this test needs Debian's iproute2 and nftables: %v", err)
		}
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run", "^"+t.Name()+"$", "-test.v", "-test.timeout", "8m")
	cmd.Env = append(os.Environ(), sandboxVariable+"="+t.Name(), "KKV_TEST_BINARY="+testutil.Binary(t))
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS}
	var out bytes.Buffer
	cmd.Stdout, cmd.Stderr = &out, &out
	if err := cmd.Start(); err != nil {
		missing("this test needs root, to make namespaces: %v", err)
	}
	if err := cmd.Wait(); err != nil {
		t.Errorf("in its namespaces the test ended with %v", err)
	}
	t.Log(out.String())
	return false
}

func runTool(input string, argv ...string) error {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Stdin = strings.NewReader(input + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w: %s", argv, err, out)
	}
	return nil
}

// namespaces is a chaos.Network that gives each host a network namespace. The
// sandbox routes between them, and nftables drops packets there.
type namespaces struct {
	mu      sync.Mutex
	numbers map[string]int
	made    map[string]bool
}

func newNamespaces(t *testing.T) *namespaces {
	if err := os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0); err != nil {
		t.Fatal(err)
	}
	return &namespaces{numbers: map[string]int{}, made: map[string]bool{}}
}

func (n *namespaces) number(host string) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.numbers[host] == 0 {
		n.numbers[host] = len(n.numbers) + 1
	}
	return n.numbers[host]
}

func (n *namespaces) ip(host string) string { return fmt.Sprintf("10.77.%d.2", n.number(host)) }

func (n *namespaces) Shape(o *dev.Options, _ func() map[int]string) { o.Host = n.ip }

// Supports leaves delay to the proxies, as not every kernel has netem.
func (n *namespaces) Supports(kind chaos.Kind) bool { return kind != chaos.Delay }

func (n *namespaces) Close() error { return nil }

func (n *namespaces) Attach(host dev.Member) ([]string, error) {
	i, argv := n.number(host.Name), append([]string{"ip", "netns", "exec", host.Name}, host.Argv...)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.made[host.Name] {
		return argv, nil
	}
	n.made[host.Name] = true
	outside := fmt.Sprintf(`netns add %[1]s
link add host%[2]d type veth peer name eth0 netns %[1]s
addr add 10.77.%[2]d.1/24 dev host%[2]d
link set host%[2]d up`, host.Name, i)
	inside := fmt.Sprintf(`link set lo up
addr add 10.77.%[1]d.2/24 dev eth0
link set eth0 up
route add 10.77.0.0/16 via 10.77.%[1]d.1`, i)
	return argv, errors.Join(runTool(outside, "ip", "-batch", "-"), runTool(inside, "ip", "-n", host.Name, "-batch", "-"))
}

func (n *namespaces) Apply(links []chaos.Link) error {
	set := func(hosts []string) string {
		ips := make([]string, len(hosts))
		for i, host := range hosts {
			ips[i] = n.ip(host)
		}
		return "{ " + strings.Join(ips, ", ") + " }"
	}
	script := []string{"add table ip chaos", "add chain ip chaos cuts { type filter hook forward priority 0; }", "flush chain ip chaos cuts"}
	for _, l := range links {
		script = append(script, fmt.Sprintf("add rule ip chaos cuts ip saddr %s ip daddr %s drop", set(l.From), set(l.To)))
	}
	return runTool(strings.Join(script, "\n"), "nft", "-f", "-")
}
