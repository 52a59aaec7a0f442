package main

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/evaluation"
)

func TestWrongUsage(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("bad.yaml", []byte("table: a\nserver: a:1\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for line, message := range map[string]string{
		"stauts":                         `unknown command "stauts" for "kkv"; did you mean status?`,
		"table craete x":                 "did you mean create?",
		"drive lsit":                     "did you mean list?",
		"help nothing":                   "unknown command",
		"completion csh":                 "unknown command",
		"scan --prefx a":                 "did you mean --prefix?",
		"put k -5":                       "put -- before",
		"get":                            "too few arguments; usage: kkv get KEY",
		"put a b c":                      `unexpected argument "c"`,
		"get k -o xml":                   `--output: "xml" is not one of text, json`,
		"get k --timeout 5":              "not a duration",
		"get k --timeout 0":              "--timeout must be more than 0",
		"scan --limit many":              "not a whole number",
		"get k":                          "run `kkv dev`",
		"get k --servers somewhere":      "HOST:PORT",
		"get zz --key-encoding hex":      "does not fit --key-encoding hex",
		"get k --config bad.yaml":        `bad.yaml:2: unknown key "server"; did you mean "servers"?`,
		"get k --config absent.yaml":     "absent.yaml: no such file",
		"jobs pause 7":                   "REGION/ID",
		"jobs limit a/7 fast":            "not a size",
		"range scrub":                    "either a KEY or --all",
		"range handover k":               "--to",
		"region evict a":                 "--heir",
		"region evict a --heir a":        "both evicted and the heir",
		"sim --regions 2":                "regions is 2",
		"get k --config \x1b[2Jbad.yaml": `\x1b[2Jbad.yaml`,
	} {
		shell{t: t}.fails(exitUsage, message, strings.Fields(line)...)
	}
	t.Setenv("KKV_CONSISTENCY", "eventual")
	shell{t: t}.fails(exitUsage, "KKV_CONSISTENCY", "get", "k")
}

func TestEveryCommandHasHelp(t *testing.T) {
	var visit func(cmd *cobra.Command)
	visit = func(cmd *cobra.Command) {
		path := strings.Fields(cmd.CommandPath())[1:]
		shell{t: t}.mentions("Examples:\n  kkv ", append(path, "--help")...)
		shell{t: t}.mentions(cmd.CommandPath(), append([]string{"help"}, path...)...)
		for _, child := range cmd.Commands() {
			visit(child)
		}
	}
	visit(newRootCommand())
	shell{t: t}.mentions("Read and write:")
	shell{t: t}.mentions("complete ", "completion", "bash")
	shell{t: t}.mentions("strong\nnearest\n", "__complete", "get", "--consistency", "")
}

func TestVersionCommand(t *testing.T) {
	version = "v1.2.3"
	defer func() { version = "" }()
	shell{t: t}.mentions("kkv v1.2.3 (go", "version")
	shell{t: t}.prints("kkv v1.2.3\n", "--version")
}

func TestSimCommand(t *testing.T) {
	sh := shell{t: t}.with("--regions", "8", "--maps", "2", "--drives", "64", "--users", "50", "--skew", "50%", "--seed", "7", "--reads", "strong")
	cfg := evaluation.DefaultConfig()
	cfg.Regions, cfg.Maps, cfg.Drives, cfg.Users, cfg.Skew, cfg.Seed, cfg.Reads = 8, 2, 64, 50, 0.5, 7, evaluation.Strong
	want, err := evaluation.Run(cfg)
	if got := jsonOf[evaluation.Result](sh, "sim"); err != nil || got != want {
		t.Errorf("got %+v, want %+v, %v", got, want, err)
	}
	dir := t.TempDir()
	sh.mentions("optimal", "sim", "--figures", dir, "--sample", "2048")
	if charts, _ := filepath.Glob(filepath.Join(dir, "*.svg")); len(charts) != 5 {
		t.Errorf("the charts are %q", charts)
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, errors.New("no space left") }

func TestFailedOutputFailsTheCommand(t *testing.T) {
	var stderr strings.Builder
	if code := run(t.Context(), []string{"version"}, nil, fullDisk{}, &stderr); code != exitFailed || !strings.Contains(stderr.String(), "no space left") {
		t.Errorf("exit %d: %s", code, stderr.String())
	}
}

// frozenServer returns an address that takes connections and never answers.
func frozenServer(t *testing.T) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener.Addr().String()
}

func TestTimeoutEndsTheWaitForAFrozenServer(t *testing.T) {
	sh := shell{t: t}.with("--servers", frozenServer(t), "--timeout", "100ms")
	for _, line := range []string{"get k", "put k v", "scan", "status", "table list", "jobs --watch", "range split k"} {
		sh.fails(exitFailed, "no answer within 100ms", strings.Fields(line)...)
	}
}

type endlessInput struct{}

func (endlessInput) Read(p []byte) (int, error) { return len(p), nil }

func TestPutStopsReadingItsInput(t *testing.T) {
	sh := shell{t: t}.with("--servers", frozenServer(t))
	sh.reading(endlessInput{}).fails(exitUsage, "larger than the limit of 1048576 bytes", "put", "k")

	silent, writer := io.Pipe()
	defer writer.Close()
	ctx, interrupt := context.WithCancel(t.Context())
	interrupt()
	if got := sh.reading(silent).runUntil(ctx, "put", "k"); got.code != exitFailed || !strings.Contains(got.stderr, "interrupted") {
		t.Errorf("got %+v", got)
	}
}
