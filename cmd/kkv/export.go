package main

import (
	"cmp"
	"context"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dump"
)

func newExportCommand() *cobra.Command {
	var choice tableChoice
	cmd := clientCommand(&cobra.Command{
		Use:   "export [FILE]",
		Short: "Write tables as JSON Lines",
		Long: `Write every table, or those in --tables, as JSON Lines that kkv import reads. FILE appears
only once it is complete, with mode 0600, and is compressed if its name ends in .gz.
Without FILE, or with -, the export goes to standard output.

An export is no snapshot: each key has a value that it held at some time during the
export. --timeout applies to each page of keys.

Reads are strong, whatever a table's mode. If a primary or eventual table lacks a copy that
this takes, the export warns and reads its nearest copies; --consistency strong fails instead.`,
		Example: `  kkv export backup.jsonl.gz
  kkv export --tables photos,sessions > some.jsonl
  kkv export | kkv import - --config other/client.yaml`,
		Args: choice.arguments(0, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		kv, err := s.open(ctx)
		if err != nil {
			return err
		}
		tables, err := dump.Select(ctx, kv, choice.names)
		if err != nil {
			return err
		}
		return s.export(kv, tables, append(args, "-")[0])
	})
	choice.addFlag(cmd, "export")
	complete, _ := cmd.GetFlagCompletionFunc("table")
	completeFlag(cmd, "tables", complete)
	consistency := cmd.Flags().Lookup("consistency")
	consistency.Hidden, consistency.Usage = false, "nearest reads ask one drive and may be stale (default: strong where that can be had)"
	return cmd
}

func (s *session) export(kv *client.Client, tables []dump.Table, path string) error {
	exporter := dump.Exporter{Client: kv, Consistency: client.Consistency(s.consistency), Weakened: func(table string, cause error) {
		s.notef("%v; reading one copy of the rest of %s, so the export may hold stale values and deleted keys", cause, table)
	}}
	if exporter.Consistency == client.Nearest {
		s.notef("reading one copy of each key, so the export may hold stale values and deleted keys")
	}
	var progress dump.Progress
	write := func(out io.Writer) error {
		defer s.watch("Exporting", &progress, 0)()
		w := dump.NewWriter(out, dump.Header{Cluster: s.cluster, Time: time.Now().Unix()})
		return exporter.Export(s.cmd.Context(), tables, w, &progress)
	}
	if path == "-" {
		err := write(s.cmd.OutOrStdout())
		if err == nil {
			s.notef("exported %s", totalsOf(&progress))
		}
		return err
	}
	if err := dump.WriteFile(path, write); err != nil {
		return err
	}
	totals := totalsOf(&progress)
	return s.result(totals, func() { s.linef("Exported %s to %s.", totals, path) })
}

// tableChoice is the tables that an export or import is limited to.
type tableChoice struct{ names []string }

func (c *tableChoice) addFlag(cmd *cobra.Command, verb string) {
	cmd.Flags().StringSliceVar(&c.names, "tables", nil, "`names` of the tables to "+verb+" (default: all)")
	cmd.ValidArgsFunction = nil // the argument is a file
}

// arguments also takes --table for --tables, but only from the command line, which is
// all that has been read by then: a default table in a file must not shrink a backup.
func (c *tableChoice) arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		var err error
		if table := cmd.Flags().Lookup("table"); table.Changed {
			err = cmd.Flags().Set("tables", table.Value.String())
		}
		if cmd.Flags().Changed("tables") && len(c.names) == 0 {
			err = usageError("--tables is empty; leave it out to take every table")
		}
		return cmp.Or(arguments(least, most)(cmd, args), err)
	}
}
