package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/evaluation"
)

func newSimCommand() *cobra.Command {
	var (
		cfg     = evaluation.DefaultConfig()
		figures string
		out     printer
	)
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Compare placement policies by simulation",
		Long: `Scatter regions and users over random maps of 1000 by 1000, place backups with the code
that places real ones, and print the mean distance of a read under each policy.
It needs no cluster.`,
		Example: `  kkv sim --regions 16 --maps 30 --reads nearest -o json
  kkv sim --reads strong --skew 50%
  kkv sim --figures docs/img`,
		Args: arguments(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := cfg.Validate(); err != nil {
				return usageError("%w", err)
			}
			result, err := interruptible(cmd.Context(), func() (evaluation.Result, error) { return simulate(cfg, figures) })
			if err != nil {
				return err
			}
			out.attach(cmd.OutOrStdout())
			return out.result(result, func() { out.printSimulation(cfg, result, figures) })
		},
	}
	flags := cmd.Flags()
	flags.IntVar(&cfg.Regions, "regions", cfg.Regions, "number of regions")
	flags.IntVar(&cfg.Maps, "maps", cfg.Maps, "number of random maps to average over")
	flags.IntVar(&cfg.Drives, "drives", cfg.Drives, "drives in each region")
	flags.IntVar(&cfg.Users, "users", cfg.Users, "users in all")
	flags.Float64Var(&cfg.Mean, "mean", cfg.Mean, "mean of the Poisson count of one user's accesses to one drive")
	flags.IntVar(&cfg.Sample, "sample", cfg.Sample, "simulate one drive in this many")
	flags.Var((*config.Percent)(&cfg.Skew), "skew", "share of each drive's accesses that comes from one region")
	flags.Uint64Var(&cfg.Seed, "seed", cfg.Seed, "seed of the random numbers")
	flags.StringVar(&figures, "figures", "", "also draw the charts as SVG files in this `folder`")
	config.MarkPath(flags, "figures")
	choiceFlag(cmd, &cfg.Reads, "reads", "", "nearest reads travel to the nearest copy, strong reads to the second nearest", evaluation.Nearest, evaluation.Strong)
	out.addFlag(cmd)
	return cmd
}

func simulate(cfg evaluation.Config, figures string) (evaluation.Result, error) {
	if figures != "" {
		if err := evaluation.Figures(figures, cfg); err != nil {
			return evaluation.Result{}, err
		}
	}
	return evaluation.Run(cfg)
}

func (p *printer) printSimulation(cfg evaluation.Config, result evaluation.Result, figures string) {
	p.linef("%s of %s, %s, %s reads, skew %v, %s.", show.Count(cfg.Regions, "region"), show.Count(cfg.Drives, "drive"),
		show.Count(cfg.Users, "user"), cfg.Reads, config.Percent(cfg.Skew), show.Count(cfg.Maps, "map"))
	p.linef("")
	table := show.NewTable(p.out, "POLICY", "MEAN DISTANCE", "OF RANDOM")
	row := func(policy string, distance float64) {
		table.Row(policy, fmt.Sprintf("%.1f", distance), fmt.Sprintf("%.2f", distance/result.Random))
	}
	row("random", result.Random)
	row("paper", result.Paper)
	row("optimal", result.Optimal)
	if table.Flush(); figures != "" {
		p.linef("")
		p.linef("The charts are in %s.", figures)
	}
}
