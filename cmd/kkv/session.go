package main

import (
	"context"
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
)

const (
	// devClientFile is what `kkv dev` writes when it is given no --dir.
	devClientFile  = "kkv-dev/client.yaml"
	defaultTimeout = 10 * time.Second
	// readLinger lets a client report its accesses, without waiting on a drive that has frozen.
	readLinger = 300 * time.Millisecond
)

// session is one run of a command that talks to a cluster: the flags that all such
// commands share, and the connections that they lead to.
type session struct {
	printer
	cmd *cobra.Command

	servers                  []string
	cluster, region, table   string
	consistency, keyEncoding string
	ca, tokenFile            string
	timeout                  config.Duration
	deadline                 time.Time // of the latest step
	wrote                    bool
	closers                  []func()
}

// sessionBody does a command's work. Its context ends after --timeout.
type sessionBody func(ctx context.Context, s *session, args []string) error

// clientCommand gives cmd the client flags, and makes it run body.
func clientCommand(cmd *cobra.Command, body sessionBody) *cobra.Command {
	s := &session{cmd: cmd, timeout: config.Duration(defaultTimeout), keyEncoding: "text"}
	s.addFlags()
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		s.attach(cmd.OutOrStdout())
		ctx, cancel := s.step()
		defer cancel()
		err := body(ctx, s, args)
		if flushed := s.flush(); err == nil {
			err = flushed
		}
		s.close(err == nil)
		return s.explain(err)
	}
	return cmd
}

func (s *session) addFlags() {
	flags := s.cmd.Flags()
	flags.StringSliceVar(&s.servers, "servers", nil, "`addresses` of metadata servers; one that answers is enough (default: from ./"+devClientFile+")")
	flags.StringVar(&s.cluster, "cluster", "", "refuse servers whose cluster has another `id`")
	flags.StringVar(&s.region, "region", "", "`name` of the region you are in (default: that of the first server to answer)")
	flags.StringVar(&s.ca, "tls-ca", "", "PEM `file` of a secure cluster's CA")
	flags.StringVar(&s.tokenFile, "token-file", "", "`file` with your credential's token (default: the token in "+tokenVariable+")")
	config.MarkPath(flags, "tls-ca", "token-file")
	flags.StringVar(&s.table, "table", client.DefaultTable, "`name` of the table")
	flags.Var(&s.timeout, "timeout", "give up after this long")
	choiceFlag(s.cmd, &s.consistency, "consistency", "",
		"strong reads see every finished write; nearest reads ask one drive and may be stale (default: by the table's mode)",
		string(client.Strong), string(client.Nearest))
	choiceFlag(s.cmd, &s.keyEncoding, "key-encoding", "", "how keys are spelt in arguments and in text output", keyEncodings...)
	s.addFlag(s.cmd)
	completeFlag(s.cmd, "table", s.completer(tableNames))
	completeFlag(s.cmd, "region", s.completer(regionNames))
	// A script may pass the same flags to every command, but help shows only those that matter.
	for _, name := range []string{"table", "consistency", "key-encoding"} {
		flags.Lookup(name).Hidden = true
	}
	s.cmd.ValidArgsFunction = s.argumentCompleter()
}

// keyCommand is a clientCommand that takes keys.
func keyCommand(cmd *cobra.Command, body sessionBody) *cobra.Command {
	flags := clientCommand(cmd, body).Flags()
	flags.Lookup("table").Hidden, flags.Lookup("key-encoding").Hidden = false, false
	return cmd
}

// readCommand is a keyCommand that reads values.
func readCommand(cmd *cobra.Command, body sessionBody) *cobra.Command {
	keyCommand(cmd, body).Flags().Lookup("consistency").Hidden = false
	return cmd
}

// step starts the timeout afresh, for commands that wait for input or for a job.
func (s *session) step() (context.Context, context.CancelFunc) {
	s.deadline = time.Now().Add(time.Duration(s.timeout))
	return context.WithDeadline(s.cmd.Context(), s.deadline)
}

// close ends the connections. After a success it waits for that: briefly after a read,
// and within the timeout after a write, which may yet reach its third copy.
func (s *session) close(wait bool) {
	closed := make(chan struct{})
	go func() {
		defer close(closed)
		for _, closer := range s.closers {
			closer()
		}
	}()
	linger := readLinger
	if s.wrote {
		linger = time.Until(s.deadline)
	}
	if wait {
		select {
		case <-closed:
		case <-time.After(linger):
		}
	}
}

// explain puts the context package's errors in the user's terms.
func (s *session) explain(err error) error {
	if err == nil {
		return nil
	}
	late := "no answer in time" // some shorter limit, perhaps a server's
	if time.Until(s.deadline) <= 0 {
		late = fmt.Sprintf("no answer within %v", s.timeout)
	}
	words := strings.NewReplacer(context.DeadlineExceeded.Error(), late, context.Canceled.Error(), "interrupted")
	return exitWith(exitCode(err), "%s", words.Replace(err.Error()))
}

// notef tells the user something that is no part of the result.
func (s *session) notef(format string, args ...any) {
	fmt.Fprintln(s.cmd.ErrOrStderr(), "kkv:", show.Line(fmt.Sprintf(format, args...)))
}

// findServers settles which servers to ask.
func (s *session) findServers() error {
	if s.timeout == 0 {
		return usageError("--timeout must be more than 0")
	}
	if len(s.servers) == 0 {
		if _, err := os.Stat(devClientFile); err == nil {
			if err := config.BindFile(s.cmd, devClientFile); err != nil {
				return err
			}
		}
	}
	if s.servers = strings.Fields(strings.Join(s.servers, " ")); len(s.servers) == 0 {
		return usageError("no servers are given. Pass --servers HOST:PORT or --config client.yaml, or run `kkv dev` in this folder to start a cluster")
	}
	for _, addr := range s.servers {
		if err := checkHostPort(addr); err != nil {
			return err
		}
	}
	return nil
}

func checkHostPort(addr string) error {
	_, port, err := net.SplitHostPort(addr)
	if n, badPort := strconv.ParseUint(port, 10, 16); err != nil || badPort != nil || n == 0 {
		return usageError("the address %q is not of the form HOST:PORT", addr)
	}
	return nil
}

// open connects a client for data.
func (s *session) open(ctx context.Context) (*client.Client, error) {
	cfg, err := s.clientConfig()
	if err != nil {
		return nil, err
	}
	c, err := client.Open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	s.closers = append(s.closers, func() { _ = c.Close() }) // it reports nothing
	return c, nil
}

// openKey decodes a key, and connects to its table.
func (s *session) openKey(ctx context.Context, argument string) (*client.Table, []byte, error) {
	key, err := s.decodeKey(argument)
	if err != nil {
		return nil, nil, err
	}
	if len(key) == 0 {
		return nil, nil, usageError("the key is empty")
	}
	c, err := s.open(ctx)
	if err != nil {
		return nil, nil, err
	}
	return c.Table(s.table), key, nil
}
