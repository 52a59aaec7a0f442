package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/pki"
)

type credentialJSON struct {
	Name    string   `json:"name"`
	ID      int64    `json:"id,string"` // too large for JavaScript's numbers
	Role    fsm.Role `json:"role"`
	Tables  []string `json:"tables"`
	Created int64    `json:"created"`
	Revoked bool     `json:"revoked"`
}

func credentialOf(c fsm.Credential) credentialJSON {
	out := credentialJSON{c.Name, c.ID, c.Role, []string{}, c.Created, c.Revoked}
	for _, table := range c.Tables {
		out.Tables = append(out.Tables, table.Name)
	}
	return out
}

func newCredentialCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "credential",
		Short: "Create, list and revoke credentials",
		Long: `A credential says what the holder of its token may do, on servers and drives alike. A
secure cluster starts with one, "admin", whose token "kkv init" writes to admin.token.`,
		Example: `  kkv credential create shop --role read-write --tables orders --token-out shop.token
  kkv credential revoke shop`,
	}
	cmd.AddCommand(newCredentialCreateCommand(), newCredentialListCommand(), newCredentialRevokeCommand())
	return cmd
}

type credentialCreation struct {
	role, tokenOut string
	tables         []string
}

func newCredentialCreateCommand() *cobra.Command {
	c := new(credentialCreation)
	cmd := clientCommand(&cobra.Command{
		Use:   "create NAME --role ROLE",
		Short: "Create a credential, and give out its token",
		Long: `Create a credential, and wait until every region and drive has it. Its token is given
out only this once: on standard output, or in a new file that only you can read.`,
		Example: `  kkv credential create shop --role read-write --tables orders,carts --token-out shop.token
  export KKV_TOKEN=$(kkv credential create reports --role read-only)`,
		Args: arguments(1, 1),
	}, c.run)
	choiceFlag(cmd, &c.role, "role", "", "what it may do", string(fsm.Admin), string(fsm.ReadWrite), string(fsm.ReadOnly))
	cmd.Flags().StringSliceVar(&c.tables, "tables", nil, "`names` of the only tables that it may use (default: all)")
	cmd.Flags().StringVar(&c.tokenOut, "token-out", "", "new `file` to write the token to")
	config.MarkPath(cmd.Flags(), "token-out")
	return cmd
}

// check refuses the slips that would grant every table.
func (c *credentialCreation) check(s *session) error {
	switch {
	case s.typed("table"):
		return usageError("--table does not limit a credential; did you mean --tables?")
	case s.cmd.Flags().Changed("tables") && len(c.tables) == 0:
		return usageError("--tables names no table; leave it out to allow all")
	}
	return requireFlags(s.cmd.Flags(), "role")
}

func (c *credentialCreation) run(ctx context.Context, s *session, args []string) error {
	if err := c.check(s); err != nil {
		return err
	}
	op, err := s.dial(ctx)
	if err != nil {
		return err
	}
	made, err := c.create(ctx, s, op, args[0])
	if err != nil {
		return err
	}
	// An interruption ends only the wait, so the token is still shown.
	pending := api.AwaitCredential(ctx, op.Caller, op.standings, made.Credential)
	if len(pending) > 0 {
		s.notef("these get the credential when they are back: %s", strings.Join(pending, "; "))
	}
	result := struct {
		credentialJSON
		Token   string   `json:"token,omitempty"`
		Pending []string `json:"pending"`
	}{credentialOf(made.Credential), made.Token, orEmpty(pending)}
	if c.tokenOut == "" {
		return s.result(result, func() { s.linef("%s", made.Token) })
	}
	result.Token = ""
	return s.result(result, func() { s.linef("Created the %s credential %s. Its token is in %s.", c.role, result.Name, c.tokenOut) })
}

// create makes the token's file first, so that no credential is made whose token has nowhere to go.
func (c *credentialCreation) create(ctx context.Context, s *session, op *operator, name string) (made api.CredentialCreateResult, err error) {
	var file *os.File
	if c.tokenOut != "" {
		if file, err = os.OpenFile(c.tokenOut, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
			return made, usageError("--token-out must be a new file: %w", err)
		}
	}
	made, err = api.Tell(ctx, op.Caller, op.regions[0], api.CredentialCreate, api.CredentialCreateArgs{Name: name, Role: fsm.Role(c.role), Tables: c.tables})
	if err != nil && exitCode(err) == exitUnknown {
		s.notef("if kkv credential list shows %s, revoke it and create it again", name)
	}
	switch {
	case file == nil:
		return made, err
	case err != nil:
		return made, errors.Join(err, file.Close(), os.Remove(c.tokenOut))
	}
	_, err = fmt.Fprintln(file, made.Token)
	if err := cmp.Or(err, file.Sync(), file.Close()); err != nil {
		return made, fmt.Errorf("the credential was made, but its token is lost; revoke it and create it again: %w", err)
	}
	return made, nil
}

func newCredentialListCommand() *cobra.Command {
	var all bool
	cmd := clientCommand(&cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the credentials",
		Example: "  kkv credential list --all",
		Args:    arguments(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		result, err := dialAndSurvey(ctx, s, api.CredentialList)
		if err != nil {
			return err
		}
		list := []credentialJSON{}
		for _, c := range result.Credentials {
			if all || !c.Revoked {
				list = append(list, credentialOf(c))
			}
		}
		slices.SortFunc(list, func(a, b credentialJSON) int {
			return cmp.Or(strings.Compare(a.Name, b.Name), cmp.Compare(a.Created, b.Created))
		})
		return s.result(list, func() { printCredentials(s, list) })
	})
	cmd.Flags().BoolVar(&all, "all", false, "also list those that were revoked")
	return cmd
}

func printCredentials(s *session, list []credentialJSON) {
	table := show.NewTable(s.out, "CREDENTIAL", "ROLE", "TABLES", "CREATED", "STATE")
	for _, c := range list {
		created, state := "-", "valid"
		if c.Created != 0 {
			created = time.Unix(c.Created, 0).UTC().Format(time.DateOnly)
		}
		if c.Revoked {
			state = "revoked"
		}
		table.Row(c.Name, string(c.Role), cmp.Or(strings.Join(c.Tables, ","), "(all)"), created, state)
	}
	table.Flush()
}

func newCredentialRevokeCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:   "revoke NAME",
		Short: "Revoke a credential for good",
		Long: `Revoke a credential, and wait until every region and drive refuses it. If some have not
answered within --timeout, it names them and exits 5; they apply it when they are back.
It is safe to repeat. To revoke the credential that you are using, use another admin's.`,
		Example:     "  kkv credential revoke shop",
		Args:        arguments(1, 1),
		Annotations: completes("credential"),
	}, revokeCredential)
}

func revokeCredential(ctx context.Context, s *session, args []string) error {
	op, err := s.dial(ctx)
	if err != nil {
		return err
	}
	known, err := survey(ctx, op, api.CredentialList)
	if err != nil {
		return err
	}
	own, _ := pki.TokenIdentity(op.token)
	if slices.ContainsFunc(known.Credentials, func(c fsm.Credential) bool { return c.Name == args[0] && c.ID == own }) {
		return exitWith(exitConflict, "%s is the credential that you are using; create another admin, and revoke it with that one", args[0])
	}
	revoked, err := api.Tell(ctx, op.Caller, op.regions[0], api.CredentialRevoke, api.CredentialRevokeArgs{Name: args[0]})
	if err != nil {
		return err
	}
	var pending []string
	for _, c := range revoked.Credentials {
		if c.Revoked = true; len(pending) == 0 { // or else the time is up
			pending = api.AwaitCredential(ctx, op.Caller, op.standings, c)
		}
	}
	if len(pending) > 0 {
		return exitWith(exitUnknown, "%s is revoked, but these may still accept it until they hear so: %s", args[0], strings.Join(pending, "; "))
	}
	result := struct {
		Name    string `json:"name"`
		Revoked bool   `json:"revoked"`
	}{args[0], true}
	return s.result(result, func() { s.linef("Revoked %s. Every region and drive refuses it.", args[0]) })
}

func credentialNames(ctx context.Context, s *session) (names []string, err error) {
	list, err := dialAndSurvey(ctx, s, api.CredentialList)
	for _, c := range list.Credentials {
		if !c.Revoked {
			names = append(names, c.Name)
		}
	}
	return names, err
}
