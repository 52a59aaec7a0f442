package config

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/spf13/cobra"
)

type settings struct {
	Region, Dir string
	Servers     []string
	Limit       int
	WaitAll     bool
	Timeout     Duration
}

// bind runs one command of a program that has two.
func bind(args ...string) (got settings, err error) {
	root := &cobra.Command{Use: "kkv", SilenceErrors: true, SilenceUsage: true}
	root.PersistentFlags().String(FileFlag, "", "")
	cmd := &cobra.Command{Use: "this", RunE: func(cmd *cobra.Command, _ []string) error { return Bind(cmd) }}
	cmd.Flags().StringVar(&got.Region, "region", "default", "")
	cmd.Flags().StringVar(&got.Dir, "dir", "", "")
	cmd.Flags().StringSliceVar(&got.Servers, "servers", nil, "")
	cmd.Flags().IntVar(&got.Limit, "limit", 0, "")
	cmd.Flags().BoolVar(&got.WaitAll, "wait-all", false, "")
	cmd.Flags().Var(&got.Timeout, "timeout", "")
	MarkPath(cmd.Flags(), "dir")
	other := &cobra.Command{Use: "other"}
	other.Flags().Int("drive-capacity", 0, "")
	root.AddCommand(cmd, other)
	root.SetArgs(append([]string{"this"}, args...))
	err = root.Execute()
	return got, err
}

func write(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "kkv.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func expect(t *testing.T, want settings, args ...string) {
	t.Helper()
	if got, err := bind(args...); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%q gave %+v, %v; want %+v", args, got, err, want)
	}
}

func expectFault(t *testing.T, err error, want string) {
	t.Helper()
	if _, ok := errors.AsType[*Error](err); !ok || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want an *Error with %q", err, want)
	}
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	expect(t, settings{Region: "default"})
	t.Setenv("KKV_CONFIG", write(t, "region: file\nservers: [f:1, f:2]\nwait-all: yes\ndrive-capacity: [ignored]\n"))
	t.Setenv("KKV_REGION", "")
	expect(t, settings{Region: "file", Servers: []string{"f:1", "f:2"}, WaitAll: true})

	t.Setenv("KKV_REGION", "variable")
	t.Setenv("KKV_SERVERS", "v:1,v:2")
	t.Setenv("KKV_WAIT_ALL", "false")
	expect(t, settings{Region: "variable", Servers: []string{"v:1", "v:2"}})
	expect(t, settings{Region: "flag", Servers: []string{"a:1"}, WaitAll: true}, "--region=flag", "--servers=a:1", "--wait-all")
	expect(t, settings{Region: "variable", Servers: []string{"v:1", "v:2"}, Limit: 3}, "--config", write(t, "limit: 3"))

	t.Setenv("KKV_LIMIT", "many")
	_, err := bind()
	expectFault(t, err, `KKV_LIMIT: "many" is not a whole number`)
}

func TestPathsInAFileAreRelativeToIt(t *testing.T) {
	path := write(t, "dir: data\nregion: data\n")
	expect(t, settings{Region: "data", Dir: filepath.Join(filepath.Dir(path), "data")}, "--config", path)
	expect(t, settings{Region: "data", Dir: "here"}, "--config", path, "--dir", "here")
	expect(t, settings{Region: "default", Dir: "/data"}, "--config", write(t, "dir: /data"))
	t.Setenv("HOME", "/home/user")
	expect(t, settings{Region: "default", Dir: "/home/user/data"}, "--config", write(t, "dir: ~/data"))
}

func wide(text string, bigEndian bool) string {
	var out []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		if bigEndian {
			out = append(out, byte(unit>>8), byte(unit))
		} else {
			out = append(out, byte(unit), byte(unit>>8))
		}
	}
	return string(out)
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	const text = "region: zürich\nservers:\n  - a:1\ntimeout: 2d\n"
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	want := settings{Region: "zürich", Servers: []string{"a:1"}, Timeout: Duration(48 * time.Hour)}
	for _, variant := range []string{
		text, crlf, "\uFEFF" + crlf, strings.ReplaceAll(text, "\n", "\r"), strings.ReplaceAll(text, "\n", "\n\n\t\n"),
		wide("\uFEFF"+crlf, false), wide("\uFEFF"+text, true), wide(text, false), wide(text, true),
		"---\n" + text + "---\n", text + "\x1a", text + "limit:\n",
	} {
		expect(t, want, "--config", write(t, variant))
	}
	for _, empty := range []string{"", "\n\n", "# nothing\n", "\uFEFF", "---\n", wide("\uFEFF", false)} {
		expect(t, settings{Region: "default"}, "--config", write(t, empty))
	}
}

func TestBadFiles(t *testing.T) {
	for text, want := range map[string]string{
		"limit: 1\nregoin: a\n":            `kkv.yaml:2: unknown key "regoin"; did you mean "region"?`,
		"drive_capacity: 1":                `:1: unknown key "drive_capacity"; did you mean "drive-capacity"?`,
		"\r\n\r\nzzz: 1":                   `:3: unknown key "zzz"`,
		"limit: 1\n\nlimit: 2":             `:3: duplicate key "limit", first given on line 1`,
		"limit: 1\n---\nregion: a":         ":2: a second YAML document",
		"config: other.yaml":               ":1: one configuration file cannot name another",
		"- region":                         ":1: the file must hold lines",
		"region: [a, b]":                   ":1: region: expected a single value",
		"servers: &a [*a]":                 ":1: servers: expected a single value",
		"\ntimeout: 10":                    `:2: timeout: "10" is not a duration`,
		"limit: 010":                       `:1: limit: "010" could be octal or decimal`,
		"limit: 1,500":                     "a comma is ambiguous",
		"timeout: 1M":                      "could be minutes or months",
		"wait-all: perhaps":                "neither true nor false",
		"servers:\n\t- a:1":                ":2: found character that cannot start any token (indent with spaces",
		"limit: 1\nregion: z\xfcrich":      ":2: this line is not valid Unicode",
		"limit: 1\nregion:\u00a0a":         ":2: this line has a no-break",
		"\x7fELF":                          ":1: this line holds the control character U+007F",
		strings.Repeat("[", 100_000):       "depth",
		strings.Repeat("#", maxFileSize+1): "larger than 4MiB",
	} {
		_, err := bind("--config", write(t, text))
		expectFault(t, err, want)
	}
	_, err := bind("--config", filepath.Join(t.TempDir(), "absent.yaml"))
	expectFault(t, err, "absent.yaml: no such file")
	_, err = bind("--config", t.TempDir())
	expectFault(t, err, "is a directory")
}
