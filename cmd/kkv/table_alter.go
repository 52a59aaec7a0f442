package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/config"
)

// alterPatience is how long an alter runs before it says what it is waiting for.
const alterPatience = 5 * time.Second

const modesHelp = `  MODE      A WRITE WAITS FOR          A READ ASKS
  quorum    any two copies             any two; linearizable
  chain     all copies, the tail last  the tail; linearizable
  primary   the original               the nearest copy
  eventual  the nearest copy           the nearest copy; the last writer wins

The last two refuse --if-version and --if-absent, and lose a write if the one drive that
has it dies before the others follow. --mode and --ttl count only on the command line.`

func modeFlag(cmd *cobra.Command, mode *string, usage string) {
	choiceFlag(cmd, mode, "mode", "", usage, string(client.Quorum), string(client.Chain), string(client.Primary), string(client.Eventual))
	config.MarkExplicit(cmd.Flags(), "mode")
}

func ttlFlag(cmd *cobra.Command, ttl *config.Duration, usage string) {
	cmd.Flags().Var(ttl, "ttl", usage)
	config.MarkExplicit(cmd.Flags(), "ttl")
}

func tableSettings(mode client.Mode, ttl time.Duration) string {
	if ttl == 0 {
		return fmt.Sprintf("mode %s and no time to live", mode)
	}
	return fmt.Sprintf("mode %s and a time to live of %v", mode, config.Duration(ttl))
}

func newTableAlterCommand() *cobra.Command {
	var (
		mode string
		ttl  config.Duration
	)
	cmd := clientCommand(&cobra.Command{
		Use:   "alter NAME",
		Short: "Change a table's mode or time to live",
		Long: `Change a table while it is in use, and return once the change holds for every client.
This needs every region that owns a range. A change of mode also waits for each range's
copies to be compared, for up to an hour, and --timeout does not count that.

After exit 5 or an interrupt the table goes on working, and any later alter, even one
without flags, finishes the change.

` + modesHelp,
		Example: `  kkv table alter sessions --mode chain
  kkv table alter sessions --ttl 12h`,
		Args:        arguments(1, 1),
		Annotations: completes("table"),
	}, func(ctx context.Context, s *session, args []string) error {
		var change client.TableChange
		if s.cmd.Flags().Changed("mode") {
			change.Mode = new(client.Mode(mode))
		}
		if s.cmd.Flags().Changed("ttl") {
			change.TTL = new(time.Duration(ttl))
		}
		c, err := s.open(ctx)
		if err != nil {
			return err
		}
		info, err := s.alter(c, args[0], change)
		if err != nil {
			return err
		}
		return s.result(newTableJSON(info), func() { s.linef("The table %s has %s.", info.Name, tableSettings(info.Mode, info.TTL)) })
	})
	modeFlag(cmd, &mode, "switch to this mode")
	ttlFlag(cmd, &ttl, "let the values of later puts expire after this long, or with 0 never")
	return cmd
}

// alter runs without a deadline, so that the client's timeout leaves out the catch-ups.
func (s *session) alter(c *client.Client, name string, change client.TableChange) (client.TableInfo, error) {
	noted := make(chan struct{})
	slow := time.AfterFunc(alterPatience, func() {
		defer close(noted)
		s.notef("waiting for every range to take up the change; `kkv jobs` shows their catch-ups")
	})
	info, err := c.AlterTable(s.cmd.Context(), name, change)
	if !slow.Stop() {
		<-noted
	}
	s.wrote, s.deadline = true, time.Now().Add(time.Duration(s.timeout))
	return info, err
}
