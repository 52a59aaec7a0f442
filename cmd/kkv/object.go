package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/object"
)

const objectScheme = "kkv://"

// objectPath is a bucket, and an object's name or a prefix in it.
type objectPath struct{ bucket, name string }

func (p objectPath) String() string { return objectScheme + p.bucket + "/" + p.name }

// parseObjectPath takes the name as it is, with no unescaping. It reports whether there was a scheme.
func parseObjectPath(argument string) (p objectPath, explicit bool) {
	rest, explicit := strings.CutPrefix(argument, objectScheme)
	if !explicit {
		rest, explicit = strings.CutPrefix(argument, "s3://")
	}
	p.bucket, p.name, _ = strings.Cut(rest, "/")
	return p, explicit
}

// isFolder reports whether a name is one to put others under.
func isFolder(name string) bool { return name == "" || strings.HasSuffix(name, "/") }

// asFolder keeps the prefix "a" from taking in "ab".
func asFolder(name string) string {
	if isFolder(name) {
		return name
	}
	return name + "/"
}

// objectBody does a command's work. Its context has no deadline: --timeout bounds each
// call to the cluster, not a transfer.
type objectBody func(ctx context.Context, s *objectSession, args []string) error

type objectSession struct {
	*session
	store *object.Store
}

func objectCommand(cmd *cobra.Command, body objectBody) *cobra.Command {
	return clientCommand(cmd, func(_ context.Context, s *session, args []string) error {
		err := body(s.cmd.Context(), &objectSession{session: s}, args)
		_, cancel := s.step() // for the last writes to reach their third copy
		defer cancel()
		switch {
		case errors.Is(err, object.ErrNoBucket):
			return exitError{exitNotFound, err}
		case errors.Is(err, object.ErrBucketExists), errors.Is(err, object.ErrNotEmpty):
			return exitError{exitConflict, err}
		}
		return err
	})
}

// connect opens s.store, unless it is open.
func (s *objectSession) connect() error {
	if s.store != nil {
		return nil
	}
	ctx, cancel := s.step()
	defer cancel()
	c, err := s.open(ctx)
	if err == nil {
		s.store, err = object.Open(ctx, c, object.Options{ManualCollection: true})
	}
	return err
}

func (s *objectSession) bucket(ctx context.Context, name string) (*object.Bucket, error) {
	if name == "" {
		return nil, usageError("no bucket is named; write %sBUCKET/NAME", objectScheme)
	}
	if err := s.connect(); err != nil {
		return nil, err
	}
	return s.store.Bucket(ctx, name)
}

// eachPage visits a listing to its end.
func eachPage(ctx context.Context, b *object.Bucket, o object.ListOptions, visit func(object.Page) error) error {
	for {
		page, err := b.List(ctx, o)
		if err == nil {
			err = visit(page)
		}
		if o.After = page.Next; err != nil || o.After == "" {
			return err
		}
	}
}

// selectObjects visits the object p, or those under the folder p. There must be one, unless p is a bucket.
func selectObjects(ctx context.Context, b *object.Bucket, p objectPath, recursive bool, visit func(object.Info) error) error {
	if !recursive {
		info, err := b.Stat(ctx, p.name)
		if err != nil {
			return err
		}
		return visit(info)
	}
	found := false
	p.name = asFolder(p.name)
	err := eachPage(ctx, b, object.ListOptions{Prefix: p.name}, func(page object.Page) error {
		for _, info := range page.Objects {
			found = true
			if err := visit(info); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && !found && p.name != "" {
		return fmt.Errorf("%w: nothing is under %s", object.ErrNotFound, p)
	}
	return err
}

func newObjectCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "object",
		Short: "Copy, list, read, move and remove objects of any size",
		Long: `An object is written kkv://BUCKET/NAME, or s3://BUCKET/NAME. Only cp needs the scheme.
The name is taken exactly as it is. --timeout bounds each step, not a whole transfer.`,
		Example: `  kkv bucket create photos
  kkv object cp -r ./2026 kkv://photos/2026
  kkv object ls photos/2026/`,
	}
	cmd.AddCommand(newObjectCopyCommand(), newObjectListCommand(), newObjectCatCommand(), newObjectMoveCommand(),
		newObjectRemoveCommand(), newObjectCollectCommand())
	return cmd
}
