package fsm_test

import (
	"bytes"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/rangetable"
)

// midSplit is a state with something of everything, and commands that fit it.
func midSplit(t fataler) (*fsm.State, []fsm.Command) {
	c := newCluster(t, 3)
	id := c.start("a", fsm.Job{Kind: fsm.Split, SplitAt: "m", Plan: spares(regions...)})
	c.stepTo("a", id, fsm.Copy)
	s, row := c.states["a"], c.row("a", "")
	newer, ended, yes := row.Clone(), s.Releasing(), true
	newer.Epoch = newer.Epoch.Next(2)
	return s, []fsm.Command{
		{Advance: &fsm.Advance{Job: id, From: fsm.Copy}},
		{Abort: &fsm.Abort{Job: id, Why: "why"}},
		{Pace: &fsm.Pace{Job: id, Paused: &yes}},
		{Checkpoint: &fsm.Checkpoint{Job: id, Step: fsm.Copy}},
		{StartJob: s.Job(id)},
		{Borrowed: &fsm.Borrowed{Job: id, Target: s.Job(id).Plan[0]}},
		{SealRange: &fsm.SealRange{Job: id, Epoch: row.Epoch}},
		{Unseal: &fsm.Unseal{Job: id, Keys: []rangetable.Swept{{Key: []byte("k")}}}},
		{Install: &fsm.Install{Rows: []*rangetable.Row{newer}}},
		{Adopt: &fsm.Adopt{Rows: []*rangetable.Row{newer}}},
		{Amend: &fsm.Amend{Epoch: row.Epoch, Drives: row.Drives}},
		{Reserve: &fsm.Reserve{Loan: fsm.Loan{Region: "b", Job: 1}}},
		{Release: &ended},
		{Drain: &fsm.Drain{Name: "a1"}},
		{Enrol: &fsm.Enrol{Name: "a0", WWN: "other"}},
		{SetHealth: &fsm.SetHealth{ID: s.Drives[0].ID, Health: fsm.Wiped}},
		{MergeRegions: &fsm.MergeRegions{Regions: []fsm.Region{{Name: "a", ID: 1, Standing: fsm.Evicted, Heir: "b"}}}},
		{RaiseCatalogue: &fsm.RaiseCatalogue{Generation: 2}},
		{Count: &fsm.Count{Keep: 9, Accesses: []fsm.Access{{Key: "k", Demand: fsm.Demand{Region: "b", Strong: 3}}}}},
	}
}

// FuzzCommand wants every state that a command leads to to survive a snapshot, and
// the state that it was applied to to stay as it was.
func FuzzCommand(f *testing.F) {
	s, commands := midSplit(f)
	saved := encode(f, s)
	for _, cmd := range commands {
		data, err := rpc.Marshal(cmd)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var cmd fsm.Command
		if rpc.Unmarshal(data, &cmd) != nil {
			return
		}
		next, _ := s.Apply(cmd)
		if !bytes.Equal(encode(t, s), saved) {
			t.Fatal("the command changed the state that it was applied to")
		}
		restored, err := decode(encode(t, next))
		if err != nil || !bytes.Equal(encode(t, restored), encode(t, next)) {
			t.Fatalf("the state after it does not survive a snapshot: %v", err)
		}
	})
}

// FuzzSnapshot wants any snapshot that is accepted to be a state that takes commands.
func FuzzSnapshot(f *testing.F) {
	s, commands := midSplit(f)
	f.Add(encode(f, s))
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := decode(data)
		if err != nil {
			return
		}
		if _, err := decode(encode(t, s)); err != nil {
			t.Fatalf("it cannot be saved again: %v", err)
		}
		for _, cmd := range commands {
			if next, err := s.Apply(cmd); err != nil && next != s {
				t.Fatalf("a refused command changed the state: %v", err)
			}
		}
	})
}
