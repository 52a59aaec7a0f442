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

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/s3"
	"github.com/kinetickv/kinetickv/internal/s3/access"
)

func newS3KeyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "key",
		Short: "Create, list and revoke access keys",
		Long:  "An access key lets an S3 client use some buckets, through any gateway. Keys are kept in the store.",
		Example: `  kkv s3 key create backups --buckets 'backup-*' --secret-out backups.env
  kkv s3 key revoke backups`,
	}
	cmd.AddCommand(newS3KeyCreateCommand(), newS3KeyListCommand(), newS3KeyRevokeCommand())
	return cmd
}

// keyVariables spells a key as S3 clients take it from their environment.
func keyVariables(id, secret string) string {
	return fmt.Sprintf("AWS_ACCESS_KEY_ID=%s\nAWS_SECRET_ACCESS_KEY=%s\nAWS_REGION=%s\n", id, secret, s3.Region)
}

func openKeys(ctx context.Context, s *session, seal access.Seal) (*access.Keys, error) {
	kv, err := s.open(ctx)
	if err != nil {
		return nil, err
	}
	return access.Open(kv, seal), nil
}

type keyCreation struct {
	key                 access.Key
	secretOut, sealFile string
}

func newS3KeyCreateCommand() *cobra.Command {
	k := new(keyCreation)
	cmd := clientCommand(&cobra.Command{
		Use:   "create NAME --buckets BUCKETS",
		Short: "Create an access key, and give out its secret",
		Long: `Create an access key, which works at once. Its secret is given out only this once, as
NAME=value lines: on standard output, or in a new file that only you can read. The key may
also create and delete the buckets that it covers. To rotate one, create another of the same name.`,
		Example: `  kkv s3 key create backups --buckets 'backup-*' --secret-out backups.env
  export $(kkv s3 key create reports --buckets sales,stock --read-only)`,
		Args: arguments(1, 1),
	}, k.run)
	flags := cmd.Flags()
	flags.StringSliceVar(&k.key.Buckets, "buckets", nil, "`names` of the only buckets that it may use; a final * matches any ending")
	flags.BoolVar(&k.key.ReadOnly, "read-only", false, "let it only read and list")
	flags.StringVar(&k.secretOut, "secret-out", "", "new `file` to write the key and its secret to")
	config.MarkPath(flags, "secret-out")
	addSealFlag(cmd, &k.sealFile)
	return cmd
}

func (k *keyCreation) run(ctx context.Context, s *session, args []string) error {
	if k.key.Name = args[0]; len(k.key.Buckets) == 0 {
		return usageError("--buckets is required; '*' stands for all")
	}
	seal, err := access.ReadSeal(k.sealFile)
	if err := cmp.Or(k.key.Check(), err); err != nil {
		return usageError("%w", err)
	}
	keys, err := openKeys(ctx, s, seal)
	if err != nil {
		return err
	}
	s.wrote = true
	key, secret, err := k.create(ctx, s, keys)
	if err != nil {
		return err
	}
	if seal == nil && s.ca != "" {
		s.notef("without --seal-file, any credential that can read the table %s can use this key", access.Table)
	}
	result := struct {
		access.Key
		Secret string `json:"secret,omitempty"`
	}{key, secret}
	if k.secretOut == "" {
		return s.result(result, func() { fmt.Fprint(s.out, keyVariables(key.ID, secret)) })
	}
	result.Secret = ""
	return s.result(result, func() {
		s.linef("Created the access key %s for %s. Its secret is in %s.", key.ID, key.Name, k.secretOut)
	})
}

// create makes the secret's file first, so that no key is made whose secret has nowhere to go.
func (k *keyCreation) create(ctx context.Context, s *session, keys *access.Keys) (key access.Key, secret string, err error) {
	var file *os.File
	if k.secretOut != "" {
		if file, err = os.OpenFile(k.secretOut, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err != nil {
			return key, "", usageError("--secret-out must be a new file: %w", err)
		}
	}
	key, secret, err = keys.Create(ctx, k.key)
	if err != nil && exitCode(err) == exitUnknown {
		s.notef("if kkv s3 key list shows %s, revoke it", key.ID)
	}
	switch {
	case file == nil:
		return key, secret, err
	case err != nil:
		return key, "", errors.Join(err, file.Close(), os.Remove(k.secretOut))
	}
	_, err = file.WriteString(keyVariables(key.ID, secret))
	if err := cmp.Or(err, file.Sync(), file.Close()); err != nil {
		return key, "", fmt.Errorf("the key %s was made, but its secret is lost; revoke it and create another: %w", key.ID, err)
	}
	return key, secret, nil
}

func newS3KeyListCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the access keys",
		Example: "  kkv s3 key list",
		Args:    arguments(0, 0),
	}, func(ctx context.Context, s *session, _ []string) error {
		keys, err := openKeys(ctx, s, nil)
		if err != nil {
			return err
		}
		list, err := keys.List(ctx)
		if err != nil {
			return err
		}
		slices.SortStableFunc(list, func(a, b access.Key) int {
			return cmp.Or(strings.Compare(a.Name, b.Name), cmp.Compare(a.Created, b.Created))
		})
		return s.result(orEmpty(list), func() { printKeys(s, list) })
	})
}

func printKeys(s *session, list []access.Key) {
	table := show.NewTable(s.out, "ACCESS KEY", "NAME", "ROLE", "BUCKETS", "CREATED")
	for _, key := range list {
		role := "read-write"
		if key.ReadOnly {
			role = "read-only"
		}
		table.Row(key.ID, key.Name, role, strings.Join(key.Buckets, ","), time.Unix(key.Created, 0).UTC().Format(time.DateOnly))
	}
	table.Flush()
}

func newS3KeyRevokeCommand() *cobra.Command {
	return clientCommand(&cobra.Command{
		Use:   "revoke ACCESS-KEY|NAME",
		Short: "Revoke an access key, or all of a name",
		Long: fmt.Sprintf(`Revoke access keys for good, and with them the URLs that they signed. Within %v
no gateway takes a request from them; one that is already under way may finish.`, access.CacheLife),
		Example: "  kkv s3 key revoke backups",
		Args:    arguments(1, 1),
	}, revokeKeys)
}

func revokeKeys(ctx context.Context, s *session, args []string) error {
	keys, err := openKeys(ctx, s, nil)
	if err != nil {
		return err
	}
	list, err := keys.List(ctx)
	if err != nil {
		return err
	}
	var revoked []string
	for _, key := range list {
		if key.ID != args[0] && key.Name != args[0] {
			continue
		}
		s.wrote = true
		if err := keys.Revoke(ctx, key.ID); err != nil {
			return fmt.Errorf("revoke %s: %w", key.ID, err)
		}
		revoked = append(revoked, key.ID)
	}
	if len(revoked) == 0 {
		return exitWith(exitNotFound, "no access key has that id or name; see kkv s3 key list")
	}
	result := struct {
		IDs     []string `json:"ids"`
		Revoked bool     `json:"revoked"`
	}{revoked, true}
	return s.result(result, func() {
		s.linef("Revoked %s. Every gateway heeds that within %v.", strings.Join(revoked, ", "), access.CacheLife)
	})
}
