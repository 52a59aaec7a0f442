package main

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/drill"
)

// maxRandomSeed keeps a seed that nobody chose easy to type again.
const maxRandomSeed = 1_000_000

type drillCommand struct {
	printer
	opts     drill.Options
	duration config.Duration
	mode     string
	report   string
	agent    bool
}

func newDrillCommand() *cobra.Command {
	d := &drillCommand{duration: config.Duration(2 * time.Minute), mode: string(client.Quorum)}
	cmd := &cobra.Command{
		Use:   "drill",
		Short: "Inject faults into a throwaway cluster, and check that nothing is lost",
		Long: `Start a throwaway cluster of three regions on this machine, and keep clients at work
while its servers, drives and regions are killed, frozen, cut off, filled, wiped and
corrupted. Every key's history must be linearizable, no acknowledged write may be lost,
and in the end all copies must agree. It touches no other cluster.

In the modes primary and eventual, reads must return only values that were written, the
copies must come to agree by themselves, and an acknowledged write may be lost only with
a wiped, damaged or dead drive that alone held it.

It exits with 1 at a violation, and then keeps the logs.`,
		Example: `  kkv drill
  kkv drill --mode eventual
  kkv drill --duration 30m --seed 7 --report drill.html`,
		Args: arguments(0, 0),
		RunE: d.run,
	}
	flags := cmd.Flags()
	flags.Var(&d.duration, "duration", "for how long faults are injected")
	flags.Uint64Var(&d.opts.Seed, "seed", 0, "`number` that fixes the schedule of faults (default: a random one)")
	flags.StringVar(&d.opts.Dir, "dir", "", "new or empty `directory` for the cluster, which is kept (default: a temporary one)")
	flags.StringVar(&d.report, "report", "", "HTML `file` to write a timeline to")
	flags.BoolVar(&d.opts.Standard, "standard", false, "run the drives without extensions")
	choiceFlag(cmd, &d.mode, "mode", "", "the tables' replication mode",
		string(client.Quorum), string(client.Chain), string(client.Primary), string(client.Eventual))
	flags.BoolVar(&d.agent, drill.AgentFlag, false, "run a drill's clients in one region")
	flags.Lookup(drill.AgentFlag).Hidden = true
	config.MarkPath(flags, "dir", "report")
	d.addFlag(cmd)
	return cmd
}

func (d *drillCommand) run(cmd *cobra.Command, _ []string) (err error) {
	if d.agent {
		return drill.ServeAgent(cmd.Context(), cmd.InOrStdin(), cmd.OutOrStdout())
	}
	if d.opts.Duration = time.Duration(d.duration); d.opts.Duration <= 0 {
		return usageError("--duration must be more than 0")
	}
	if d.opts.Mode = client.Mode(d.mode); !cmd.Flags().Changed("seed") {
		d.opts.Seed = rand.Uint64N(maxRandomSeed)
	}
	if d.opts.Binary, err = os.Executable(); err != nil {
		return err
	}
	if err := d.checkReportPath(); err != nil {
		return usageError("--report: %w", err)
	}
	d.attach(cmd.OutOrStdout())
	if d.opts.Out = cmd.OutOrStdout(); d.wantsJSON() {
		d.opts.Out = cmd.ErrOrStderr()
	}
	report, err := drill.Run(cmd.Context(), d.opts)
	if errors.Is(err, drill.ErrDirInUse) {
		return usageError("%w", err)
	}
	if report != nil {
		err = errors.Join(err, d.writeReport(report), d.result(report, func() { d.summarise(report) }), verdict(report))
	}
	if err != nil {
		return exitError{exitFailed, err} // not the code of some call that it made
	}
	return nil
}

// checkReportPath spares a long run whose report could not be written. It leaves
// the file as it was.
func (d *drillCommand) checkReportPath() error {
	if d.report == "" {
		return nil
	}
	if _, err := os.Stat(d.report); err != nil {
		if d.opts.Dir != "" { // the report may be meant to go there
			if err := os.MkdirAll(d.opts.Dir, 0o755); err != nil {
				return err
			}
		}
		if err := os.WriteFile(d.report, nil, 0o644); err != nil {
			return err
		}
		return os.Remove(d.report)
	}
	f, err := os.OpenFile(d.report, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return f.Close()
}

func (d *drillCommand) writeReport(report *drill.Report) error {
	if d.report == "" {
		return nil
	}
	f, err := os.Create(d.report)
	if err != nil {
		return err
	}
	return errors.Join(report.WriteHTML(f), f.Close())
}

func verdict(r *drill.Report) error {
	switch r.Verdict {
	case drill.Failed:
		return fmt.Errorf("the drill found %s in mode %s; the logs are in %s", show.Count(len(r.Violations), "violation"), r.Mode, r.Dir)
	case drill.Interrupted:
		return errors.New("the drill was interrupted before its final checks")
	}
	return nil
}

func (d *drillCommand) summarise(r *drill.Report) {
	ops, kinds := r.Operations, map[string]bool{}
	for _, f := range r.Faults {
		kinds[string(f.Kind)] = true
	}
	var jobs []string
	for _, kind := range slices.Sorted(maps.Keys(r.Jobs)) {
		text := fmt.Sprintf("%d %s", r.Jobs[kind].Done, kind)
		if aborted := r.Jobs[kind].Aborted; aborted > 0 {
			text += fmt.Sprintf(" (and %d aborted)", aborted)
		}
		jobs = append(jobs, text)
	}
	d.linef("")
	d.linef("operations     %d: %d ok, %d conflicts, %d not applied, %d unknown", ops.Total, ops.OK, ops.Conflict, ops.Failed, ops.Unknown)
	d.linef("faults         %d of %s, from seed %d", len(r.Faults), show.Count(len(kinds), "kind"), r.Seed)
	d.linef("jobs           %s", orDash(strings.Join(jobs, ", ")))
	d.linef("longest stall  %.2fs without an acknowledged write, from %.1fs", r.LongestStall.Length, r.LongestStall.At)
	d.linef("checked        the histories of %d keys, %d lasting values, the copies of %d records", r.KeysChecked, r.EntriesReadBack, r.RecordsCompared)
	if r.LoneWrites > 0 {
		d.linef("at risk        %s at first seen on one drive at most", show.Count(r.LoneWrites, "acknowledged write"))
	}
	for _, violation := range r.Violations {
		d.linef("violation      %s", violation)
	}
	d.linef("verdict        %s in mode %s", r.Verdict, r.Mode)
}
