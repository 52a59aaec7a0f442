//go:build system && linux

package integration

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// workstationIP is the sandbox's own address, which routes between the hosts.
const workstationIP = "10.0.0.1"

// site is an operator's workstation, which is the sandbox, and hosts that it reaches by
// the stand-in for ssh in testdata/hosts. Each host has its own network, files and
// processes, and cannot see the workstation's folder.
type site struct {
	t          *testing.T
	dir, tools string
	hosts      []string
}

func newSite(t *testing.T, kkv string, hosts []string) *site {
	s := &site{t: t, dir: t.TempDir(), tools: t.TempDir(), hosts: hosts}
	standIns, err := filepath.Abs("testdata/hosts")
	if err = errors.Join(err, os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0),
		os.Symlink(kkv, filepath.Join(s.tools, "kkv")), os.Symlink(filepath.Join(standIns, "ssh"), filepath.Join(s.tools, "ssh"))); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", s.tools+":"+os.Getenv("PATH"))
	t.Setenv("HOSTS", s.tools)
	for i, ip := range hosts {
		if err := s.connect(i, ip, s.boot(standIns)); err != nil {
			t.Fatal(err)
		}
	}
	t.Cleanup(s.logFailure)
	return s
}

// boot returns the id of a new host's first process.
func (s *site) boot(standIns string) int {
	cmd := exec.Command(filepath.Join(standIns, "boot"), filepath.Join(standIns, "systemctl"), s.dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNS | syscall.CLONE_NEWNET | syscall.CLONE_NEWPID}
	cmd.Dir, cmd.Stderr = "/", os.Stderr
	power, inErr := cmd.StdinPipe()
	console, outErr := cmd.StdoutPipe()
	if err := errors.Join(inErr, outErr, cmd.Start()); err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() {
		if err := errors.Join(power.Close(), cmd.Wait()); err != nil {
			s.t.Errorf("stop a host: %v", err)
		}
	})
	if line, err := bufio.NewReader(console).ReadString('\n'); line != "up\n" {
		s.t.Fatalf("a host did not boot: %q, %v", line, err)
	}
	return cmd.Process.Pid
}

func (s *site) connect(i int, ip string, pid int) error {
	outside := fmt.Sprintf(`link add host%[1]d type veth peer name eth0 netns %[2]d
addr add %[3]s/32 dev host%[1]d
link set host%[1]d up
route add %[4]s/32 dev host%[1]d`, i, pid, workstationIP, ip)
	inside := fmt.Sprintf(`link set lo up
addr add %s/32 dev eth0
link set eth0 up
route add default via %s dev eth0 onlink`, ip, workstationIP)
	return errors.Join(os.WriteFile(filepath.Join(s.tools, ip), []byte(strconv.Itoa(pid)), 0o600),
		runTool(outside, "ip", "-batch", "-"), runTool(inside, "ssh", "root@"+ip, "ip -batch -"))
}

// run runs a script on the workstation, to its first failure.
func (s *site) run(script string) string {
	s.t.Helper()
	return output(s.t, s.dir, "bash", "-euo", "pipefail", "-c", script)
}

func (s *site) on(host, command string) string {
	s.t.Helper()
	return strings.TrimSpace(output(s.t, s.dir, "ssh", "-n", "root@"+host, command))
}

func (s *site) logFailure() {
	if !s.t.Failed() {
		return
	}
	for _, host := range s.hosts {
		logs, _ := exec.Command("ssh", "-n", "root@"+host, "tail -v -n 15 /run/units/*.log").CombinedOutput()
		s.t.Logf("%s:\n%s", host, logs)
	}
}
