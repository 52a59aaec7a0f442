package integration

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/chaos"
	"github.com/kinetickv/kinetickv/internal/drill"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

// runDrill injects each of the kinds once. The logs outlive a test that fails.
func runDrill(t *testing.T, o drill.Options) *drill.Report {
	t.Helper()
	var story strings.Builder
	o.Binary, o.Out, o.MinFaults = testutil.Binary(t), &story, len(o.Kinds)
	t.Cleanup(func() { // so that a failure comes before its story
		if lines := strings.Split(strings.TrimSpace(story.String()), "\n"); testing.Verbose() {
			t.Log(story.String())
		} else if t.Failed() {
			t.Logf("the drill's last lines:\n%s", strings.Join(lines[max(len(lines)-3*maxExplained, 0):], "\n"))
		}
	})
	report, err := drill.Run(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func passDrill(t *testing.T, o drill.Options) *drill.Report {
	t.Helper()
	report := runDrill(t, o)
	if report.Verdict != drill.Passed {
		t.Fatalf("the drill %s, with its logs in %s:\n%s", report.Verdict, report.Dir, strings.Join(report.Violations, "\n"))
	}
	for _, kind := range o.Kinds {
		if !slices.ContainsFunc(report.Faults, func(f drill.Fault) bool { return f.Kind == kind }) {
			t.Errorf("no %s was injected", kind)
		}
	}
	if report.KeysChecked == 0 || report.RecordsCompared == 0 || report.ByVerb["put-if-version"].OK == 0 || report.ByVerb["scan"].OK == 0 {
		t.Errorf("the drill passed on too little: %+v", report)
	}
	return report
}

func TestChaosEveryFault(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	proxies := chaos.NewProxies()
	kinds := slices.DeleteFunc(chaos.Kinds(), func(k chaos.Kind) bool { return !proxies.Supports(k) })
	report := passDrill(t, drill.Options{Seed: 1, Kinds: kinds, Pace: time.Second, Network: proxies})
	for _, kind := range []fsm.Kind{fsm.Split, fsm.Recover, fsm.Purge} {
		if report.Jobs[kind].Done == 0 {
			t.Errorf("no %s job was done: %v", kind, report.Jobs)
		}
	}
}

func TestChaosOnStandardDrives(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	kinds := []chaos.Kind{chaos.KillLeader, chaos.CutRegion, chaos.WipeDrive, chaos.FlipValues}
	passDrill(t, drill.Options{Seed: 2, Kinds: kinds, Pace: time.Second, Standard: true})
}

// A delete behind the drill's back looks just like a lost write.
func TestChaosNoticesALostWrite(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	report := runDrill(t, drill.Options{Kinds: []chaos.Kind{}, Meddle: func(ctx context.Context, rig *chaos.Rig) error {
		ledger := testutil.Client(t, rig.Cluster, "").Table("ledger")
		for item, err := range ledger.Scan(ctx, client.ScanOptions{KeysOnly: true}) {
			if err != nil {
				return err
			} else if strings.HasSuffix(string(item.Key), "/entry-1") { // one that is never written again
				return ledger.Delete(ctx, item.Key)
			}
		}
		return errors.New("the ledger lacks entry-1")
	}})
	t.Cleanup(func() { _ = os.RemoveAll(report.Dir) })
	if report.Verdict != drill.Failed || len(report.Violations) != 1 || !strings.Contains(report.Violations[0], "an acknowledged write was lost") {
		t.Errorf("the drill %s, with the violations %q", report.Verdict, report.Violations)
	}
	if _, err := os.Stat(filepath.Join(report.Dir, "logs", "drill.log")); err != nil {
		t.Errorf("the logs were not kept: %v", err)
	}
}

func TestChaosDrillCleansUpWhenInterrupted(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	temp, page := t.TempDir(), filepath.Join(t.TempDir(), "drill.html")
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, testutil.Binary(t), "drill", "--duration", "1h", "--seed", "1", "--report", page, "-o", "json")
	var stdout strings.Builder
	cmd.Env, cmd.Stdout = []string{"TMPDIR=" + temp}, &stdout
	stderr, err := cmd.StderrPipe()
	if err := errors.Join(err, cmd.Start()); err != nil {
		t.Fatal(err)
	}
	// With this seed the first fault is a cut.
	for lines := bufio.NewScanner(stderr); lines.Scan() && !strings.Contains(lines.Text(), "cut-"); {
		t.Log(lines.Text())
	}
	var members []struct{ PID int }
	lists, _ := filepath.Glob(filepath.Join(temp, "*", "members.json"))
	for _, list := range lists {
		text, _ := os.ReadFile(list)
		_ = json.Unmarshal(text, &members)
	}
	if err := cmd.Process.Signal(os.Interrupt); err != nil || len(members) == 0 {
		t.Fatalf("interrupt a drill of %d members: %v", len(members), err)
	}
	rest, _ := io.ReadAll(stderr)
	if err := cmd.Wait(); cmd.ProcessState.ExitCode() != 1 {
		t.Errorf("the drill ended with %v: %s", err, rest)
	}
	var report drill.Report
	if err := json.Unmarshal([]byte(stdout.String()), &report); err != nil || report.Verdict != drill.Interrupted || len(report.Faults) == 0 {
		t.Errorf("the drill printed %s (%v)", stdout.String(), err)
	}
	if html, err := os.ReadFile(page); err != nil || !strings.Contains(string(html), "cut-") {
		t.Errorf("the page lacks the fault (%v)", err)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("the drill left %v behind", left)
	}
	for _, m := range members {
		if p, err := os.FindProcess(m.PID); err == nil && p.Signal(syscall.Signal(0)) == nil {
			t.Errorf("process %d still runs", m.PID)
		}
	}
}
