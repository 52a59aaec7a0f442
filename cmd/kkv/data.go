package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
)

// itemJSON is a key with whichever of its value, version and expiry the command knows.
type itemJSON struct {
	Key         *string        `json:"key,omitempty"`
	KeyBase64   []byte         `json:"key_base64,omitempty"`
	Value       *string        `json:"value,omitempty"`
	ValueBase64 []byte         `json:"value_base64,omitempty"`
	Version     client.Version `json:"version,omitempty"`
	Expires     int64          `json:"expires,omitempty"`
}

func newItemJSON(item client.Item) itemJSON {
	j := itemJSON{Version: item.Version}
	if j.Key, j.KeyBase64 = lossless(item.Key); item.Value != nil {
		j.Value, j.ValueBase64 = lossless(item.Value)
	}
	if !item.Expires.IsZero() {
		j.Expires = item.Expires.Unix()
	}
	return j
}

// writeFlags are the conditions and options of put and del.
type writeFlags struct {
	ifVersion         string
	ifAbsent, waitAll bool
	ttl               config.Duration
}

func (w *writeFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&w.ifVersion, "if-version", "", "only if the key has this `version`; otherwise exit 4")
	cmd.Flags().BoolVar(&w.waitAll, "wait-all", false, "wait for every copy, so that nearest reads see the change")
}

func (w *writeFlags) options(cmd *cobra.Command) (options []client.WriteOption) {
	// An empty --if-version, as from an unset shell variable, must not become a plain write.
	if cmd.Flags().Changed("if-version") {
		options = append(options, client.IfVersion(client.Version(w.ifVersion)))
	}
	if w.ifAbsent {
		options = append(options, client.IfAbsent())
	}
	if w.waitAll {
		options = append(options, client.WaitAll())
	}
	if cmd.Flags().Changed("ttl") {
		options = append(options, client.TTL(time.Duration(w.ttl)))
	}
	return options
}

func newPutCommand() *cobra.Command {
	var write writeFlags
	cmd := keyCommand(&cobra.Command{
		Use:   "put KEY [VALUE]",
		Short: "Store a value",
		Long:  "Store a value of up to 1 MiB, and print its version. Without VALUE, read it from standard input.",
		Example: `  kkv put greeting hello
  kkv put photos/cat.jpg < cat.jpg
  kkv put lock mine --if-absent --ttl 30s
  kkv put counter 2 --if-version "$(kkv get counter -o json | jq -r .version)"`,
		Args: arguments(1, 2),
	}, func(_ context.Context, s *session, args []string) error {
		value, err := s.readValue(args[1:])
		if err != nil {
			return err
		}
		ctx, cancel := s.step() // the wait for input does not count
		defer cancel()
		table, key, err := s.openKey(ctx, args[0])
		if err != nil {
			return err
		}
		s.wrote = true
		version, err := table.Put(ctx, key, value, write.options(s.cmd)...)
		if err != nil {
			return err
		}
		return s.result(newItemJSON(client.Item{Key: key, Version: version}), func() { s.linef("%s", version) })
	})
	write.add(cmd)
	cmd.Flags().BoolVar(&write.ifAbsent, "if-absent", false, "only if the key has no value; otherwise exit 4")
	ttlFlag(cmd, &write.ttl, "let the value expire after this long, or with 0 never (default: the table's)")
	return cmd
}

// readValue takes the argument if there is one, and otherwise standard input.
func (s *session) readValue(args []string) ([]byte, error) {
	if len(args) > 0 {
		return []byte(args[0]), nil
	}
	if err := s.findServers(); err != nil {
		return nil, err // before the user types a value in vain
	}
	stdin := s.cmd.InOrStdin()
	if show.IsTerminal(stdin) {
		s.notef("reading the value from the terminal; end it with Ctrl-D")
	}
	value, err := interruptible(s.cmd.Context(), func() ([]byte, error) {
		return io.ReadAll(io.LimitReader(stdin, client.MaxValueSize+1))
	})
	if err != nil {
		return nil, fmt.Errorf("read the value: %w", err)
	}
	if len(value) > client.MaxValueSize {
		return nil, usageError("the value is larger than the limit of %d bytes (%v)", client.MaxValueSize, config.Size(client.MaxValueSize))
	}
	return value, nil
}

func newGetCommand() *cobra.Command {
	return readCommand(&cobra.Command{
		Use:   "get KEY",
		Short: "Print a value",
		Long: `Print a key's value, or exit 3 if it has none. A pipe or a file gets the exact bytes.
A terminal gets control characters escaped, and a final newline.`,
		Example: `  kkv get greeting
  kkv get photos/cat.jpg --consistency nearest > cat.jpg
  kkv get 00ff --key-encoding hex -o json`,
		Args: arguments(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		table, key, err := s.openKey(ctx, args[0])
		if err != nil {
			return err
		}
		item, err := table.Get(ctx, key, client.Consistency(s.consistency))
		if errors.Is(err, client.ErrNotFound) {
			return fmt.Errorf("key %s: %w", briefly(args[0]), err)
		} else if err != nil {
			return err
		}
		return s.result(newItemJSON(item), func() {
			if text := string(item.Value); s.terminal {
				fmt.Fprintln(s.out, show.Lines(strings.TrimSuffix(text, "\n")))
			} else {
				fmt.Fprint(s.out, text)
			}
		})
	})
}

func newDelCommand() *cobra.Command {
	var write writeFlags
	cmd := keyCommand(&cobra.Command{
		Use:     "del KEY",
		Aliases: []string{"delete"},
		Short:   "Delete a key",
		Long:    "Delete a key. Without --if-version, it is no error if the key has no value.",
		Example: `  kkv del greeting
  kkv del lock --if-version "$version"`,
		Args: arguments(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		table, key, err := s.openKey(ctx, args[0])
		if err != nil {
			return err
		}
		s.wrote = true
		if err := table.Delete(ctx, key, write.options(s.cmd)...); err != nil {
			return err
		}
		return s.result(newItemJSON(client.Item{Key: key}), func() {})
	})
	write.add(cmd)
	return cmd
}
