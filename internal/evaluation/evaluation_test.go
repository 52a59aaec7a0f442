package evaluation

import (
	"encoding/xml"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
)

func mustRun(t *testing.T, cfg Config) Result {
	t.Helper()
	r, err := Run(cfg)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func small() Config {
	cfg := DefaultConfig()
	cfg.Maps, cfg.Users, cfg.Sample = 4, 200, 256
	return cfg
}

func TestPoliciesAgainstRandom(t *testing.T) {
	for _, c := range []struct {
		regions int
		reads   string
		paper   float64
	}{{16, Nearest, 0.93}, {32, Nearest, 0.94}, {16, Strong, 1.05}, {32, Strong, 1.09}} {
		cfg := DefaultConfig()
		cfg.Regions, cfg.Reads = c.regions, c.reads
		cfg.Sample = 512 // quick enough for the race detector
		r := mustRun(t, cfg)
		paper, optimal := r.Paper/r.Random, r.Optimal/r.Random
		t.Logf("%d regions, %s reads: paper %.3f, optimal %.3f", c.regions, c.reads, paper, optimal)
		if optimal > 0.83 || math.Abs(paper-c.paper) > 0.03 {
			t.Errorf("%d regions, %s reads: want paper within 0.03 of %v and optimal at most 0.83", c.regions, c.reads, c.paper)
		}
	}
}

func TestThreeRegionsLeaveNoChoice(t *testing.T) {
	for _, reads := range []string{Nearest, Strong} {
		cfg := small()
		cfg.Regions, cfg.Reads = 3, reads
		if r := mustRun(t, cfg); r.Random <= 0 || r.Paper != r.Random || r.Optimal != r.Random {
			t.Errorf("%s reads: got %+v, want three equal distances", reads, r)
		}
	}
}

func TestSkewWidensTheGain(t *testing.T) {
	cfg := small()
	even := mustRun(t, cfg)
	cfg.Skew = 0.75
	skewed := mustRun(t, cfg)
	if skewed.Paper > 0.7*even.Paper || skewed.Optimal > 0.7*even.Optimal {
		t.Errorf("even demand gives %+v, skewed %+v", even, skewed)
	}
}

func TestTheSeedAloneDecides(t *testing.T) {
	cfg := small()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	first := mustRun(t, cfg)
	runtime.GOMAXPROCS(3)
	if again := mustRun(t, cfg); again != first {
		t.Errorf("one worker gives %+v, three give %+v", first, again)
	}
	cfg.Seed++
	if mustRun(t, cfg) == first {
		t.Error("another seed gives the same result")
	}
}

func TestBadConfig(t *testing.T) {
	for want, spoil := range map[string]func(*Config){
		"regions is 2":    func(c *Config) { c.Regions = 2 },
		"drives is 0":     func(c *Config) { c.Drives = 0 },
		"users is -1":     func(c *Config) { c.Users = -1 },
		"maps is 10001":   func(c *Config) { c.Maps = maxMaps + 1 },
		"mean is NaN":     func(c *Config) { c.Mean = math.NaN() },
		"skew is 1.5":     func(c *Config) { c.Skew = 1.5 },
		"sample is -1":    func(c *Config) { c.Sample = -1 },
		`reads is "all"`:  func(c *Config) { c.Reads = "all" },
		"largest allowed": func(c *Config) { c.Regions, c.Drives = maxRegions, maxDrives },
		"no user":         func(c *Config) { c.Regions, c.Drives, c.Users, c.Maps, c.Mean = 3, 1, 1, 1, minMean },
	} {
		cfg := small()
		spoil(&cfg)
		if _, err := Run(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// The largest gap between the drawn and the true distribution function must be
// within the Kolmogorov-Smirnov bound for one chance in a thousand.
func TestPoisson(t *testing.T) {
	const draws = 100_000
	rng := rand.New(rand.NewPCG(1, 1))
	for _, mean := range []float64{0.2, 9.9, 10, 500, 20_000} {
		p, seen := newPoisson(mean), map[float64]float64{}
		for range draws {
			seen[p.draw(rng)]++
		}
		var gap float64
		for k := 0.0; k < 2*mean+20; k++ {
			logFactorial, _ := math.Lgamma(k + 1)
			gap += seen[k]/draws - math.Exp(k*math.Log(mean)-mean-logFactorial)
			if math.Abs(gap) > 1.95/math.Sqrt(draws) {
				t.Fatalf("mean %v: the distribution is off by %v at %v", mean, gap, k)
			}
		}
	}
}

func TestRandomBackupsAreUniform(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	seen := map[[2]int]int{}
	for range 12_000 {
		seen[[2]int(randomBackups(rng, 5, 3))]++
	}
	for pair, n := range seen {
		if pair[0] == pair[1] || pair[0] == 3 || pair[1] == 3 || n < 880 || n > 1120 {
			t.Errorf("drew %v %d times", pair, n)
		}
	}
}

func TestFigures(t *testing.T) {
	cfg := DefaultConfig()
	cfg.Maps, cfg.Sample = 1, 1024
	dir := filepath.Join(t.TempDir(), "img")
	if err := Figures(dir, cfg); err != nil {
		t.Fatal(err)
	}
	// Each figure includes the run of 1024 drives and 1000 users.
	for name, regions := range map[string]int{"drives-16": 16, "drives-32": 32, "users-16": 16, "users-32": 32, "skew": 16} {
		data, err := os.ReadFile(filepath.Join(dir, "placement-"+name+".svg"))
		if err != nil {
			t.Fatal(err)
		}
		var doc struct {
			Text []string `xml:"text"`
		}
		if err := xml.Unmarshal(data, &doc); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		cfg.Regions = regions
		for _, v := range mustRun(t, cfg).bars() {
			if !slices.Contains(doc.Text, fmt.Sprintf("%.0f", v)) {
				t.Errorf("%s has no label for %.0f among %q", name, v, doc.Text)
			}
		}
	}
	if err := Figures(filepath.Join(dir, "placement-skew.svg"), cfg); err == nil {
		t.Error("drawing into a file that is no directory succeeded")
	}
}
