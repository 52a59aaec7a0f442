package main

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/snapshot"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/server"
)

// This file has the commands for a region that has lost most or all of its servers.

// offlineCommand makes cmd work on a stopped server's directory. It takes the flags of
// "kkv server", and so its config file.
func offlineCommand(cmd *cobra.Command, work func(ctx context.Context, cfg server.Config, args []string, dryRun bool) ([]string, error)) *cobra.Command {
	var out printer
	var dryRun bool
	role := (&serverCommand{offline: func(cmd *cobra.Command, args []string, cfg server.Config) error {
		out.attach(cmd.OutOrStdout())
		steps, err := work(cmd.Context(), cfg, args, dryRun)
		if err != nil {
			return err
		}
		return out.showSteps(steps, dryRun, "Start this server, then the region's others with empty directories, and follow `kkv status`.")
	}}).command()
	role.Use, role.Short, role.Long, role.Example, role.Args = cmd.Use, cmd.Short, cmd.Long, cmd.Example, cmd.Args
	// Help shows only the flags that matter to a server that does not run.
	role.Flags().VisitAll(func(flag *pflag.Flag) {
		flag.Hidden = !slices.Contains([]string{"name", "dir", "cluster-file", "secret-file", "advertise", "tls-ca", "tls-cert", "tls-key", "insecure"}, flag.Name)
	})
	out.addFlag(role)
	dryRunFlag(role, &dryRun)
	return role
}

func newServerRebuildCommand() *cobra.Command {
	return offlineCommand(&cobra.Command{
		Use:   "rebuild",
		Short: "Rebuild a region's group from its one surviving server",
		Long: `Make a stopped server the only voter of its region, when most of the others are lost for
good. Run it on that server's host, with that server's config. Blank servers can then join.

No key is lost: the region checks each range against the drives and the other regions
before it serves it. Running jobs are dropped. The last changes to the lists of servers and
spare drives may be lost, and so may those to credentials if no other region has them.`,
		Example: `  kkv server rebuild --config out/servers/us-east-s1.yaml --dry-run
  kkv server rebuild --config out/servers/us-east-s1.yaml`,
		Args: arguments(0, 0),
	}, func(ctx context.Context, cfg server.Config, _ []string, dryRun bool) ([]string, error) {
		return server.Rebuild(ctx, cfg, dryRun)
	})
}

func newServerResumeCommand() *cobra.Command {
	var resume api.ServerResumeArgs
	cmd := clientCommand(&cobra.Command{
		Use:   "resume --without REGION | --undo-moves",
		Short: "Let a restored region go on where it cannot be sure",
		Long: `Let the rebuilt or restored region that --region names go on. Use it only as "kkv status" says.

It waits to hear from every other region. --without names those that are lost for good.
They must stay down, and be evicted next.

If it died just as it aborted a move, it cannot prove that. --undo-moves puts such ranges
back on their old drives. First start and name every drive that the region has: a range
that has moved to drives out of its sight would go back to stale copies.`,
		Example: "  kkv server resume --region us-east --without eu-west",
		Args:    arguments(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		if len(resume.Without) == 0 && !resume.UndoMoves {
			return usageError("name the regions that are lost with --without, or pass --undo-moves")
		}
		op, err := s.dialRegion(ctx)
		if err != nil {
			return err
		}
		plan, err := order(ctx, op, s.region, api.ServerResume, resume)
		if err != nil {
			return err
		}
		return s.showSteps(plan.Steps, resume.DryRun, "Follow it with `kkv status`.")
	})
	cmd.Flags().StringSliceVar(&resume.Without, "without", nil, "the `regions` that are lost for good")
	cmd.Flags().BoolVar(&resume.UndoMoves, "undo-moves", false, "take the moves that no drive accounts for as aborted")
	config.MarkExplicit(cmd.Flags(), "without", "undo-moves")
	dryRunFlag(cmd, &resume.DryRun)
	return cmd
}

func newSnapshotCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "snapshot",
		Short: "Save, verify and restore a region's metadata",
		Long: `Save, verify and restore a region's metadata: its rows, drives, servers and credentials.
A snapshot holds no values and no secret. To copy the data, see "kkv export".`,
		Example: `  kkv snapshot save us-east.snap --region us-east
  kkv snapshot verify us-east.snap`,
	}
	cmd.AddCommand(newSnapshotSaveCommand(), newSnapshotVerifyCommand(), newSnapshotRestoreCommand())
	return cmd
}

// snapshotJSON says what a snapshot file holds.
type snapshotJSON struct {
	File    string `json:"file"`
	Cluster string `json:"cluster"`
	Region  string `json:"region"`
	Taken   int64  `json:"taken"`
	Rows    int    `json:"rows"`
	Drives  int    `json:"drives"`
	Bytes   int    `json:"bytes"`
	SHA256  string `json:"sha256"`
}

func (p *printer) showSnapshot(verb, path string, file snapshot.File) error {
	sum, state := sha256.Sum256(file.Bytes), file.State
	about := snapshotJSON{path, state.Cluster, state.Region, file.Taken.Unix(), len(state.Table.Rows()), len(state.Drives), len(file.Bytes), hex.EncodeToString(sum[:])}
	return p.result(about, func() {
		p.linef("%s %s: region %s of cluster %s at %s, with %d rows and %d drives.",
			verb, path, about.Region, about.Cluster, file.Taken.UTC().Format(time.RFC3339), about.Rows, about.Drives)
	})
}

func newSnapshotSaveCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:   "save FILE",
		Short: "Save a region's metadata to a file",
		Long: `Save all that the region named by --region has committed. The file is readable by its
owner only, and replaces an earlier snapshot of that region only once it is complete.`,
		Example: "  kkv snapshot save us-east.snap --region us-east",
		Args:    arguments(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		op, err := s.dialRegion(ctx)
		if err != nil {
			return err
		}
		file, err := snapshot.Fetch(ctx, op.Caller, s.region)
		if err != nil {
			return err
		}
		if err := mayReplace(args[0], file); err != nil {
			return err
		}
		if err := topology.WriteFile(args[0], file.Bytes, 0o600); err != nil {
			return fmt.Errorf("write %s: %w", args[0], err)
		}
		return s.showSnapshot("Saved", args[0], file)
	})
}

// mayReplace keeps a slip from costing another region's snapshot, or some other file.
func mayReplace(path string, file snapshot.File) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, os.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return usageError("%s is not a regular file", path)
	case info.Size() == 0:
		return nil
	}
	old, err := snapshot.Read(path)
	if err == nil && (old.State.Cluster != file.State.Cluster || old.State.Region != file.State.Region) {
		err = fmt.Errorf("%s is a snapshot of region %s of cluster %s", path, old.State.Region, old.State.Cluster)
	}
	if err != nil {
		return fmt.Errorf("%w; it is left as it is, so remove it or use another name", err)
	}
	return nil
}

func newSnapshotVerifyCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:   "verify FILE",
		Short: "Check a snapshot file, without a cluster",
		Long: `Check that a file is a whole, undamaged snapshot in a format that this version reads, and
say what it holds. With --cluster or --region, it must also be of that one.`,
		Example: "  kkv snapshot verify us-east.snap --region us-east",
		Args:    arguments(1, 1),
	}, func(_ context.Context, s *session, args []string) error {
		file, err := snapshot.Read(args[0])
		switch {
		case err != nil:
			return err
		case s.cluster != "" && s.cluster != file.State.Cluster:
			return fmt.Errorf("%s is a snapshot of another cluster, %s, not of %s", args[0], file.State.Cluster, s.cluster)
		case s.region != "" && s.region != file.State.Region:
			return fmt.Errorf("%s is a snapshot of region %s, not of %s", args[0], file.State.Region, s.region)
		}
		return s.showSnapshot("Verified", args[0], file)
	})
}

func newSnapshotRestoreCommand() *cobra.Command {
	return offlineCommand(&cobra.Command{
		Use:   "restore FILE",
		Short: "Restore a region that has lost all its servers",
		Long: `Give one stopped server with an empty directory the metadata in FILE, and make it the only
voter of its region. Run it on that server's host, with that server's config.

The snapshot may be of any age, and rolls no key back: the region finds each range's
current row on the drives and in the other regions before it serves it. It touches no
drive that it cannot account for, and "kkv status" says what it waits for.`,
		Example: "  kkv snapshot restore us-east.snap --config out/servers/us-east-s1.yaml",
		Args:    arguments(1, 1),
	}, func(ctx context.Context, cfg server.Config, args []string, dryRun bool) ([]string, error) {
		return server.Restore(ctx, cfg, args[0], dryRun)
	})
}
