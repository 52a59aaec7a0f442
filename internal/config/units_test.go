package config

import (
	"testing"
	"time"

	"github.com/spf13/pflag"
)

// checkUnit also checks that what String prints reads back as the same value.
func checkUnit[T comparable, P interface {
	*T
	pflag.Value
}](t *testing.T, good map[string]T, bad ...string) {
	t.Helper()
	for text, want := range good {
		var got, again T
		if err := P(&got).Set(text); err != nil || got != want {
			t.Errorf("%q gave %v, %v; want %v", text, got, err, want)
		}
		if err := P(&again).Set(P(&got).String()); err != nil || again != got {
			t.Errorf("%q prints as %v, which gave %v, %v", text, got, again, err)
		}
	}
	for _, text := range bad {
		var got T
		if P(&got).Set(text) == nil {
			t.Errorf("%q was read as %v", text, got)
		}
	}
}

func TestSize(t *testing.T) {
	checkUnit(t, map[string]Size{
		"0": 0, "4097": 4097, "010": 10, "12 B": 12, "64MiB": 64 << 20, "64M": 64 << 20, "64Mi": 64 << 20, "64mb": 64e6,
		"1.5 GiB": 3 << 29, " 1\u00a0kB ": 1000, ".5k": 512, "20MiB/s": 20 << 20, "8191PiB": 8191 << 50, "4.35TB": 435e10,
	}, "", "MiB", "-1", "1.5", "1,5GiB", "100Mb/s", "1 0MiB", "64XB", "1e3", "NaN", "8192PiB", "99999999999999999999")
}

func TestPercent(t *testing.T) {
	checkUnit(t, map[string]Percent{"80%": 0.8, "80 %": 0.8, "0.8": 0.8, "7%": 0.07, "0": 0, "100%": 1, "1": 1},
		"", "%", "80", "101%", "-1%", "NaN", "0,8")
}

func TestDuration(t *testing.T) {
	const hour = Duration(time.Hour)
	checkUnit(t, map[string]Duration{
		"0": 0, "500ms": Duration(time.Second / 2), "1h30m": 3 * hour / 2, "1h 30m": 3 * hour / 2, "10m": hour / 6,
		"7d": 168 * hour, "7 days": 168 * hour, "1d12h": 36 * hour, "0.5d": 12 * hour,
		"2w": 336 * hour, "10 min": hour / 6, "1 hour 30 minutes": 3 * hour / 2, "12H": 12 * hour, "1500µs": Duration(1500 * time.Microsecond),
	}, "1M", "1 month", "1y", "1,5h", "1:30", "", "10", "d", "-1s", "-1d", "1d-1h", "1d5", "1 30s", "soon", "999999d")
}
