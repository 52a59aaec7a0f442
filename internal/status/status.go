// Package status puts the regions' own accounts together into one of the cluster.
package status

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/rangetable"
)

// surveyTimeout is how long a frozen region can hold up a status.
const surveyTimeout = 2 * time.Second

// Census is what the regions' leaders said when asked together.
type Census struct {
	regions  []fsm.Region
	surveys  map[string]api.Survey
	failures map[string]error
}

// Take asks every region that has not been evicted.
func Take(ctx context.Context, caller *api.Caller, regions []fsm.Region) Census {
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	surveys, failures := askAll(regions, func(region string) (api.Survey, error) {
		return api.Ask(ctx, caller, region, api.PeerSurvey, api.Header{})
	})
	return Census{regions: regions, surveys: surveys, failures: failures}
}

// View returns the state of every drive in the regions that answered.
func (c Census) View() jobs.View {
	view := jobs.View{}
	for name, survey := range c.surveys {
		view[name] = jobs.NewRegionView(survey.Report)
	}
	return view
}

func (c Census) table() *rangetable.Table {
	var rows []*rangetable.Row
	for _, survey := range c.surveys {
		rows = append(rows, survey.Rows...)
	}
	return jobs.Highest(rows)
}

// Ranges returns the newest row that any region has for each range.
func (c Census) Ranges() api.RangesResult {
	view, result := c.View(), api.RangesResult{Ranges: []api.RangeInfo{}}
	for _, row := range c.table().Rows() {
		info := api.RangeInfo{Row: row}
		info.Used, info.Capacity = view.Usage(row)
		for _, ref := range row.Drives {
			// A drive that was never fenced for any row cannot serve yet.
			if report, _ := view.Report(ref); view.Current(row, ref) && report.Holding && report.Epoch > rangetable.Epoch(ref.ID) {
				info.Copies++
			}
		}
		result.Ranges = append(result.Ranges, info)
	}
	return result
}

// Jobs returns the running jobs, oldest first, and then those that ended, newest first.
func (c Census) Jobs() api.JobsResult {
	result := api.JobsResult{Jobs: []api.JobInfo{}, Unreachable: []string{}}
	for _, region := range c.regions {
		result.Jobs = append(result.Jobs, c.surveys[region.Name].Jobs...)
		if c.failures[region.Name] != nil && !region.Gone() {
			result.Unreachable = append(result.Unreachable, region.Name)
		}
	}
	slices.SortStableFunc(result.Jobs, func(a, b api.JobInfo) int {
		if a.Ended == 0 || b.Ended == 0 {
			return cmp.Or(cmp.Compare(a.Ended, b.Ended), cmp.Compare(a.Started, b.Started))
		}
		return cmp.Or(cmp.Compare(b.Ended, a.Ended), cmp.Compare(b.ID, a.ID))
	})
	return result
}

// Status sums the cluster up. servers gives gossip's word on a region without a leader.
func (c Census) Status(cluster string, servers func(region fsm.Region) []api.ServerInfo) api.StatusResult {
	result := api.StatusResult{Cluster: cluster, Leaders: map[string]string{}, Problems: []string{}, Warnings: []string{}}
	c.countRanges(&result)
	active := 0
	for _, region := range c.regions {
		survey, answered := c.surveys[region.Name]
		info := survey.Info
		if answered {
			result.Leaders[region.Name] = survey.Leader
		} else {
			info.Servers, info.Drives = servers(region), []api.DriveInfo{}
		}
		if !answered && !region.Gone() {
			result.Problems = append(result.Problems, fmt.Sprintf("region %s has no leader that answers; if most of its servers are gone for good see `kkv server rebuild`, and if all of it is, `kkv region evict`: %v", region.Name, c.failures[region.Name]))
		}
		if region.Standing == fsm.Active {
			active++
		}
		info.Name, info.Latitude, info.Longitude, info.Standing = region.Name, region.Latitude, region.Longitude, region.Standing.String()
		result.Regions = append(result.Regions, info)
		result.Problems, result.Warnings = appendNew(result.Problems, survey.Problems), appendNew(result.Warnings, survey.Warnings)
	}
	if active < jobs.Copies {
		result.Warnings = append(result.Warnings, "with fewer than three regions, losing one stops the ranges that have two copies there")
	}
	for _, job := range c.Jobs().Jobs {
		if job.Ended == 0 {
			result.Jobs++
		}
	}
	result.Healthy = len(result.Problems) == 0
	return result
}

func (c Census) countRanges(result *api.StatusResult) {
	view, unplanned := c.View(), 0
	for _, info := range c.Ranges().Ranges {
		result.Ranges++
		if info.Copies < jobs.Copies {
			result.UnderReplicated++
		}
		if info.Copies < jobs.Copies && (info.Copies < len(info.Row.Drives) || !c.surveys[info.Row.Owner].Deferred) {
			unplanned++
		}
		if !view.Majority(info.Row.Drives) {
			result.Unavailable++
		}
	}
	if gaps := jobs.Gaps(c.table()); len(gaps) > 0 {
		result.Problems = append(result.Problems, fmt.Sprintf("no region that answers has a row for %v", gaps[0]))
	}
	if result.Unavailable > 0 {
		result.Problems = append(result.Problems, fmt.Sprintf("%d of %d ranges have no majority of drives known to be up", result.Unavailable, result.Ranges))
	}
	if unplanned > 0 {
		result.Problems = append(result.Problems, fmt.Sprintf("%d of %d ranges have fewer than three current copies; see `kkv range list` and `kkv jobs`", unplanned, result.Ranges))
	}
}

func appendNew(lines, more []string) []string {
	for _, line := range more {
		if !slices.Contains(lines, line) {
			lines = append(lines, line)
		}
	}
	return lines
}
