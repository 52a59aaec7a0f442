package main

import (
	"context"
	"errors"
	"path"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/object"
)

func newObjectMoveCommand() *cobra.Command {
	var c copier
	cmd := objectCommand(&cobra.Command{
		Use:   "mv SOURCE TARGET",
		Short: "Rename objects, also across buckets",
		Long: `Rename objects, one by one and without moving their data. If it is interrupted, an
object may have both names, and running it again finishes the move.`,
		Example: `  kkv object mv photos/new.jpg photos/2026/
  kkv object mv -r photos/2025 archive/photos/2025`,
		Args: arguments(2, 2),
	}, func(ctx context.Context, s *objectSession, args []string) error {
		c.objectSession = s
		from, _ := parseObjectPath(args[0])
		to, _ := parseObjectPath(args[1])
		return c.within(ctx, "Moved", from, to, (*object.Bucket).Rename)
	})
	c.addFlags(cmd)
	return cmd
}

// placer is Bucket.Copy or Bucket.Rename.
type placer func(*object.Bucket, context.Context, string, object.Source, object.CopyOptions) (object.Info, error)

// within copies or moves objects inside the cluster.
func (c *copier) within(ctx context.Context, verb string, from, to objectPath, place placer) error {
	switch {
	case c.recursive:
		from.name, to.name = asFolder(from.name), asFolder(to.name)
		if from.bucket == to.bucket && strings.HasPrefix(to.name, from.name) {
			return usageError("%s is inside %s", to, from)
		}
	case isFolder(from.name):
		return usageError("%s is a folder; pass --recursive", from)
	case isFolder(to.name):
		to.name += path.Base(from.name)
	}
	source, err := c.bucket(ctx, from.bucket)
	if err != nil {
		return err
	}
	target, err := c.bucket(ctx, to.bucket)
	if err == nil && c.recursive && from.bucket == to.bucket {
		err = checkNoOverlap(ctx, source, from.name, to.name)
	}
	if err != nil {
		return err
	}
	o := object.CopyOptions{If: c.condition()}
	if c.contentType != "" {
		o.Amend = func(a *object.Attributes) error { a.ContentType = c.contentType; return nil }
	}
	return c.runBatch(ctx, verb, func(b *batch) error {
		return selectObjects(ctx, source, from, c.recursive, func(info object.Info) error {
			name := to.name + info.Name[len(from.name):]
			if name == "" {
				return nil // the marker of a folder that becomes the bucket
			}
			return b.start(func() error {
				placed, err := place(target, ctx, name, object.Source{Bucket: source, Name: info.Name}, o)
				b.bytes.Add(placed.Size)
				return err
			})
		})
	})
}

// checkNoOverlap refuses to move a folder up if that would put objects back into it, where
// they could replace others that have yet to move.
func checkNoOverlap(ctx context.Context, b *object.Bucket, from, to string) error {
	rest, up := strings.CutPrefix(from, to)
	if !up {
		return nil
	}
	page, err := b.List(ctx, object.ListOptions{Prefix: from + rest, Limit: 1})
	if err == nil && len(page.Objects) > 0 {
		return usageError("%q would land inside the source; go by way of another folder", page.Objects[0].Name)
	}
	return err
}

func newObjectRemoveCommand() *cobra.Command {
	var recursive, dryRun bool
	cmd := objectCommand(&cobra.Command{
		Use:     "rm BUCKET/NAME...",
		Aliases: []string{"delete"},
		Short:   "Delete objects",
		Long:    "Delete objects, for good. Exit 3 if there is none of that name. Their space returns with `kkv object gc`,\nwhich gateways and mounts run by themselves.",
		Example: `  kkv object rm photos/blurred.jpg
  kkv object rm -r photos/2019 --dry-run`,
		Args: arguments(1, -1),
	}, func(ctx context.Context, s *objectSession, args []string) error {
		verb := "Deleted"
		if dryRun {
			verb = "Would delete"
		}
		return s.runBatch(ctx, verb, func(b *batch) error {
			for _, argument := range args {
				p, _ := parseObjectPath(argument)
				if err := s.remove(ctx, b, p, recursive, dryRun); err != nil {
					return err
				}
			}
			return nil
		})
	})
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "delete all that is under the folder NAME")
	config.MarkExplicit(cmd.Flags(), "recursive")
	dryRunFlag(cmd, &dryRun)
	return cmd
}

func (s *objectSession) remove(ctx context.Context, b *batch, p objectPath, recursive, dryRun bool) error {
	if p.name == "" && !recursive {
		return usageError("%s names no object; pass --recursive to delete all of the bucket's", p)
	}
	bucket, err := s.bucket(ctx, p.bucket)
	if err != nil {
		return err
	}
	return selectObjects(ctx, bucket, p, recursive, func(info object.Info) error {
		if dryRun && !s.wantsJSON() {
			s.linef("%s", show.Text(objectPath{p.bucket, info.Name}.String()))
		}
		return b.start(func() error {
			if b.bytes.Add(info.Size); dryRun {
				return nil
			}
			return bucket.Delete(ctx, info.Name, nil)
		})
	})
}

type collectedJSON struct {
	Deleted int64 `json:"deleted_chunks"`
	Waiting int64 `json:"waiting_chunks"`
	Writes  int64 `json:"abandoned_writes"`
	Uploads int64 `json:"aborted_uploads"`
}

func newObjectCollectCommand() *cobra.Command {
	grace, abandon := config.Duration(5*time.Minute), config.Duration(time.Hour)
	var uploads config.Duration
	cmd := objectCommand(&cobra.Command{
		Use:   "gc",
		Short: "Free the space of deleted and replaced objects",
		Long: `Delete the chunks that no object uses. Gateways, mounts and programs that use the
library take turns at this by themselves. It is safe at any time, with any flags.

A chunk that is found unused waits out --grace, for readers of the old object, and goes
in a later run.`,
		Example: `  kkv object gc --grace 0
  kkv object gc --abort-uploads 168h`,
		Args: arguments(0, 0),
	}, func(ctx context.Context, s *objectSession, _ []string) error {
		if err := s.connect(); err != nil {
			return err
		}
		s.wrote = true
		done, err := s.store.Collect(ctx, object.CollectOptions{Grace: zeroAsNone(grace), Abandon: zeroAsNone(abandon), Uploads: time.Duration(uploads)})
		if errors.Is(err, object.ErrConflict) {
			s.notef("that pass does the work; nothing is lost")
		}
		if err != nil {
			return err
		}
		return s.result(collectedJSON(done), func() {
			s.linef("Deleted %s, and left %d for their grace. Ended %s and %s.", show.Count(int(done.Deleted), "chunk"), done.Waiting,
				show.Count(int(done.Writes), "abandoned write"), show.Count(int(done.Uploads), "upload"))
		})
	})
	cmd.Flags().Var(&grace, "grace", "keep unused chunks this long for readers")
	cmd.Flags().Var(&abandon, "abandon", "make a write fail that has stalled for this long; under 5m, running ones may too")
	cmd.Flags().Var(&uploads, "abort-uploads", "abort the multipart uploads that began longer ago than this (default: none)")
	return cmd
}

// zeroAsNone is for the library, where zero means the default.
func zeroAsNone(d config.Duration) time.Duration {
	if d == 0 {
		return -1
	}
	return time.Duration(d)
}
