package integration

import (
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/chaos"
	"github.com/kinetickv/kinetickv/internal/drill"
)

func TestChaosInModeEventual(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	report := runDrill(t, drill.Options{Mode: client.Eventual, Seed: 3, Kinds: []chaos.Kind{chaos.CutRegion, chaos.WipeDrive}, Pace: time.Second})
	if report.Verdict != drill.Passed {
		t.Fatalf("the drill %s, with its logs in %s:\n%s", report.Verdict, report.Dir, strings.Join(report.Violations, "\n"))
	}
	if report.Mode != client.Eventual || report.KeysChecked == 0 || report.RecordsCompared == 0 || report.ByVerb["put"].OK == 0 {
		t.Errorf("the drill passed on too little: %+v", report)
	}
}
