package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// withServerAdmin adds the operator's commands to the one that runs a server.
func withServerAdmin(cmd *cobra.Command) *cobra.Command {
	cmd.AddCommand(newServerListCommand(), newServerAddCommand(), newServerRemoveCommand(), newServerReplaceCommand(),
		newServerTransferCommand(), newServerRebuildCommand(), newServerResumeCommand())
	return cmd
}

// listedServer is a server, and where it belongs.
type listedServer struct {
	api.ServerInfo
	Region string `json:"region"`
}

func serversOf(status api.StatusResult) []listedServer {
	servers := []listedServer{}
	for _, region := range status.Regions {
		for _, server := range region.Servers {
			servers = append(servers, listedServer{server, region.Name})
		}
	}
	return servers
}

func newServerListCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the servers of every region",
		Example: `  kkv server list
  kkv server list -o json | jq -r '.[] | select(.role == "leader").name'`,
		Args: arguments(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		status, err := dialAndSurvey(ctx, s, api.Status)
		if err != nil {
			return err
		}
		return s.result(serversOf(status), func() {
			table := show.NewTable(s.out, "SERVER", "REGION", "ADDRESS", "ROLE", "HEALTH", "BEHIND", "NOTE")
			for _, server := range serversOf(status) {
				health, behind := "down", "-"
				if server.Alive {
					health, behind = "up", fmt.Sprint(server.Behind)
				}
				table.Row(server.Name, server.Region, server.Addr, server.Role, health, behind, server.Error)
			}
			table.Flush()
		})
	})
}

// findServer connects an operator, and looks a server up in the whole cluster.
func (s *session) findServer(ctx context.Context, name string) (*operator, listedServer, error) {
	op, err := s.dial(ctx)
	if err != nil {
		return nil, listedServer{}, err
	}
	status, err := survey(ctx, op, api.Status)
	if err != nil {
		return nil, listedServer{}, err
	}
	var names []string
	for _, server := range serversOf(status) {
		if names = append(names, server.Name); server.Name == name {
			return op, server, nil
		}
	}
	return nil, listedServer{}, exitWith(exitNotFound, "no server is named %q%s", name, suggest("", name, names))
}

// order gives a region's leader a command, at most once. It goes through a server that
// has just reached that leader, since one that waits to join answers a hello too.
func order[A any, P api.Headed[A]](ctx context.Context, op *operator, region string, method api.Method[A, api.Plan], args A) (api.Plan, error) {
	if _, err := api.Ask(ctx, op.Caller, region, api.Pressure, api.KeyArgs{}); err != nil {
		return api.Plan{}, err
	}
	return api.Tell[A, api.Plan, P](ctx, op.Caller, region, method, args)
}

// showSteps is the output of a command that is over when it returns.
func (p *printer) showSteps(steps []string, dryRun bool, next string) error {
	plan := newPlanJSON(api.Plan{Steps: steps}, dryRun)
	return p.result(plan, func() {
		if dryRun || len(steps) == 0 {
			p.printSteps(plan)
			return
		}
		p.linef("Done:")
		for _, step := range steps {
			p.linef("  - %s", step)
		}
		if next != "" {
			p.linef("%s", next)
		}
	})
}

func newServerAddCommand() *cobra.Command {
	var add api.ServerAddArgs
	cmd := clientCommand(&cobra.Command{
		Use:   "add NAME ADDR",
		Short: "Let a new server join a region",
		Long: `Let a server join the region that --region names. Put it in the topology and run
"kkv init" again for its files, and start it, before or after this, with an empty
directory. It gets a vote once it has caught up, so one that never starts does no harm.`,
		Example: "  kkv server add us-east-s4 10.0.1.14:7100 --region us-east",
		Args:    arguments(2, 2),
	}, func(ctx context.Context, s *session, args []string) error {
		if err := checkHostPort(args[1]); err != nil {
			return err
		}
		op, err := s.dialRegion(ctx)
		if err != nil {
			return err
		}
		add.Server = fsm.Server{Name: args[0], Addr: args[1]}
		plan, err := order(ctx, op, s.region, api.ServerAdd, add)
		if err != nil {
			return err
		}
		return s.showSteps(plan.Steps, add.DryRun, "Follow it with `kkv server list`.")
	})
	dryRunFlag(cmd, &add.DryRun)
	return cmd
}

// dialRegion is dial for a command that must not act on whichever region answers first.
func (s *session) dialRegion(ctx context.Context) (*operator, error) {
	named := s.region != ""
	op, err := s.dial(ctx)
	if err == nil && !named && len(op.regions) > 1 {
		return nil, usageError("name the region with --region")
	}
	return op, err
}

func newServerRemoveCommand() *cobra.Command {
	var remove api.ServerArgs
	cmd := clientCommand(&cobra.Command{
		Use:   "remove NAME",
		Short: "Take a server out of its region",
		Long: `Take a server out of its region's group. A leader hands over first. It is refused if
the rest would have no quorum. The server stops, and stays out whatever its files say.`,
		Example: `  kkv server remove us-east-s2 --dry-run
  kkv server remove us-east-s2`,
		Args: arguments(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		op, server, err := s.findServer(ctx, args[0])
		if err != nil {
			return err
		}
		remove.Name = server.Name
		plan, err := order(ctx, op, server.Region, api.ServerRemove, remove)
		if err != nil {
			return err
		}
		return s.showSteps(plan.Steps, remove.DryRun, "Take it out of the topology, and run `kkv init` again.")
	})
	dryRunFlag(cmd, &remove.DryRun)
	return cmd
}

func newServerReplaceCommand() *cobra.Command {
	var dryRun bool
	cmd := clientCommand(&cobra.Command{
		Use:   "replace OLD NEW ADDR",
		Short: "Put a new server in an old one's place",
		Long: `Let the server NEW at ADDR join OLD's region, wait up to --timeout for it to get its
vote, and remove OLD. If OLD is down, it goes first. Start NEW beforehand, with an empty
directory. A server that keeps its name needs no command: just start it.`,
		Example: "  kkv server replace us-east-s2 us-east-s4 10.0.1.14:7100",
		Args:    arguments(3, 3),
	}, func(ctx context.Context, s *session, args []string) error {
		if err := checkHostPort(args[2]); err != nil {
			return err
		}
		op, old, err := s.findServer(ctx, args[0])
		if err != nil {
			return err
		}
		steps, err := s.replaceServer(op, old, fsm.Server{Name: args[1], Addr: args[2]}, dryRun)
		if err != nil {
			return err
		}
		return s.showSteps(steps, dryRun, "")
	})
	dryRunFlag(cmd, &dryRun)
	return cmd
}

// replaceServer keeps a working server until its successor votes. One that is down goes
// first: it only makes the quorum larger, and its address may be wanted.
func (s *session) replaceServer(op *operator, old listedServer, next fsm.Server, dryRun bool) (steps []string, err error) {
	ctx, cancel := s.step()
	defer cancel()
	add := api.ServerAddArgs{Server: next, Replaces: old.Name, DryRun: true}
	added, err := order(ctx, op, old.Region, api.ServerAdd, add)
	if err != nil {
		return nil, err
	}
	remove := fmt.Sprintf("take server %s out of region %s", old.Name, old.Region)
	if steps = slices.Concat(added.Steps, []string{remove}); !old.Alive {
		steps = slices.Concat([]string{remove}, added.Steps)
		_, err = order(ctx, op, old.Region, api.ServerRemove, api.ServerArgs{Name: old.Name, DryRun: dryRun})
	}
	if err != nil || dryRun {
		return steps, err
	}
	add.DryRun = false
	if _, err := order(ctx, op, old.Region, api.ServerAdd, add); err != nil {
		return nil, err
	}
	if err := s.awaitVote(op, next.Name); err != nil && old.Alive {
		return nil, exitWith(exitUnknown, "server %s may join, but %w, so %s stays; see its log, and run this again", next.Name, err, old.Name)
	} else if err != nil {
		return nil, exitWith(exitUnknown, "server %s is out and %s may join, but %w; see its log", old.Name, next.Name, err)
	}
	if old.Alive {
		ctx, cancel := s.step()
		defer cancel()
		_, err = order(ctx, op, old.Region, api.ServerRemove, api.ServerArgs{Name: old.Name})
	}
	return steps, err
}

func (s *session) awaitVote(op *operator, name string) error {
	ctx, cancel := s.step()
	defer cancel()
	votes := func(server listedServer) bool {
		return server.Name == name && server.Alive && (server.Role == "voter" || server.Role == "leader")
	}
	for pause := firstPoll; ctx.Err() == nil && s.rest(min(pause, time.Until(s.deadline))); pause = min(2*pause, slowestPoll) {
		if status, err := survey(ctx, op, api.Status); err == nil && slices.ContainsFunc(serversOf(status), votes) {
			return nil
		}
	}
	return errors.New("it has no vote yet")
}

func newServerTransferCommand() *cobra.Command {
	var transfer api.ServerArgs
	cmd := clientCommand(&cobra.Command{
		Use:   "transfer [NAME]",
		Short: "Hand a region's leadership to another server",
		Long: `Make the server NAME its region's leader. Without a name, the leader of --region picks
the follower that is furthest along. A leader does that by itself on SIGTERM.`,
		Example: `  kkv server transfer us-east-s2
  kkv server transfer --region us-east`,
		Args: arguments(0, 1),
	}, func(ctx context.Context, s *session, args []string) (err error) {
		var op *operator
		var heir listedServer
		if len(args) == 1 {
			op, heir, err = s.findServer(ctx, args[0])
		} else {
			op, err = s.dialRegion(ctx)
			heir.Region = s.region
		}
		if err != nil {
			return err
		}
		transfer.Name = heir.Name
		plan, err := order(ctx, op, heir.Region, api.ServerTransfer, transfer)
		if err != nil {
			return err
		}
		return s.showSteps(plan.Steps, transfer.DryRun, "")
	})
	dryRunFlag(cmd, &transfer.DryRun)
	return cmd
}
