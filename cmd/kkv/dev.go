package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/demo"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/topology"
)

type devCommand struct {
	opts            dev.Options
	capacity        config.Size
	processes, demo bool
	policy          *policyFlags
}

func newDevCommand() *cobra.Command {
	d := new(devCommand)
	cmd := &cobra.Command{
		Use:   "dev [--demo [FOLDER]]",
		Short: "Run a whole cluster on this machine",
		Long: `Run a whole cluster on loopback until interrupted. It prints a line that starts with
"ready" once it serves, and writes client.yaml, members.json and logs/ in its directory.
The same --dir brings back the same cluster, with its ports, data and flags.

It has no TLS and no login, unless --secure gives it the set-up of "kkv init".

With --demo it instead stores FOLDER's files (or generated records), kills a drive and a
Raft leader, waits for a recovery and a split, checks every byte, and exits.`,
		Example: `  kkv dev
  kkv dev --s3 --drive-capacity 1GiB
  kkv dev --dir /tmp/five --regions 5 --processes
  kkv dev --engine pebble,bolt,redis --redis-addr 127.0.0.1:6379
  kkv dev --demo ~/src/project`,
		Args: arguments(0, 1),
		RunE: d.run,
	}
	// The shape's flags stay 0 unless given, so that an existing directory can fill them in.
	flags := cmd.Flags()
	flags.StringVar(&d.opts.Dir, "dir", "kkv-dev", "`directory` of the cluster")
	flags.IntVar(&d.opts.Regions, "regions", 0, fmt.Sprintf("regions (default %d)", dev.DefaultRegions))
	flags.IntVar(&d.opts.Nodes, "nodes", 0, fmt.Sprintf("metadata servers in each region (default %d)", dev.DefaultNodes))
	flags.IntVar(&d.opts.Drives, "drives", 0, fmt.Sprintf("drives in each region (default %d)", dev.DefaultDrives))
	flags.IntVar(&d.opts.Ranges, "ranges", 0, "ranges that each region starts with (default: one for every six drives)")
	flags.Var(&d.capacity, "drive-capacity", fmt.Sprintf("size of each drive (default %v)", config.Size(dev.DefaultCapacity)))
	flags.BoolVar(&d.opts.Standard, "standard", false, "run the drives without extensions")
	flags.StringSliceVar(&d.opts.Engines, "engine", nil, "the drives' `engines`, dealt to the regions in turn: "+strings.Join(drive.Engines, ", ")+" (default pebble)")
	completeFlag(cmd, "engine", cobra.FixedCompletions(drive.Engines, cobra.ShellCompDirectiveNoFileComp))
	addRedisFlags(cmd, &d.opts.Redis)
	flags.BoolVar(&d.opts.Secure, "secure", false, "run with a CA, TLS on every port, and credentials")
	flags.BoolVar(&d.opts.S3, "s3", false, "also run an S3 gateway, and write its endpoint and an access key to "+devS3File)
	flags.BoolVar(&d.opts.Latency, "latency", false, "delay connections between regions, by 1 ms of round trip for every 100 km")
	flags.BoolVar(&d.processes, "processes", false, "run each member as a child process, which stays dead when killed")
	flags.BoolVar(&d.demo, "demo", false, "run the demonstration, in a temporary directory unless --dir is given")
	config.MarkPath(flags, "dir")
	d.policy = addPolicyFlags(cmd)
	return cmd
}

func (d *devCommand) run(cmd *cobra.Command, args []string) (err error) {
	if len(args) > 0 && !d.demo {
		return usageError("unexpected argument %q; only --demo takes a folder", args[0])
	}
	if err := refuseZero(cmd.Flags(), "regions", "nodes", "drives", "ranges", "drive-capacity"); err != nil {
		return err
	}
	if d.opts.Policy, err = d.policy.policy(); err != nil {
		return err
	}
	d.opts.DriveCapacity, d.opts.NoJobRate = int64(d.capacity), d.policy.noJobRate()
	for i, name := range d.opts.Engines {
		d.opts.Engines[i] = strings.ToLower(strings.TrimSpace(name))
	}
	if err := d.opts.Check(); err != nil {
		return usageError("%w", err)
	}
	if d.processes || d.demo {
		if d.opts.Binary, err = os.Executable(); err != nil {
			return err
		}
	}
	if d.demo {
		return d.runDemo(cmd, args)
	}
	return d.serve(cmd)
}

func (d *devCommand) serve(cmd *cobra.Command) error {
	ctx, began := cmd.Context(), time.Now()
	d.opts.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
	cluster, err := dev.Start(ctx, d.opts)
	if _, misfit := errors.AsType[dev.ShapeError](err); misfit {
		return usageError("%w", err)
	} else if err != nil && errors.Is(err, ctx.Err()) {
		return nil // interrupted while it started, and stopped cleanly
	} else if err != nil {
		return exitError{exitFailed, err} // not the code of some call that it made
	}
	return errors.Join(d.attend(ctx, cmd.OutOrStdout(), cluster, began), cluster.Close())
}

// attend runs the cluster's gateway, if it has one, and returns when ctx ends.
func (d *devCommand) attend(ctx context.Context, w io.Writer, cluster *dev.Cluster, began time.Time) error {
	var forS3 string
	if addr, _ := cluster.GatewayAddrs(); addr != "" {
		gateway, err := startDevGateway(ctx, cluster, d.opts.Logger)
		if err != nil && ctx.Err() != nil {
			return nil
		} else if err != nil {
			return exitWith(exitFailed, "start the S3 gateway: %w", err)
		}
		defer gateway.Close()
		forS3 = fmt.Sprintf("  S3 on %s: set -a; . %s; set +a\n", gateway.URL(), shellWord(filepath.Join(cluster.Dir(), devS3File)))
	}
	reportReady(ctx, w, cluster, time.Since(began))
	fmt.Fprint(w, forS3)
	<-ctx.Done()
	return nil
}

func reportReady(ctx context.Context, w io.Writer, cluster *dev.Cluster, took time.Duration) {
	kinds, regions := map[string]int{}, map[string]bool{}
	for _, m := range cluster.Members() {
		kinds[m.Kind]++
		regions[m.Region] = true
	}
	fmt.Fprintf(w, "ready in %.1fs with %s, %s and %s; Ctrl-C stops it\n  export KKV_CONFIG=%s\n",
		took.Seconds(), show.Count(len(regions), "region"), show.Count(kinds[dev.Server], "server"), show.Count(kinds[dev.Drive], "drive"),
		shellWord(filepath.Join(cluster.Dir(), topology.ClientFile)))
	first := cluster.Members()[0] // a server
	fmt.Fprintf(w, "  console: %s\n", first.URL("/"))
	if first.TLS.CA != "" {
		fmt.Fprintf(w, "  its CA is in %s, and its token in %s\n",
			shellWord(filepath.Join(cluster.Dir(), topology.CAFile)), shellWord(filepath.Join(cluster.Dir(), topology.TokenFile)))
	}
	if cluster.InMemory() {
		fmt.Fprintln(w, "  every drive is in memory, which implies --volatile-copies any: all data ends with this run")
	}
	if status, err := cluster.Status(ctx); err == nil && status.Unavailable > 0 {
		for _, problem := range status.Problems {
			fmt.Fprintln(w, "problem:", show.Text(problem))
		}
	}
}

func (d *devCommand) runDemo(cmd *cobra.Command, args []string) (err error) {
	cmd.LocalNonPersistentFlags().VisitAll(func(flag *pflag.Flag) {
		switch flag.Name {
		case "demo", "dir", "processes", "standard", "secure":
		default:
			if flag.Changed {
				err = cmp.Or(err, usageError("--demo shapes its own cluster, and takes no --%s", flag.Name))
			}
		}
	})
	if err != nil {
		return err
	}
	o := demo.Options{Binary: d.opts.Binary, Standard: d.opts.Standard, Secure: d.opts.Secure, Out: cmd.OutOrStdout()}
	if cmd.Flags().Changed("dir") {
		o.Dir = d.opts.Dir
	}
	if len(args) > 0 {
		o.Folder = args[0]
	}
	if err := demo.Run(cmd.Context(), o); err != nil {
		return exitError{exitFailed, err}
	}
	return nil
}
