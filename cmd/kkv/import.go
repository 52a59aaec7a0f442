package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/dump"
)

const (
	defaultImportWrites = 32
	maxImportWrites     = 1024
)

func newImportCommand() *cobra.Command {
	var (
		choice            tableChoice
		importer          dump.Importer
		check, unverified bool
	)
	cmd := clientCommand(&cobra.Command{
		Use:   "import FILE",
		Short: "Store the tables of an export",
		Long: `Store the tables of an export, plain or in gzip, and create those that are missing. A key
that exists gets the export's value, and keys that the export lacks stay. Keys expire when
they would have, and those that already have are skipped. Repeating an import is safe.

A file is verified in full before anything is written. A pipe (FILE is - for standard
input) is stored as it arrives, and a fault in it fails the import only when it is reached.
--timeout applies to each write.`,
		Example: `  kkv import backup.jsonl.gz --check
  kkv import backup.jsonl.gz --tables photos --keep-existing
  echo '{"key": "greeting", "value": "hello"}' | kkv import - --unverified`,
		Args: choice.arguments(1, 1),
	}, func(_ context.Context, s *session, args []string) error {
		if importer.Parallel < 1 || importer.Parallel > maxImportWrites {
			return usageError("--parallel must be from 1 to %d", maxImportWrites)
		}
		in, err := s.openExport(args[0])
		if err != nil {
			return err
		}
		defer in.close()
		in.Unverified, in.LooseTable, importer.Tables = unverified, s.table, choice.names
		if check {
			return s.checkExport(in.Source, choice.names)
		}
		return s.importExport(importer, in)
	})
	choice.addFlag(cmd, "import")
	flags := cmd.Flags()
	flags.BoolVar(&check, "check", false, "only verify the export, which needs no cluster")
	flags.BoolVar(&importer.KeepExisting, "keep-existing", false, "leave a key alone if it has a value")
	flags.BoolVar(&unverified, "unverified", false, "take lines that were edited or made elsewhere, without header or trailer; keys before any table go to --table")
	flags.IntVar(&importer.Parallel, "parallel", defaultImportWrites, "how many writes run at once")
	return cmd
}

// exportInput is an opened export.
type exportInput struct {
	dump.Source
	// rewind is nil for a pipe, which can be read only once.
	rewind func() error
	close  func()
}

func (s *session) openExport(path string) (exportInput, error) {
	ctx := s.cmd.Context()
	in := exportInput{Source: dump.Source{Reader: s.cmd.InOrStdin(), Name: "standard input"}, close: func() {}}
	if path != "-" {
		f, err := interruptible(ctx, func() (*os.File, error) { return os.Open(path) }) // a named pipe waits for its writer
		if pathErr, ok := errors.AsType[*os.PathError](err); ok {
			return in, &config.Error{Source: path, Err: pathErr.Err}
		} else if err != nil {
			return in, err
		}
		in.Reader, in.Name, in.close = f, path, func() { _ = f.Close() }
	} else if show.IsTerminal(in.Reader) {
		s.notef("reading the export from the terminal; end it with Ctrl-D")
	}
	if f, ok := in.Reader.(*os.File); ok {
		info, err := f.Stat()
		if start, seekErr := f.Seek(0, io.SeekCurrent); err == nil && seekErr == nil && info.Mode().IsRegular() {
			in.rewind = func() error {
				_, err := f.Seek(start, io.SeekStart)
				return err
			}
			return in, nil
		}
	}
	in.Reader = &abandonable{ctx: ctx, r: in.Reader}
	return in, nil
}

// abandonable lets an interrupt end the wait for a silent pipe.
type abandonable struct {
	ctx    context.Context
	r      io.Reader
	buffer [64 << 10]byte // an abandoned read must not write to the caller's
}

func (a *abandonable) Read(p []byte) (int, error) {
	if err := a.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := interruptible(a.ctx, func() (int, error) { return a.r.Read(a.buffer[:min(len(p), len(a.buffer))]) })
	return copy(p, a.buffer[:n]), err
}

func (s *session) checkExport(source dump.Source, tables []string) error {
	var progress dump.Progress
	stop := s.watch("Verifying", &progress, 0)
	header, err := dump.Check(s.cmd.Context(), source, tables, &progress)
	if stop(); err != nil {
		return err
	}
	totals := totalsOf(&progress)
	return s.result(struct {
		transferTotals
		dump.Header
		Verified bool `json:"verified"`
	}{totals, header, !source.Unverified}, func() {
		if source.Unverified {
			s.linef("The lines are well formed: %s.", totals)
		} else {
			s.linef("The export is sound: %s, begun at %s.", totals, time.Unix(header.Time, 0).UTC().Format(time.RFC3339))
		}
	})
}

func (s *session) importExport(importer dump.Importer, in exportInput) (err error) {
	opening, cancel := s.step()
	defer cancel()
	if importer.Client, err = s.open(opening); err != nil {
		return err
	}
	importer.Differs = func(there client.TableInfo, exported dump.Table) {
		s.notef("the table %s keeps %s, where the export has %s; `kkv table alter` changes that",
			there.Name, tableSettings(there.Mode, there.TTL), tableSettings(cmp.Or(exported.Mode, client.Quorum), exported.TTL))
	}
	var whole, progress dump.Progress
	if in.rewind != nil {
		stop := s.watch("Verifying", &whole, 0)
		err := importer.Rehearse(s.cmd.Context(), in.Source, &whole)
		if stop(); err == nil {
			err = in.rewind()
		}
		if err != nil {
			return fmt.Errorf("%w\nNothing was imported.", err) //nolint:revive,staticcheck // a sentence for the user
		}
	}
	stop := s.watch("Importing", &progress, whole.Keys.Load())
	err = importer.Import(s.cmd.Context(), in.Source, &progress)
	stop()
	totals := totalsOf(&progress)
	if err != nil {
		return fmt.Errorf("%w\nThe import stopped after %s, and is safe to repeat.", err, totals) //nolint:revive,staticcheck // likewise
	}
	_, cancel = s.step() // the last writes get the whole timeout to reach their third copies
	defer cancel()
	s.wrote = true
	return s.result(totals, func() {
		if s.linef("Imported %s.", totals); importer.KeepExisting {
			s.linef("Of those, %d had a value and kept it.", totals.Kept)
		}
		if totals.Expired > 0 {
			s.linef("Skipped %d of them that had expired.", totals.Expired)
		}
	})
}
