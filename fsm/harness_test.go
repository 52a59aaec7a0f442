package fsm_test

import (
	"fmt"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

// cluster is three regions' states, with the calls between them made by hand.
type cluster struct {
	t      fataler
	states map[string]*fsm.State
}

var regions = []string{"a", "b", "c"}

// newCluster gives each region spare drives, and region a the whole routing space.
func newCluster(t fataler, drives int) *cluster {
	c := &cluster{t: t, states: map[string]*fsm.State{}}
	var all []fsm.Region
	for i, name := range regions {
		all = append(all, fsm.Region{Name: name, ID: uint16(i + 1)})
	}
	for _, name := range regions {
		c.states[name] = new(fsm.State)
		first := fsm.Init{Cluster: "test", Region: name, Regions: all}
		if name == "a" {
			first.Spans = []rangetable.Span{{}}
		}
		c.must(name, fsm.Command{Init: &first})
		for i := range drives {
			slot := fsm.Slot{Name: fmt.Sprint(name, i), Addr: fmt.Sprint(name, ":", i), Host: fmt.Sprint("host", i/2)}
			c.must(name, fsm.Command{AddDrive: &slot})
			c.must(name, fsm.Command{Enrol: &fsm.Enrol{Name: slot.Name, WWN: "wwn-" + slot.Name, Capacity: 100}})
		}
		c.tidy(name)
	}
	c.finish("a", c.start("a", fsm.Job{Kind: fsm.Place, Plan: spares(regions...)}))
	return c
}

func spares(in ...string) (plan []fsm.Target) {
	for _, region := range in {
		plan = append(plan, fsm.Target{Drive: rangetable.Drive{Region: region}})
	}
	return plan
}

func keeping(drives ...rangetable.Drive) (plan []fsm.Target) {
	for _, d := range drives {
		plan = append(plan, fsm.Target{Drive: d})
	}
	return plan
}

func (c *cluster) try(region string, cmd fsm.Command) (err error) {
	c.states[region], err = c.states[region].Apply(cmd)
	return err
}

func (c *cluster) must(region string, cmd fsm.Command) *fsm.State {
	c.t.Helper()
	if err := c.try(region, cmd); err != nil {
		c.t.Fatalf("region %s refused a command: %v", region, err)
	}
	return c.states[region]
}

func (c *cluster) row(region string, key rangetable.Key) *rangetable.Row {
	return c.states[region].Table.Lookup(rangetable.Position{Key: key})
}

func (c *cluster) tidy(region string) {
	for _, d := range c.states[region].Drives {
		c.must(region, fsm.Command{Tidied: &fsm.Tidied{ID: d.ID, Epoch: d.Epoch, Span: d.Span}})
	}
}

// sync passes one region's rows and ended jobs to all the others.
func (c *cluster) sync(from string) {
	for _, to := range regions {
		ended := c.states[from].Releasing()
		c.must(to, fsm.Command{Install: &fsm.Install{Rows: c.states[from].Table.Rows()}})
		c.must(to, fsm.Command{Release: &ended})
	}
}

func (c *cluster) start(owner string, job fsm.Job) fsm.JobID {
	c.t.Helper()
	if row := c.row(owner, job.SplitAt); row != nil {
		job.Span, job.Epoch = row.Span, row.Epoch
	}
	return c.must(owner, fsm.Command{StartJob: &job}).LastJob
}

// step borrows what the job lacks, advances it once, and lets its lenders know.
func (c *cluster) step(owner string, id fsm.JobID) error {
	job := c.states[owner].Job(id)
	for i, target := range job.Plan {
		if target.Drive.ID != 0 {
			continue
		}
		loan, lender := fsm.Loan{Region: owner, Job: id, Copy: i}, target.Drive.Region
		if err := c.try(lender, fsm.Command{Reserve: &fsm.Reserve{Loan: loan, Span: job.Span, After: c.states[owner].Clock}}); err != nil {
			return err
		}
		d := c.states[lender].Lent(loan)
		target = fsm.Target{Drive: c.states[lender].Ref(d), SeedEpoch: d.Epoch, SeededEpoch: d.Floor}
		c.must(owner, fsm.Command{Borrowed: &fsm.Borrowed{Job: id, Copy: i, Target: target}})
	}
	if job.Step == fsm.Copy || job.Step == fsm.Confirm {
		c.sync(owner) // a job ends only once its new drives are fenced
	}
	return c.try(owner, fsm.Command{Advance: &fsm.Advance{Job: id, From: job.Step}})
}

func (c *cluster) stepTo(owner string, id fsm.JobID, step fsm.Step) {
	c.t.Helper()
	for job := c.states[owner].Job(id); job != nil && job.Step != step; job = c.states[owner].Job(id) {
		if err := c.step(owner, id); err != nil {
			c.t.Fatalf("job %d at %s: %v", id, job.Step, err)
		}
	}
}

func (c *cluster) finish(owner string, id fsm.JobID) {
	c.t.Helper()
	c.stepTo(owner, id, fsm.Done)
	c.sync(owner)
}
