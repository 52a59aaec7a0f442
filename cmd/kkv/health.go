package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/web"
)

const defaultHealthWait = 10 * time.Minute

func init() { web.Version = buildVersion().Version } // for kkv_build_info

func newHealthCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "health",
		Short: "Gate a restart on the cluster's health",
		Long: `Checks for scripts. Each exits with 0 for yes, with 4 and the reasons for no, and with 1 if
it could not ask.`,
		Example: `  kkv health safe-to-stop us-east-1 --wait
  systemctl restart kkv-server
  kkv health ready us-east-1 --wait`,
	}
	cmd.AddCommand(newOKToStopCommand(), newReadyCommand())
	return cmd
}

// healthCheck is a question with a yes or a no, which may be asked until it is yes.
type healthCheck struct {
	yes, no  string
	wait     bool
	patience config.Duration
}

func (h *healthCheck) addFlags(cmd *cobra.Command) *cobra.Command {
	h.patience = config.Duration(defaultHealthWait)
	cmd.Flags().BoolVar(&h.wait, "wait", false, "ask until the answer is yes")
	cmd.Flags().Var(&h.patience, "wait-timeout", "with --wait: take no for an answer after this long")
	return cmd
}

func newOKToStopCommand() *cobra.Command {
	h := &healthCheck{yes: "Safe to stop.", no: "not safe to stop"}
	return h.addFlags(clientCommand(&cobra.Command{
		Use:   "safe-to-stop NAME...",
		Short: "Say whether servers and drives can stop now",
		Long: `Say whether these servers and drives can all stop now. They cannot while another voter of
a server's region, or another copy of a drive's range, is down, behind or not known to be
sound. Name everything that stops together, such as all the drives of a process.

The answer reserves nothing, so restart one thing at a time in the whole cluster.`,
		Example: `  kkv health safe-to-stop us-east-1
  kkv health safe-to-stop us-east-d1 us-east-d2 --wait`,
		Args:        arguments(1, -1),
		Annotations: completes("drive"),
	}, func(_ context.Context, s *session, names []string) error {
		return h.run(s, s.askCluster(api.SafeToStop, names))
	}))
}

func newReadyCommand() *cobra.Command {
	h := &healthCheck{yes: "Ready.", no: "not ready"}
	var url string
	cmd := h.addFlags(clientCommand(&cobra.Command{
		Use:   "ready [NAME...]",
		Short: "Say whether servers and drives serve, and have caught up",
		Long: `Say whether these servers and drives serve, and have caught up. A server must have a leader
and a vote, and have applied all that is committed. A drive must answer its leader, and
have got the writes that it missed.

With --url, ask one process's /readyz instead, which needs no credential.`,
		Example: `  kkv health ready us-east-1 --wait
  kkv health ready --url https://10.0.1.11:7180 --tls-ca ca.pem`,
		Args:        arguments(0, -1),
		Annotations: completes("drive"),
	}, func(_ context.Context, s *session, names []string) error {
		if (url == "") == (len(names) == 0) {
			return usageError("give either names of servers and drives, or --url")
		}
		if url == "" {
			return h.run(s, s.askCluster(api.Ready, names))
		}
		ask, err := s.askURL(url)
		if err != nil {
			return err
		}
		return h.run(s, ask)
	}))
	cmd.Flags().StringVar(&url, "url", "", "`address` of a server's or a drive's HTTP port, from http:// or https://")
	return cmd
}

type healthQuestion func(context.Context) (api.Verdict, error)

func (h *healthCheck) run(s *session, ask healthQuestion) error {
	verdict, err := h.await(s, ask)
	if err != nil {
		return err
	}
	verdict.Reasons = orEmpty(verdict.Reasons)
	if err := s.result(verdict, func() {
		if verdict.OK {
			s.linef("%s", h.yes)
		}
	}); err != nil || verdict.OK {
		return err
	}
	lines := []string{h.no + ":"}
	for _, reason := range verdict.Reasons {
		lines = append(lines, "  "+show.Line(reason))
	}
	return exitWith(exitConflict, "%s", strings.Join(lines, "\n"))
}

// await rides out failures that may pass, since what restarts may be what it asks.
func (h *healthCheck) await(s *session, ask healthQuestion) (api.Verdict, error) {
	deadline, told := time.Now().Add(time.Duration(h.patience)), ""
	for pause := firstPoll; ; pause = min(2*pause, slowestPoll) {
		ctx, cancel := s.step()
		verdict, err := ask(ctx)
		cancel()
		lasting := err != nil && (exitCode(err) == exitUsage || exitCode(err) == exitNotFound || rpc.CodeOf(err) == rpc.CodeDenied)
		if verdict.OK || lasting || !h.wait || !time.Now().Before(deadline) {
			return verdict, err
		}
		why := strings.Join(verdict.Reasons[:min(len(verdict.Reasons), 1)], "")
		if err != nil {
			why = err.Error()
		}
		if why != told && s.cmd.Context().Err() == nil {
			s.notef("waiting: %s", why)
			told = why
		}
		if !s.rest(min(pause, time.Until(deadline))) {
			return verdict, fmt.Errorf("interrupted, and still %s", h.no)
		}
	}
}

// askCluster connects when it is first asked. Any region can answer, so after a
// failure the next one has its turn, with what is left of the time.
func (s *session) askCluster(method api.Method[api.CheckArgs, api.Verdict], names []string) healthQuestion {
	var op *operator
	return func(ctx context.Context) (verdict api.Verdict, first error) {
		if op == nil {
			if op, first = s.dial(ctx); first != nil {
				return verdict, first
			}
		}
		for range op.regions {
			verdict, err := api.Ask(ctx, op.Caller, op.regions[0], method, api.CheckArgs{Names: names})
			if code := rpc.CodeOf(err); err == nil || code == rpc.CodeNotFound || code == rpc.CodeInvalid {
				return verdict, err
			}
			op.regions = append(op.regions[1:], op.regions[0])
			if first = cmp.Or(first, err); ctx.Err() != nil {
				break
			}
		}
		return verdict, first
	}
}
