package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/drill"
)

func TestDrillRefusesWrongUsage(t *testing.T) {
	sh, used := shell{t: t}, t.TempDir()
	if err := os.WriteFile(filepath.Join(used, "precious"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
	sh.fails(exitUsage, "--duration", "drill", "--duration", "0s")
	sh.fails(exitUsage, "--seed", "drill", "--seed", "many")
	sh.fails(exitUsage, "--mode", "drill", "--mode", "fast")
	sh.fails(exitUsage, "is not empty", "drill", "--dir", used)
	sh.fails(exitUsage, "--report", "drill", "--report", filepath.Join(used, "missing", "drill.html"))
	if left, _ := os.ReadDir(used); len(left) != 1 {
		t.Errorf("the directory now holds %v", left)
	}
}

func TestOnlyADrillThatPassedSucceeds(t *testing.T) {
	failed := verdict(&drill.Report{Verdict: drill.Failed, Violations: []string{"lost"}, Dir: "kept"})
	if failed == nil || !strings.Contains(failed.Error(), "kept") || verdict(&drill.Report{Verdict: drill.Interrupted}) == nil || verdict(&drill.Report{Verdict: drill.Passed}) != nil {
		t.Errorf("a failure is %v", failed)
	}
}
