package main

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/mount"
	"github.com/kinetickv/kinetickv/object"
)

func newMountCommand() *cobra.Command {
	var options mount.Options
	cmd := clientCommand(&cobra.Command{
		Use:   "mount BUCKET DIR",
		Short: "Show a bucket as a folder",
		Long: `Show a bucket as a folder, until SIGINT, SIGTERM or fusermount3 -u DIR. It needs Linux and
the package fuse3.

A file is the object of the same name. An open sees the last close from anywhere, and close
and fsync report a write that failed. --timeout bounds each request to the cluster.`,
		Example: `  kkv mount photos ~/photos
  kkv mount photos /srv/photos --read-only --allow-other`,
		Args: arguments(2, 2),
	}, func(ctx context.Context, s *session, args []string) error {
		options.Logger = slog.New(slog.NewTextHandler(s.cmd.ErrOrStderr(), nil))
		return runMount(ctx, s, args[0], args[1], options)
	})
	cmd.Flags().BoolVar(&options.ReadOnly, "read-only", false, "refuse every change")
	cmd.Flags().BoolVar(&options.AllowOther, "allow-other", false, "let other users in, subject to modes and owners")
	cmd.ValidArgsFunction = func(_ *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
		if len(args) == 1 {
			return nil, cobra.ShellCompDirectiveFilterDirs
		}
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return cmd
}

func runMount(ctx context.Context, s *session, name, dir string, options mount.Options) error {
	if err := mount.Check(dir, options); err != nil {
		return err
	}
	kv, err := s.open(ctx)
	if err != nil {
		return err
	}
	store, err := object.Open(ctx, kv, object.Options{ManualCollection: options.ReadOnly, Logger: options.Logger})
	if err != nil {
		return err
	}
	defer store.Close()
	bucket, err := store.Bucket(ctx, name)
	if errors.Is(err, object.ErrNoBucket) {
		return exitWith(exitNotFound, "%w", err)
	} else if err != nil {
		return err
	}
	mounted, err := mount.Start(bucket, dir, options)
	if err != nil {
		return err
	}
	serving, stop := context.WithCancel(s.cmd.Context())
	defer stop()
	announced := s.result(struct {
		Bucket string `json:"bucket"`
		Dir    string `json:"dir"`
	}{name, dir}, func() { s.linef("mounted %s on %s", name, dir) })
	if announced != nil {
		stop()
	}
	err = mounted.Serve(serving)
	_, cancel := s.step() // the last writes get time to reach their third copies
	cancel()
	s.wrote = !options.ReadOnly
	return errors.Join(announced, err)
}
