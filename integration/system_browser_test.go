//go:build system

package integration

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/testutil"
)

const browserTimeout = time.Minute

// browser is one tab of a headless Chromium. It speaks the DevTools protocol over
// a pair of pipes, which needs no driver and opens no port.
type browser struct {
	t                *testing.T
	commands, events *os.File
	reader           *bufio.Reader
	session          string
	sent             int
	// complaints are the page's uncaught exceptions and breaches of its policy.
	complaints []string
}

type devtoolsMessage struct {
	ID             int
	Method         string
	Params, Result json.RawMessage
	Error          *struct{ Message string }
}

func findChromium(t *testing.T) string {
	t.Helper()
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	const missing = "no browser on PATH; install chromium"
	if os.Getenv("CI") != "" {
		t.Fatal(missing)
	}
	t.Skip(missing)
	return ""
}

func startBrowser(t *testing.T) *browser {
	t.Helper()
	path, home := findChromium(t), t.TempDir()
	cmd := exec.Command(path, "--headless", "--remote-debugging-pipe", "--user-data-dir="+home, "--disable-gpu", "--disable-dev-shm-usage",
		"--no-first-run", "--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync",
		"--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 { // it refuses to start as root otherwise
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	theirCommands, commands, err1 := os.Pipe()
	events, theirEvents, err2 := os.Pipe()
	log, err3 := os.Create(filepath.Join(home, "stderr"))
	cmd.ExtraFiles, cmd.Stderr, cmd.SysProcAttr = []*os.File{theirCommands, theirEvents}, log, &syscall.SysProcAttr{Setpgid: true}
	cmd.Env = append(os.Environ(), "XDG_CONFIG_HOME="+home)
	if err := errors.Join(err1, err2, err3, cmd.Start(), theirCommands.Close(), theirEvents.Close(), log.Close()); err != nil {
		t.Fatalf("start %s: %v", path, err)
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)
		_, _, _ = cmd.Wait(), commands.Close(), events.Close()
		if said, _ := os.ReadFile(log.Name()); t.Failed() {
			t.Logf("end of Chromium's log:\n%s", said[max(len(said)-1000, 0):])
		}
		testutil.Eventually(t, browserTimeout, "Chromium's children stop writing", func() error { return os.RemoveAll(home) })
	})
	b := &browser{t: t, commands: commands, events: events, reader: bufio.NewReader(events)}
	var tab struct{ TargetID, SessionID string }
	b.call(&tab, "Target.createTarget", `{"url": "about:blank"}`)
	b.call(&tab, "Target.attachToTarget", `{"targetId": %q, "flatten": true}`, tab.TargetID)
	b.session = tab.SessionID
	b.call(nil, "Runtime.enable", "{}")
	b.call(nil, "Log.enable", "{}")
	return b
}

// call sends a command whose parameters are formatted JSON, and decodes its result.
func (b *browser) call(result any, method, format string, args ...any) {
	b.t.Helper()
	if err := b.try(result, method, fmt.Sprintf(format, args...)); err != nil {
		b.t.Fatalf("%s: %v", method, err)
	}
}

func (b *browser) try(result any, method, params string) error {
	b.sent++
	deadline, session := time.Now().Add(browserTimeout), ""
	if b.session != "" {
		session = fmt.Sprintf(`"sessionId": %q, `, b.session)
	}
	_, _ = b.commands.SetDeadline(deadline), b.events.SetDeadline(deadline)
	if _, err := fmt.Fprintf(b.commands, "{%s\"id\": %d, \"method\": %q, \"params\": %s}\x00", session, b.sent, method, params); err != nil {
		return err
	}
	for {
		frame, err := b.reader.ReadBytes(0)
		if err != nil {
			return err
		}
		var m devtoolsMessage
		switch err := json.Unmarshal(frame[:len(frame)-1], &m); {
		case err != nil:
			return err
		case m.Method == "Runtime.exceptionThrown", m.Method == "Log.entryAdded" && !strings.Contains(string(m.Params), `"source":"network"`):
			b.complaints = append(b.complaints, string(m.Params))
		case m.ID != b.sent:
		case m.Error != nil:
			return errors.New(m.Error.Message)
		case result == nil:
			return nil
		default:
			return json.Unmarshal(m.Result, result)
		}
	}
}

// evaluate returns the value of a JavaScript expression, as text.
func (b *browser) evaluate(expression string) (string, error) {
	var reply struct {
		Result           struct{ Value, Description string }
		ExceptionDetails json.RawMessage
	}
	quoted, _ := json.Marshal("String(" + expression + ")")
	if err := b.try(&reply, "Runtime.evaluate", fmt.Sprintf(`{"expression": %s}`, quoted)); err != nil {
		return "", err
	}
	if reply.ExceptionDetails != nil {
		return "", errors.New(reply.Result.Description)
	}
	return reply.Result.Value, nil
}

func (b *browser) value(expression string) string {
	b.t.Helper()
	value, err := b.evaluate(expression)
	if err != nil {
		b.t.Fatalf("%s: %v", expression, err)
	}
	return value
}

// await waits for an expression's value to contain some text. Any white space counts as one space.
func (b *browser) await(expression, want string) {
	b.t.Helper()
	testutil.Eventually(b.t, browserTimeout, fmt.Sprintf("%s has %q", expression, want), func() error {
		got, err := b.evaluate(expression)
		if got = strings.Join(strings.Fields(got), " "); err == nil && !strings.Contains(got, want) {
			return fmt.Errorf("it is %q", got)
		}
		return err
	})
}

// sees waits for an element's visible text.
func (b *browser) sees(selector, want string) {
	b.t.Helper()
	b.await(fmt.Sprintf("document.querySelector(%q).innerText", selector), want)
}

func (b *browser) screen(width, height int, scheme string) {
	b.t.Helper()
	b.call(nil, "Emulation.setDeviceMetricsOverride", `{"width": %d, "height": %d, "deviceScaleFactor": 1, "mobile": false}`, width, height)
	b.call(nil, "Emulation.setScrollbarsHidden", `{"hidden": true}`)
	b.call(nil, "Emulation.setEmulatedMedia", `{"features": [{"name": "prefers-color-scheme", "value": %q}]}`, scheme)
}

// photograph saves a screenshot in the directory KKV_TEST_SCREENSHOTS, if that is set.
func (b *browser) photograph(name string) {
	b.t.Helper()
	if dir := os.Getenv("KKV_TEST_SCREENSHOTS"); dir != "" {
		var shot struct{ Data []byte }
		b.call(&shot, "Page.captureScreenshot", "{}")
		if err := os.WriteFile(filepath.Join(dir, name+".png"), shot.Data, 0o644); err != nil {
			b.t.Fatal(err)
		}
	}
}
