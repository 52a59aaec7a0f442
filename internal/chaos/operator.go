package chaos

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/verify"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	callTimeout = 5 * time.Second
	pollEvery   = 250 * time.Millisecond
	// maxLag is how many entries a server may lack and still count as caught up.
	maxLag = 8
)

// Ask calls a method that is safe to repeat, as an operator would. Without a region
// it tries each.
func Ask[A, R any, P api.Headed[A]](ctx context.Context, r *Rig, region string, method api.Method[A, R], args A) (result R, err error) {
	regions := r.Regions
	if region != "" {
		regions = []string{region}
	}
	for _, region := range regions {
		call, cancel := context.WithTimeout(ctx, callTimeout)
		result, err = api.Ask[A, R, P](call, r.caller, region, method, args)
		if cancel(); err == nil {
			break
		}
	}
	return result, err
}

// Tell gives a region an order, at most once.
func Tell[A, R any, P api.Headed[A]](ctx context.Context, r *Rig, region string, method api.Method[A, R], args A) (R, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	return api.Tell[A, R, P](ctx, r.caller, region, method, args)
}

// Await polls until check returns nil. If ctx ends first, it returns the last obstacle.
func Await(ctx context.Context, check func() error) error {
	obstacle := check()
	for obstacle != nil && Sleep(ctx, pollEvery) {
		if err := check(); err == nil || ctx.Err() == nil {
			obstacle = err
		}
	}
	return obstacle
}

// Rows returns the rows that the regions which answer know, in key order.
func (r *Rig) Rows(ctx context.Context) ([]*rangetable.Row, error) {
	result, err := Ask(ctx, r, "", api.Ranges, api.Header{})
	var rows []*rangetable.Row
	for _, info := range result.Ranges {
		rows = append(rows, info.Row)
	}
	if err == nil && len(rows) == 0 {
		err = errors.New("no region lists a range")
	}
	return rows, err
}

// Healthy says what keeps the cluster from having all its copies and voters.
func (r *Rig) Healthy(ctx context.Context) error {
	status, err := Ask(ctx, r, "", api.Status, api.Header{})
	if err != nil {
		return err
	}
	problems := status.Problems
	for _, region := range status.Regions {
		for _, s := range region.Servers {
			if !s.Alive || (s.Role != "leader" && s.Role != "voter") || s.Behind > maxLag {
				problems = append(problems, fmt.Sprintf("server %s is not a voter that keeps up (role %s, alive %t, %d behind)", s.Name, s.Role, s.Alive, s.Behind))
			}
		}
	}
	if len(problems) > 0 {
		return errors.New(strings.Join(problems, "; "))
	}
	return nil
}

// Scrub returns once every key of a span has been scrubbed by a job that it ordered.
func (r *Rig) Scrub(ctx context.Context, span rangetable.Span) error {
	for at := span.Start; ; {
		var row *rangetable.Row
		if err := Await(ctx, func() (err error) {
			row, err = r.scrubAt(ctx, at)
			return err
		}); err != nil {
			return fmt.Errorf("scrub the range at %+q: %w", at, err)
		}
		if at = row.Span.End; at == "" || !span.Contains(at) {
			return nil
		}
	}
}

func (r *Rig) scrubAt(ctx context.Context, at rangetable.Key) (*rangetable.Row, error) {
	rows, err := r.Rows(ctx)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(rows, func(row *rangetable.Row) bool { return row.Span.Contains(at) })
	if i < 0 {
		return nil, errors.New("no region has its row")
	}
	plan, err := Tell(ctx, r, rows[i].Owner, api.RangeScrub, api.RangeArgs{KeyArgs: api.KeyArgs{Key: at}})
	if err != nil {
		return nil, err
	}
	job, err := r.AwaitJob(ctx, plan)
	switch {
	case err != nil:
		return nil, err
	case job.Step != fsm.Done:
		return nil, fmt.Errorf("job %s/%d ended: %s", job.Region, job.ID, job.Outcome)
	case job.Range != rows[i].Span:
		return nil, errors.New("the range was split meanwhile")
	}
	return rows[i], nil
}

// AwaitJob waits for the end of the job that an order started.
func (r *Rig) AwaitJob(ctx context.Context, plan api.Plan) (job api.JobInfo, err error) {
	err = Await(ctx, func() error {
		result, err := Ask(ctx, r, plan.Region, api.Jobs, api.Header{})
		if err != nil {
			return err
		}
		i := slices.IndexFunc(result.Jobs, func(j api.JobInfo) bool { return j.Region == plan.Region && j.ID == plan.Job })
		if i < 0 {
			return fmt.Errorf("job %s/%d is not listed", plan.Region, plan.Job)
		}
		if job = result.Jobs[i]; job.Ended == 0 {
			return fmt.Errorf("job %s/%d (%s) is at step %s: %s", job.Region, job.ID, job.Kind, job.Step, job.Waiting)
		}
		return nil
	})
	return job, err
}

// Compare reads every copy on the drives. Its findings count only if no job ran.
func (r *Rig) Compare(ctx context.Context) (verify.Report, error) {
	return verify.Cluster(ctx, r.secret, r.caller, r.Regions[0])
}
