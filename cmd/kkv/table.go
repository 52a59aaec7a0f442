package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

type tableJSON struct {
	Name     string `json:"name"`
	ID       uint32 `json:"id"`
	Hashed   bool   `json:"hashed"`
	Dropping bool   `json:"dropping"`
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
		Short: "Create, list and drop tables",
		Long:  `Every key belongs to a table, which --table selects. The table "default" always exists.`,
		Example: `  kkv table create sessions --hashed
  kkv put --table sessions alice online
  kkv table list`,
	}
	cmd.AddCommand(newTableCreateCommand(), newTableListCommand(), newTableDropCommand())
	return cmd
}

func newTableCreateCommand() *cobra.Command {
	var options client.TableOptions
	cmd := clientCommand(&cobra.Command{
		Use:   "create NAME",
		Short: "Create a table",
		Long:  "Create an empty table, or exit 4 if the name is taken.",
		Example: `  kkv table create photos
  kkv table create sessions --hashed`,
		Args: arguments(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		c, err := s.open(ctx)
		if err != nil {
			return err
		}
		s.wrote = true
		info, err := c.CreateTable(ctx, args[0], options)
		if err != nil {
			return err
		}
		table := tableJSON{info.Name, info.ID, info.Hashed, info.Dropping}
		return s.result(table, func() { s.linef("Created the %s table %s.", table.kind(), table.Name) })
	})
	cmd.Flags().BoolVar(&options.Hashed, "hashed", false, "spread any keys evenly over the ranges, and give up their order")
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
		return s.result(tables, func() {
			list := show.NewTable(s.out, "TABLE", "KIND", "ID", "STATE")
			for _, t := range tables {
				state := "ready"
				if t.Dropping {
					state = "partly dropped; drop it again to finish"
				}
				list.Row(t.Name, t.kind(), fmt.Sprint(t.ID), state)
			}
			list.Flush()
		})
	})
}

func (s *session) tables(ctx context.Context) ([]tableJSON, error) {
	c, err := s.open(ctx)
	if err != nil {
		return nil, err
	}
	infos, err := c.Tables(ctx)
	tables := make([]tableJSON, len(infos))
	for i, info := range infos {
		tables[i] = tableJSON{info.Name, info.ID, info.Hashed, info.Dropping}
	}
	return tables, err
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
	if !slices.ContainsFunc(tables, func(t tableJSON) bool { return t.Name == name }) {
		return fmt.Errorf("%w: %q", client.ErrNoTable, name)
	}
	return s.showPlan(dropPlan(name, true))
}

func dropPlan(name string, dryRun bool) planJSON {
	return newPlanJSON(api.Plan{Steps: []string{"drop the table " + name + " and all its keys"}}, dryRun)
}
