package main

import (
	"cmp"
	"context"
	"fmt"
	"iter"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// previewColumns is how much of each value a scan shows on a terminal.
const previewColumns = 60

type itemStream = iter.Seq2[client.Item, error]

func newScanCommand() *cobra.Command {
	var (
		options            client.ScanOptions
		prefix, start, end string
	)
	cmd := readCommand(&cobra.Command{
		Use:   "scan",
		Short: "List keys and values in order",
		Long: `List a table's keys and values in key order, across ranges and regions. A scan is no
snapshot, and --timeout applies to each page of it.

A pipe gets a key, a tab and the value on each line; a terminal gets a table. Whatever
is not printable text is quoted. -o json is exact for any bytes.`,
		Example: `  kkv scan --prefix photos/ --keys-only
  kkv scan --start a --end n --reverse --limit 10
  kkv scan -o json | jq -r '.[].version'`,
		Args: arguments(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		var bad [3]error
		options.Prefix, bad[0] = s.decodeKey(prefix)
		options.Start, bad[1] = s.decodeKey(start)
		options.End, bad[2] = s.decodeKey(end)
		if err := cmp.Or(bad[:]...); err != nil {
			return err
		}
		options.Consistency = client.Consistency(s.consistency)
		c, err := s.open(ctx)
		if err != nil {
			return err
		}
		// Without a deadline in the context, the client gives each page the timeout.
		items := c.Table(s.table).Scan(s.cmd.Context(), options)
		switch {
		case s.wantsJSON():
			return s.scanJSON(items)
		case s.terminal && !options.KeysOnly:
			return s.scanTable(items)
		}
		return s.scanLines(items)
	})
	flags := cmd.Flags()
	flags.StringVar(&prefix, "prefix", "", "only keys that begin with this `key`")
	flags.StringVar(&start, "start", "", "the lowest `key`, also with --reverse")
	flags.StringVar(&end, "end", "", "the first `key` that is too high")
	flags.BoolVar(&options.Reverse, "reverse", false, "from the highest key down")
	flags.IntVar(&options.Limit, "limit", 0, "stop after this many keys (default: all)")
	flags.BoolVar(&options.KeysOnly, "keys-only", false, "print a key a line, and fetch no values")
	return cmd
}

// scanJSON streams an array. After a failure it stays open, so that no parser takes
// part of a scan for the whole.
func (s *session) scanJSON(items itemStream) error {
	before, last := "[\n", "[]"
	for item, err := range items {
		if err != nil {
			return err
		}
		encoded, err := encodeJSON(newItemJSON(item), "")
		if err != nil {
			return err
		}
		if _, err := fmt.Fprintf(s.out, "%s  %s", before, encoded); err != nil {
			return s.flush()
		}
		before, last = ",\n", "\n]"
	}
	fmt.Fprintln(s.out, last)
	return nil
}

func (s *session) scanLines(items itemStream) error {
	for item, err := range items {
		if err != nil {
			return err
		}
		line := s.showKey(item.Key)
		if item.Value != nil {
			line += "\t" + show.Text(string(item.Value))
		}
		if _, err := fmt.Fprintln(s.out, line); err != nil {
			return s.flush()
		}
	}
	return nil
}

func (s *session) scanTable(items itemStream) error {
	table := show.NewTable(s.cmd.OutOrStdout(), "KEY", "SIZE", "VALUE")
	for item, err := range items {
		if err != nil {
			table.Flush()
			return err
		}
		table.Row(s.showKey(item.Key), show.Bytes(uint64(len(item.Value))), show.Clip(show.Text(string(item.Value)), previewColumns))
	}
	table.Flush()
	return nil
}
