package evaluation

import (
	"errors"
	"fmt"
)

// The kinds of read that a run can measure.
const (
	// Nearest reads travel to the nearest copy.
	Nearest = "nearest"
	// Strong reads wait for a quorum, so they travel to the second nearest.
	Strong = "strong"
)

// Limits on a Config.
const (
	minRegions = 3 // one for each copy
	maxRegions = 256
	maxDrives  = 1 << 20
	maxUsers   = 50_000 // a map keeps a distance for each user and region
	maxMaps    = 10_000
	minMean    = 0.001
	maxMean    = 1e6
	// maxSteps bounds a whole run, to the order of ten minutes on one core.
	maxSteps = 2e11
)

// defaultSample keeps a run of the paper's size to a second or two.
const defaultSample = 32

// Config describes a run.
type Config struct {
	Regions int
	Drives  int     // in each region
	Users   int     // in all
	Maps    int     // the number of random maps to average over
	Mean    float64 // of the Poisson count of one user's accesses to one drive
	Reads   string  // Nearest or Strong
	// Skew, from 0 to 1, is the share of each drive's accesses that is given to
	// the users of one region. The rest come from all users alike.
	Skew float64
	// Sample makes the run simulate one drive in Sample, rounded up, in each
	// region. A region's drives are independent and alike, so sampling adds
	// noise but no bias. 1 simulates every drive; 0 means the default.
	Sample int
	Seed   uint64
}

// DefaultConfig returns the paper's set-up for 16 regions, over 30 maps.
func DefaultConfig() Config {
	return Config{Regions: 16, Drives: 1024, Users: 1000, Maps: 30, Mean: 500, Reads: Nearest, Sample: defaultSample, Seed: 1}
}

// Validate reports the settings that are out of range.
func (c Config) Validate() error {
	err := errors.Join(
		within("regions", c.Regions, minRegions, maxRegions),
		within("drives", c.Drives, 1, maxDrives),
		within("users", c.Users, 1, maxUsers),
		within("maps", c.Maps, 1, maxMaps),
		within("mean", c.Mean, minMean, maxMean),
		within("skew", c.Skew, 0, 1),
		within("sample", c.Sample, 0, maxDrives),
	)
	if c.Reads != Nearest && c.Reads != Strong {
		err = errors.Join(err, fmt.Errorf("reads is %q: want %s or %s", c.Reads, Nearest, Strong))
	}
	if err == nil && c.steps() > maxSteps {
		return fmt.Errorf("the run is %.3g times the largest allowed: use fewer regions, drives, users or maps", c.steps()/maxSteps)
	}
	return err
}

func within[T int | float64](name string, v, low, high T) error {
	if v >= low && v <= high { // false for NaN
		return nil
	}
	return fmt.Errorf("%s is %v: want %v to %v", name, v, low, high)
}

// sampled returns the number of drives simulated in each region.
func (c Config) sampled() int {
	every := c.Sample
	if every == 0 {
		every = defaultSample
	}
	return (c.Drives + every - 1) / every
}

// steps estimates a run's work. Each drive weighs every pair of regions against
// every region's demand, and draws a count for each user.
func (c Config) steps() float64 {
	const stepsPerUser = 20
	r := float64(c.Regions)
	return float64(c.Maps) * r * float64(c.sampled()) * (r*r*r/2 + stepsPerUser*float64(c.Users))
}
