package integration

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
)

// maxExplained bounds the lines of each kind that follow a failure, so that they do
// not bury it, or the next one.
const maxExplained = 5

// explainFailure logs a failed test's running and latest jobs, and what is amiss.
func explainFailure(t testing.TB, c *dev.Cluster) {
	if !t.Failed() {
		return
	}
	jobs, _ := c.Jobs(context.Background())
	var lines, drives []string
	for _, job := range jobs.Jobs[:min(len(jobs.Jobs), maxExplained)] {
		lines = append(lines, brief(job))
	}
	status, err := c.Status(context.Background())
	if err != nil {
		status.Problems = []string{err.Error()}
	}
	for _, problem := range status.Problems[:min(len(status.Problems), maxExplained)] {
		lines = append(lines, fmt.Sprintf("problem: %.200s", problem))
	}
	for _, region := range status.Regions {
		for _, d := range region.Drives {
			if d.Health != fsm.Up.String() || (d.Use != fsm.Holding.String() && d.Use != fsm.Spare.String()) {
				drives = append(drives, fmt.Sprintf("%s (%s, %s)", d.Name, d.Health, d.Use))
			}
		}
	}
	t.Logf("drives that are down or changing: %s\n%s", cmp.Or(strings.Join(drives, ", "), "none"), strings.Join(lines, "\n"))
}

// brief describes a job in one line.
func brief(j api.JobInfo) string {
	return fmt.Sprintf("job %s/%d, %s of %s (%s): %s, %d bytes copied, limit %d; %s",
		j.Region, j.ID, j.Kind, j.Range, j.Reason, j.Step, j.Copied, j.RateLimit, cmp.Or(j.Waiting, j.Outcome))
}
