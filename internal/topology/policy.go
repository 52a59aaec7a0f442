package topology

import (
	"cmp"
	"maps"
	"time"

	"github.com/kinetickv/kinetickv/internal/config"
)

// Policy is a server.Policy as cluster.yaml records it.
type Policy struct {
	Backup     string        `yaml:"backup,omitempty"`
	SplitAt    float64       `yaml:"split-at,omitempty"`
	DeadAfter  time.Duration `yaml:"dead-after,omitempty"`
	Placement  string        `yaml:"placement,omitempty"`
	ScrubEvery time.Duration `yaml:"scrub-every,omitempty"`
	PurgeAfter time.Duration `yaml:"purge-after,omitempty"`
	JobRate    uint64        `yaml:"job-rate,omitempty"`
	ScrubRate  uint64        `yaml:"scrub-rate,omitempty"`

	VolatileCopies string `yaml:"volatile-copies,omitempty"`
}

// or fills in what p leaves unset.
func (p Policy) or(old Policy) Policy {
	return Policy{
		Backup: cmp.Or(p.Backup, old.Backup), SplitAt: cmp.Or(p.SplitAt, old.SplitAt),
		DeadAfter: cmp.Or(p.DeadAfter, old.DeadAfter), Placement: cmp.Or(p.Placement, old.Placement),
		ScrubEvery: cmp.Or(p.ScrubEvery, old.ScrubEvery), PurgeAfter: cmp.Or(p.PurgeAfter, old.PurgeAfter),
		JobRate: cmp.Or(p.JobRate, old.JobRate), ScrubRate: cmp.Or(p.ScrubRate, old.ScrubRate),
		VolatileCopies: cmp.Or(p.VolatileCopies, old.VolatileCopies),
	}
}

// Deferred reports whether ranges start with one copy.
func (p Policy) Deferred() bool { return p.Backup == "deferred" }

// Flags returns what is set, by the names of the server command's flags.
func (p Policy) Flags() map[string]string {
	flags, unset := p.spell(), Policy{}.spell()
	maps.DeleteFunc(flags, func(name, value string) bool { return value == unset[name] })
	return flags
}

func (p Policy) spell() map[string]string {
	return map[string]string{
		"backup": p.Backup, "split-at": config.Percent(p.SplitAt).String(),
		"dead-after": config.Duration(p.DeadAfter).String(), "placement": p.Placement, "scrub-every": config.Duration(p.ScrubEvery).String(),
		"purge-after": config.Duration(p.PurgeAfter).String(), "job-rate": config.Size(p.JobRate).String(), "scrub-rate": config.Size(p.ScrubRate).String(),
		"volatile-copies": p.VolatileCopies,
	}
}
