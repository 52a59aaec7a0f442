package evaluation

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
)

// figure is a chart with one group of bars for each run.
type figure struct {
	name, title, axis string
	groups            []group
}

type group struct {
	label  string
	cfg    Config
	result Result
}

// Figures draws the paper's four figures, and one for skewed demand, as
// placement-*.svg in dir, which it creates if need be. The figures set their
// own regions, drives, users and skew; cfg supplies the rest.
func Figures(dir string, cfg Config) error {
	if err := cfg.Validate(); err != nil {
		return err
	}
	figures := plan(cfg)
	for _, f := range figures {
		for _, g := range f.groups {
			if err := g.cfg.Validate(); err != nil {
				return fmt.Errorf("figure %s: %w", f.name, err)
			}
		}
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return fmt.Errorf("create the directory for figures: %w", err)
	}
	done := map[Config]Result{} // the figures have some runs in common
	for _, f := range figures {
		if err := f.measure(done); err != nil {
			return fmt.Errorf("figure %s: %w", f.name, err)
		}
		if err := os.WriteFile(filepath.Join(dir, "placement-"+f.name+".svg"), f.svg(), 0o644); err != nil {
			return fmt.Errorf("write figure: %w", err)
		}
	}
	return nil
}

func (f figure) measure(done map[Config]Result) error {
	for i, g := range f.groups {
		if _, ok := done[g.cfg]; !ok {
			result, err := Run(g.cfg)
			if err != nil {
				return err
			}
			done[g.cfg] = result
		}
		f.groups[i].result = done[g.cfg]
	}
	return nil
}

// plan lists the figures and their runs.
func plan(base Config) []figure {
	run := func(label string, regions, drives, users int, skew float64) group {
		cfg := base
		cfg.Regions, cfg.Drives, cfg.Users, cfg.Skew = regions, drives, users, skew
		return group{label: label, cfg: cfg}
	}
	var figures []figure
	for _, regions := range []int{16, 32} {
		byDrives := figure{
			name:  fmt.Sprintf("drives-%d", regions),
			title: fmt.Sprintf("%d regions, 1000 users", regions),
			axis:  "Drives per region",
		}
		for _, drives := range []int{512, 1024, 2048} {
			byDrives.groups = append(byDrives.groups, run(strconv.Itoa(drives), regions, drives, 1000, 0))
		}
		byUsers := figure{
			name:  fmt.Sprintf("users-%d", regions),
			title: fmt.Sprintf("%d regions, 1024 drives per region", regions),
			axis:  "Users",
		}
		for _, users := range []int{500, 1000, 2000} {
			byUsers.groups = append(byUsers.groups, run(strconv.Itoa(users), regions, 1024, users, 0))
		}
		figures = append(figures, byDrives, byUsers)
	}
	skewed := figure{
		name:  "skew",
		title: "Skewed demand: 16 regions, 1024 drives per region, 1000 users",
		axis:  "Share of a drive's accesses given to one region",
	}
	for _, percent := range []int{0, 25, 50, 75, 100} {
		skewed.groups = append(skewed.groups, run(fmt.Sprintf("%d%%", percent), 16, 1024, 1000, float64(percent)/100))
	}
	return append(figures, skewed)
}
