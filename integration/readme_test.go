package integration

import (
	"bufio"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/kinetickv/kinetickv/internal/testutil"
)

// fromGo starts the part of the getting-started page that "make test-install" runs.
const fromGo = "\n## From Go\n"

func readPage(t *testing.T, name string) string {
	text, err := os.ReadFile(filepath.Join("..", name))
	sure(t, err)
	return string(text)
}

// codeBlocks returns a page's blocks in one language, of which there must be some.
func codeBlocks(t *testing.T, page, language string) (blocks []string) {
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(page, -1) {
		blocks = append(blocks, match[1])
	}
	if len(blocks) == 0 {
		t.Fatalf("found no %s in the page %.30q", language, page)
	}
	return blocks
}

// The lines run one by one, in a folder that looks like a built clone. A comment of the form
// `prints "TEXT"` or `exits N` is checked.
func TestReadmeAndGettingStarted(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	dir := t.TempDir()
	sure(t, os.Mkdir(filepath.Join(dir, "bin"), 0o755))
	sure(t, os.Symlink(testutil.Binary(t), filepath.Join(dir, "bin", "kkv")))
	sure(t, os.CopyFS(filepath.Join(dir, "docs"), os.DirFS("../docs")))
	readme := readPage(t, "README.md")
	sure(t, os.WriteFile(filepath.Join(dir, "README.md"), []byte(readme), 0o644))
	guide, _, _ := strings.Cut(readPage(t, "docs/getting-started.md"), fromGo)

	started := map[string]bool{}
	for line := range strings.Lines(strings.Join(codeBlocks(t, readme+guide, "sh"), "")) {
		command, comment, _ := strings.Cut(line, "#")
		switch command = strings.TrimSpace(command); {
		case strings.HasPrefix(command, "make "): // CI runs these, and one of them is running us
			runLine(t, "..", "make --dry-run "+strings.TrimPrefix(command, "make "), "")
		case strings.HasSuffix(command, "&"):
			if !started[command] {
				startDev(t, dir, strings.TrimSuffix(command, "&"))
			}
			started[command] = true
		default:
			runLine(t, dir, command, comment)
		}
	}
}

var expectation = regexp.MustCompile(`prints "(.*)"|exits (\d)`)

func runLine(t *testing.T, dir, command, comment string) {
	t.Helper()
	var text string
	var code int
	if match := expectation.FindStringSubmatch(comment); match != nil {
		text = match[1]
		code, _ = strconv.Atoi(match[2])
	}
	cmd := exec.CommandContext(patientContext(t), "sh", "-c", command)
	cmd.Dir, cmd.Env = dir, append(userEnvironment(), "KKV_TIMEOUT=1m")
	if out, err := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != code || !strings.Contains(string(out), text) {
		t.Fatalf("%s: want exit code %d and %q, got %v:\n%s", command, code, text, err, out)
	}
}

// startDev runs a "kkv dev" command line, with one server a region, until the test ends.
func startDev(t *testing.T, dir, command string) {
	cmd := exec.Command("sh", "-c", "exec "+command)
	cmd.Dir, cmd.Env, cmd.Stderr = dir, append(userEnvironment(), "KKV_NODES=1"), t.Output()
	out, err := cmd.StdoutPipe()
	sure(t, errors.Join(err, cmd.Start()))
	t.Cleanup(func() {
		signalled := cmd.Process.Signal(syscall.SIGTERM)
		_, _ = io.Copy(io.Discard, out)
		sure(t, errors.Join(signalled, cmd.Wait()))
	})
	if line, err := bufio.NewReader(out).ReadString('\n'); !strings.HasPrefix(line, "ready") { // it gives up by itself
		t.Fatalf("%s printed %q: %v", command, line, err)
	}
}

// The example compiles and runs, so the README's lines do.
func TestReadmeShowsTheExample(t *testing.T) {
	example := readPage(t, "client/example_test.go")
	for line := range strings.Lines(strings.Join(codeBlocks(t, readPage(t, "README.md"), "go"), "")) {
		if !strings.Contains(example, line) {
			t.Errorf("client/example_test.go lacks the README's line %q", line)
		}
	}
}
