package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
)

type tableJSON struct {
	Name     string      `json:"name"`
	ID       uint32      `json:"id"`
	Hashed   bool        `json:"hashed"`
	Mode     client.Mode `json:"mode"`
	NextMode client.Mode `json:"next_mode,omitempty"`
	TTL      float64     `json:"ttl"` // seconds
	Dropping bool        `json:"dropping"`
}

func newTableJSON(info client.TableInfo) tableJSON {
	return tableJSON{info.Name, info.ID, info.Hashed, info.Mode, info.NextMode, info.TTL.Seconds(), info.Dropping}
}

func tableState(info client.TableInfo) string {
	switch {
	case info.Dropping:
		return "partly dropped; drop it again to finish"
	case info.NextMode != "":
		return fmt.Sprintf("switching to %s; if no alter is running, alter it again to finish", info.NextMode)
	}
	return "ready"
}

func (t tableJSON) kind() string {
	if t.Hashed {
		return "hashed"
	}
	return "ordered"
}

func newTableCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "table",
		Short: "Create, list, alter and drop tables",
		Long:  `Every key belongs to a table, which --table selects. The table "default" always exists.`,
		Example: `  kkv table create sessions --hashed
  kkv put --table sessions alice online
  kkv table list`,
	}
	cmd.AddCommand(newTableCreateCommand(), newTableListCommand(), newTableAlterCommand(), newTableDropCommand())
	return cmd
}

func newTableCreateCommand() *cobra.Command {
	var (
		hashed bool
		mode   = string(client.Quorum)
		ttl    config.Duration
	)
	cmd := clientCommand(&cobra.Command{
		Use:   "create NAME",
		Short: "Create a table",
		Long:  "Create an empty table, or exit 4 if the name is taken.\n\n" + modesHelp,
		Example: `  kkv table create photos
  kkv table create sessions --hashed --mode eventual --ttl 1d`,
		Args: arguments(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		c, err := s.open(ctx)
		if err != nil {
			return err
		}
		s.wrote = true
		info, err := c.CreateTable(ctx, args[0], client.TableOptions{Hashed: hashed, Mode: client.Mode(mode), TTL: time.Duration(ttl)})
		if err != nil {
			return err
		}
		table := newTableJSON(info)
		return s.result(table, func() {
			s.linef("Created the %s table %s, with %s.", table.kind(), table.Name, tableSettings(info.Mode, info.TTL))
		})
	})
	cmd.Flags().BoolVar(&hashed, "hashed", false, "spread any keys evenly over the ranges, and give up their order")
	modeFlag(cmd, &mode, "how the table is replicated")
	ttlFlag(cmd, &ttl, "let values expire after this long, unless their put says otherwise (default: never)")
	return cmd
}

func newTableListCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the tables",
		Example: `  kkv table list -o json | jq -r '.[].name'`,
		Args:    arguments(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		tables, err := s.tables(ctx)
		if err != nil {
			return err
		}
		rows := make([]tableJSON, len(tables))
		for i, info := range tables {
			rows[i] = newTableJSON(info)
		}
		return s.result(rows, func() {
			list := show.NewTable(s.out, "TABLE", "KIND", "MODE", "TTL", "ID", "STATE")
			for i, t := range tables {
				ttl := "-"
				if t.TTL > 0 {
					ttl = config.Duration(t.TTL).String()
				}
				list.Row(t.Name, rows[i].kind(), string(t.Mode), ttl, fmt.Sprint(t.ID), tableState(t))
			}
			list.Flush()
		})
	})
}

func (s *session) tables(ctx context.Context) ([]client.TableInfo, error) {
	c, err := s.open(ctx)
	if err != nil {
		return nil, err
	}
	return c.Tables(ctx)
}

func newTableDropCommand() *cobra.Command {
	var dryRun bool
	cmd := clientCommand(&cobra.Command{
		Use:   "drop NAME",
		Short: "Drop a table and all its keys",
		Long: `Drop a table and all its keys, for good. This needs every region that owns a range.
Without one it exits 5, and running it again finishes the drop.`,
		Example: `  kkv table drop sessions --dry-run
  kkv table drop sessions`,
		Args:        arguments(1, 1),
		Annotations: completes("table"),
	}, func(ctx context.Context, s *session, args []string) error {
		if args[0] == client.DefaultTable {
			return usageError("the default table cannot be dropped")
		}
		if dryRun {
			return s.planDrop(ctx, args[0])
		}
		c, err := s.open(ctx)
		if err != nil {
			return err
		}
		s.wrote = true
		if err := c.DropTable(ctx, args[0]); err != nil {
			return err
		}
		return s.result(dropPlan(args[0], false), func() { s.linef("Dropped the table %s.", args[0]) })
	})
	dryRunFlag(cmd, &dryRun)
	return cmd
}

func (s *session) planDrop(ctx context.Context, name string) error {
	tables, err := s.tables(ctx)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(tables, func(t client.TableInfo) bool { return t.Name == name }) {
		return fmt.Errorf("%w: %q", client.ErrNoTable, name)
	}
	return s.showPlan(dropPlan(name, true))
}

func dropPlan(name string, dryRun bool) planJSON {
	return newPlanJSON(api.Plan{Steps: []string{"drop the table " + name + " and all its keys"}}, dryRun)
}
