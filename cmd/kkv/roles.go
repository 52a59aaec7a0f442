package main

import (
	"log/slog"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/server"
)

// policyFlags steer the leaders' jobs. init, server and dev all take them.
type policyFlags struct {
	flags                 *pflag.FlagSet
	backup, placement     string
	splitAt               config.Percent
	deadAfter, scrubEvery config.Duration
	purgeAfter            config.Duration
	jobRate, scrubRate    config.Size
}

func addPolicyFlags(cmd *cobra.Command) *policyFlags {
	p := &policyFlags{flags: cmd.Flags()}
	choiceFlag(cmd, &p.backup, "backup", "", "deferred keeps one copy until its drive reaches --split-at", "immediate", "deferred")
	p.flags.Var(&p.splitAt, "split-at", "how full a drive gets before its range splits (default 80%)")
	p.flags.Var(&p.deadAfter, "dead-after", "how long a drive may be silent before it is replaced (default 10m; in dev 10s)")
	choiceFlag(cmd, &p.placement, "placement", "", "where backups go", "optimal", "paper")
	p.flags.Var(&p.scrubEvery, "scrub-every", "time between two scrubs of a range (default 7d; in dev 10m)")
	p.flags.Var(&p.purgeAfter, "purge-after", "how long tombstones are kept (default 1h; in dev 10s)")
	p.flags.Var(&p.jobRate, "job-rate", "bytes a second that each move may copy (default 0: no limit)")
	p.flags.Var(&p.scrubRate, "scrub-rate", "bytes a second that a scrub may read (default 32MiB)")
	p.backup, p.placement = "", "" // unless given, init and dev keep what the cluster has
	return p
}

func (p *policyFlags) policy() (server.Policy, error) {
	policy := server.Policy{
		Backup: p.backup, Placement: p.placement, SplitAt: float64(p.splitAt), JobRate: uint64(p.jobRate),
		DeadAfter: time.Duration(p.deadAfter), ScrubEvery: time.Duration(p.scrubEvery), ScrubRate: uint64(p.scrubRate),
		PurgeAfter: time.Duration(p.purgeAfter),
	}
	if err := policy.Check(); err != nil {
		return policy, usageError("%w", err)
	}
	return policy, refuseZero(p.flags, "split-at", "dead-after", "scrub-every", "scrub-rate", "purge-after")
}

// noJobRate reports whether the user asked for no limit, rather than said nothing.
func (p *policyFlags) noJobRate() bool { return p.flags.Changed("job-rate") && p.jobRate == 0 }

// refuseZero is for flags whose 0 would silently mean the default.
func refuseZero(flags *pflag.FlagSet, names ...string) error {
	for _, name := range names {
		if flags.Changed(name) && flags.Lookup(name).Value.String() == "0" {
			return usageError("--%s cannot be 0", name)
		}
	}
	return nil
}

// requireFlags is checked by the command itself, as a variable or a file may set them.
func requireFlags(flags *pflag.FlagSet, names ...string) error {
	for _, name := range names {
		if flags.Lookup(name).Value.String() == "" {
			return usageError("--%s is required, here or as %s or in the --config file", name, config.Variable(name))
		}
	}
	return nil
}

func addLogLevelFlag(cmd *cobra.Command, level *string) {
	choiceFlag(cmd, level, "log-level", "", "the least that is logged", "info", "debug", "warn", "error")
}

// roleLogger logs to standard error. Standard output is kept for the line that says
// that the role serves: kkv dev waits for it.
func roleLogger(cmd *cobra.Command, name string) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(name)) // the flag has checked it
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
}
