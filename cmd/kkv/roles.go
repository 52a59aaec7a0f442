package main

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/server"
)

// policyFlags steer the leaders' jobs. init, server and dev all take them.
type policyFlags struct {
	flags                 *pflag.FlagSet
	backup, placement     string
	volatileCopies        string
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
	choiceFlag(cmd, &p.volatileCopies, "volatile-copies", "", "how many of a range's copies may be on drives that are not durable", "minority", "any")
	p.backup, p.placement, p.volatileCopies = "", "", "" // unless given, init and dev keep what the cluster has
	return p
}

func (p *policyFlags) policy() (server.Policy, error) {
	policy := server.Policy{
		Backup: p.backup, Placement: p.placement, SplitAt: float64(p.splitAt), JobRate: uint64(p.jobRate),
		DeadAfter: time.Duration(p.deadAfter), ScrubEvery: time.Duration(p.scrubEvery), ScrubRate: uint64(p.scrubRate),
		PurgeAfter: time.Duration(p.purgeAfter), VolatileCopies: p.volatileCopies,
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

// roleFlags are what servers and drives have in common.
type roleFlags struct {
	latencyFile         string
	tls                 pki.Files
	insecure            bool
	http                string
	maxConnections      int
	logLevel, logFormat string
}

func (r *roleFlags) add(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&r.tls.CA, "tls-ca", "", "PEM `file` of the cluster's CA; with it, every port speaks only TLS")
	flags.StringVar(&r.tls.Cert, "tls-cert", "", "PEM `file` of this member's certificate, reloaded when it changes")
	flags.StringVar(&r.tls.Key, "tls-key", "", "PEM `file` of that certificate's key, which may be the same file")
	flags.BoolVar(&r.insecure, "insecure", false, "without --tls-ca: listen off loopback all the same")
	flags.StringVar(&r.http, "http", "", "`address` to bind for health checks and metrics, and a server's console (default: none)")
	flags.IntVar(&r.maxConnections, "max-connections", 0, "most connections to accept at once (default: the built-in limit)")
	flags.StringVar(&r.latencyFile, "latency-file", "", "the `file` of kkv dev --latency")
	flags.Lookup("latency-file").Hidden = true
	config.MarkPath(flags, "tls-ca", "tls-cert", "tls-key", "latency-file")
	r.logFormat = "text"
	choiceFlag(cmd, &r.logLevel, "log-level", "", "the least that is logged", "info", "debug", "warn", "error")
	choiceFlag(cmd, &r.logFormat, "log-format", "", "how log lines are written", "text", "json")
}

func (r *roleFlags) secure() bool { return r.tls.CA != "" }

func (r *roleFlags) check(flags *pflag.FlagSet) error {
	if r.http == topology.NoHTTP {
		r.http = ""
	}
	_, _, badHTTP := net.SplitHostPort(r.http)
	switch {
	case (r.tls.Cert == "") != (r.tls.Key == ""):
		return usageError("--tls-cert and --tls-key must be given together")
	case r.secure() && r.tls.Cert == "":
		return usageError("--tls-ca needs --tls-cert and --tls-key; kkv init and kkv cert issue write them")
	case r.secure() && r.insecure:
		return usageError("--insecure and --tls-ca contradict each other")
	case r.http != "" && badHTTP != nil:
		return usageError("--http %q is not host:port", r.http)
	case r.maxConnections < 0:
		return usageError("--max-connections cannot be negative")
	}
	return refuseZero(flags, "max-connections")
}

// logger logs to standard error. Standard output is kept for the line that says
// that the role serves: kkv dev waits for it.
func (r *roleFlags) logger(cmd *cobra.Command) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(r.logLevel)) // the flag has checked it
	options := &slog.HandlerOptions{Level: level}
	if r.logFormat == "json" {
		return slog.New(slog.NewJSONHandler(jsonLines{cmd.ErrOrStderr()}, options))
	}
	return slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), options))
}

// jsonLines escapes the control characters that slog's JSON would pass to a terminal.
// Each write is one record and its line end.
type jsonLines struct{ io.Writer }

func (w jsonLines) Write(line []byte) (int, error) {
	_, err := fmt.Fprintf(w.Writer, "%s\n", show.JSON(bytes.TrimSpace(line)))
	return len(line), err
}

// servingHTTP ends the line that says that the role serves.
func (r *roleFlags) servingHTTP() string {
	switch {
	case r.http == "":
		return ""
	case r.secure():
		return ", and on https://" + r.http
	}
	return ", and on http://" + r.http
}
