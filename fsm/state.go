// Package fsm is the state that one region's Raft group agrees on: rows, drives,
// jobs and access counters.
//
// It is pure. Apply returns a new State and leaves the old one as it was, so
// readers and snapshots need no locks, and a refused command changes nothing.
// Nothing reachable from a State may be modified. Every command but Count is
// safe to repeat, since a proposer does not always learn whether it committed.
package fsm

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Refusals of commands.
var (
	ErrInvalid = errors.New("invalid")
	// ErrStale means that the command was made for a state that has since changed.
	ErrStale   = errors.New("out of date")
	ErrNoSpare = errors.New("no spare drive")
	// ErrUnknownCommand means that the log was written by a later version.
	ErrUnknownCommand = errors.New("unknown command")
)

// State is a region's metadata. The zero State awaits Init.
type State struct {
	Cluster string `msgpack:"cluster"`
	Region  string `msgpack:"region"`
	// Clock is the highest epoch that this region has issued or heard of.
	Clock rangetable.Epoch `msgpack:"clock"`
	// Catalogue is the generation that this region's own rows carry.
	Catalogue uint64           `msgpack:"catalogue"`
	Needs     rangetable.Needs `msgpack:"needs,omitempty"` // of that generation
	Regions   []Region         `msgpack:"regions"`         // by name
	Slots     []Slot           `msgpack:"slots"`           // by name
	Drives    []*Drive         `msgpack:"drives"`          // by id
	// Unplaced is what remains of the region's first share until it has drives.
	Unplaced []rangetable.Span `msgpack:"unplaced"`
	// Ranges has notes on the rows that this region owns, by their start.
	Ranges  map[rangetable.Key]*Range `msgpack:"-"`
	Jobs    []*Job                    `msgpack:"jobs"`    // by id
	History []*Job                    `msgpack:"history"` // the last to end, oldest first
	LastJob JobID                     `msgpack:"last_job"`
	// Credentials are the whole cluster's, by id. See AllCredentials.
	Credentials []Credential `msgpack:"credentials,omitempty"`
	// Recovery is set from a restore until every span and drive is accounted for.
	Recovery *Recovery `msgpack:"recovery,omitempty"`
	// Table has the rows that involve this region.
	Table rangetable.Table `msgpack:"-"`
}

// Command is one change. Exactly one field is set.
type Command struct {
	Init         *Init             `msgpack:"init,omitempty"`
	MergeRegions *MergeRegions     `msgpack:"merge_regions,omitempty"`
	Credentials  *MergeCredentials `msgpack:"credentials,omitempty"`

	AddDrive  *Slot      `msgpack:"add_drive,omitempty"`
	Enrol     *Enrol     `msgpack:"enrol,omitempty"`
	SetHealth *SetHealth `msgpack:"set_health,omitempty"`
	Tidied    *Tidied    `msgpack:"tidied,omitempty"`
	Drain     *Drain     `msgpack:"drain,omitempty"`
	Reserve   *Reserve   `msgpack:"reserve,omitempty"`
	Release   *Release   `msgpack:"release,omitempty"`

	Install        *Install        `msgpack:"install,omitempty"`
	Amend          *Amend          `msgpack:"amend,omitempty"`
	Adopt          *Adopt          `msgpack:"adopt,omitempty"`
	RaiseCatalogue *RaiseCatalogue `msgpack:"raise_catalogue,omitempty"`
	RetireTail     *RetireTail     `msgpack:"retire_tail,omitempty"`
	Doubt          *Doubt          `msgpack:"doubt,omitempty"`
	Count          *Count          `msgpack:"count,omitempty"`

	StartJob   *Job        `msgpack:"start_job,omitempty"`
	Borrowed   *Borrowed   `msgpack:"borrowed,omitempty"`
	Checkpoint *Checkpoint `msgpack:"checkpoint,omitempty"`
	Advance    *Advance    `msgpack:"advance,omitempty"`
	SealRange  *SealRange  `msgpack:"seal_range,omitempty"`
	Unseal     *Unseal     `msgpack:"unseal,omitempty"`
	Abort      *Abort      `msgpack:"abort,omitempty"`
	Pace       *Pace       `msgpack:"pace,omitempty"`

	Settle *Settle `msgpack:"settle,omitempty"`
	Forgo  *Forgo  `msgpack:"forgo,omitempty"`
}

// Apply returns the state after c, or s itself with the reason for refusing c.
func (s *State) Apply(c Command) (*State, error) {
	if s.Cluster == "" && c.Init == nil && c != (Command{}) {
		return s, fmt.Errorf("%w: the region is not initialised", ErrStale)
	}
	next := s.clone()
	if err := next.dispatch(c); err != nil {
		return s, err
	}
	return next, nil
}

// clone copies the containers. Their elements stay shared, and are replaced
// rather than changed.
func (s *State) clone() *State {
	next := *s
	next.Regions, next.Slots, next.Drives = slices.Clone(s.Regions), slices.Clone(s.Slots), slices.Clone(s.Drives)
	next.Unplaced, next.Jobs, next.History = slices.Clone(s.Unplaced), slices.Clone(s.Jobs), slices.Clone(s.History)
	next.Table = s.Table.Clone()
	if next.Ranges = maps.Clone(s.Ranges); next.Ranges == nil {
		next.Ranges = map[rangetable.Key]*Range{}
	}
	return &next
}

func (s *State) dispatch(c Command) error {
	switch {
	case c.Init != nil:
		return s.init(c.Init)
	case c.MergeRegions != nil:
		return s.mergeRegions(c.MergeRegions.Regions)
	case c.Credentials != nil:
		return s.mergeCredentials(c.Credentials.Credentials)
	case c.AddDrive != nil:
		return s.addDrive(*c.AddDrive)
	case c.Enrol != nil:
		return s.enrol(c.Enrol)
	case c.SetHealth != nil:
		return s.setHealth(c.SetHealth)
	case c.Tidied != nil:
		return s.tidied(c.Tidied)
	case c.Drain != nil:
		return s.drain(c.Drain)
	case c.Reserve != nil:
		return s.reserve(c.Reserve)
	case c.Release != nil:
		return s.release(c.Release)
	case c.Install != nil:
		return s.install(c.Install)
	case c.Amend != nil:
		return s.amend(c.Amend)
	case c.Adopt != nil:
		return s.adopt(c.Adopt)
	case c.RaiseCatalogue != nil:
		return s.raiseCatalogue(c.RaiseCatalogue)
	case c.RetireTail != nil:
		return s.retireTail(c.RetireTail)
	case c.Doubt != nil:
		return s.doubt(c.Doubt)
	case c.Count != nil:
		return s.count(c.Count)
	case c.StartJob != nil:
		return s.startJob(c.StartJob)
	case c.Borrowed != nil:
		return s.borrowed(c.Borrowed)
	case c.Checkpoint != nil:
		return s.checkpoint(c.Checkpoint)
	case c.Advance != nil:
		return s.advance(c.Advance)
	case c.SealRange != nil:
		return s.seal(c.SealRange)
	case c.Unseal != nil:
		return s.unseal(c.Unseal)
	case c.Abort != nil:
		return s.abort(c.Abort)
	case c.Pace != nil:
		return s.pace(c.Pace)
	case c.Settle != nil:
		return s.settle(c.Settle)
	case c.Forgo != nil:
		return s.forgo(c.Forgo)
	}
	return ErrUnknownCommand
}

// issue returns an epoch above all that this region knows of.
func (s *State) issue() rangetable.Epoch {
	self, _ := s.FindRegion(s.Region)
	s.Clock = s.Clock.Next(self.ID)
	return s.Clock
}

// Init makes an empty state a region of a cluster.
type Init struct {
	Cluster string            `msgpack:"cluster"`
	Region  string            `msgpack:"region"`
	Regions []Region          `msgpack:"regions"`
	Slots   []Slot            `msgpack:"slots"`
	Spans   []rangetable.Span `msgpack:"spans"` // the ranges that it starts with
}

func (s *State) init(c *Init) error {
	if s.Cluster != "" {
		return fmt.Errorf("%w: already region %s of cluster %s", ErrStale, s.Region, s.Cluster)
	}
	s.Cluster, s.Region, s.Unplaced = c.Cluster, c.Region, slices.Clone(c.Spans)
	if err := s.mergeRegions(c.Regions); err != nil {
		return err
	}
	if _, ok := s.FindRegion(c.Region); !ok || c.Cluster == "" || slices.ContainsFunc(c.Spans, rangetable.Span.Empty) {
		return fmt.Errorf("%w: region %q of cluster %q", ErrInvalid, c.Region, c.Cluster)
	}
	for _, slot := range c.Slots {
		if err := s.addDrive(slot); err != nil {
			return err
		}
	}
	return nil
}
