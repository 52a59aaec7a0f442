package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/object"
)

type bucketJSON struct {
	Name    string `json:"name"`
	Owner   string `json:"owner"`
	Created int64  `json:"created"`
}

func newBucketJSON(b object.BucketInfo) bucketJSON {
	return bucketJSON{b.Name, b.Owner, b.Created.Unix()}
}

func (b bucketJSON) created() string { return time.Unix(b.Created, 0).UTC().Format(time.RFC3339) }

type bucketUsageJSON struct {
	bucketJSON
	batchJSON
	Uploads int `json:"uploads"`
}

func newBucketCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "bucket",
		Short: "Create, list, purge and delete buckets of objects",
		Example: `  kkv bucket create photos
  kkv bucket list`,
	}
	cmd.AddCommand(newBucketCreateCommand(), newBucketListCommand(), newBucketInfoCommand(), newBucketPurgeCommand(), newBucketDeleteCommand())
	return cmd
}

// bucketArgument takes NAME or kkv://NAME.
func bucketArgument(argument string) (string, error) {
	p, _ := parseObjectPath(argument)
	if p.name != "" {
		return "", usageError("%q is more than a bucket's name", argument)
	}
	return p.bucket, nil
}

// bucketCommand is an objectCommand whose one argument is a bucket that exists.
func bucketCommand(cmd *cobra.Command, body func(context.Context, *objectSession, *object.Bucket) error) *cobra.Command {
	cmd.Args = arguments(1, 1)
	return objectCommand(cmd, func(ctx context.Context, s *objectSession, args []string) error {
		name, err := bucketArgument(args[0])
		if err != nil {
			return err
		}
		b, err := s.bucket(ctx, name)
		if err != nil {
			return err
		}
		return body(ctx, s, b)
	})
}

func newBucketCreateCommand() *cobra.Command {
	var owner string
	cmd := objectCommand(&cobra.Command{
		Use:     "create BUCKET",
		Short:   "Create a bucket",
		Long:    "Create an empty bucket, or exit 4 if the name is taken. Names follow S3's rules.",
		Example: "  kkv bucket create photos --owner alice",
		Args:    arguments(1, 1),
	}, func(ctx context.Context, s *objectSession, args []string) error {
		name, err := bucketArgument(args[0])
		if err == nil {
			err = s.connect()
		}
		if err != nil {
			return err
		}
		s.wrote = true
		b, err := s.store.CreateBucket(ctx, name, owner)
		if err != nil {
			return err
		}
		return s.result(newBucketJSON(b.Info()), func() { s.linef("Created the bucket %s.", name) })
	})
	cmd.Flags().StringVar(&owner, "owner", "", "`name` of the bucket's owner")
	return cmd
}

func newBucketListCommand() *cobra.Command {
	return objectCommand(&cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the buckets",
		Example: `  kkv bucket list -o json | jq -r '.[].name'`,
		Args:    arguments(0, 0),
	}, func(ctx context.Context, s *objectSession, _ []string) error { return s.listBuckets(ctx) })
}

func (s *objectSession) listBuckets(ctx context.Context) error {
	if err := s.connect(); err != nil {
		return err
	}
	infos, err := s.store.Buckets(ctx)
	if err != nil {
		return err
	}
	buckets := make([]bucketJSON, len(infos))
	for i, info := range infos {
		buckets[i] = newBucketJSON(info)
	}
	return s.result(buckets, func() {
		list := show.NewTable(s.out, "BUCKET", "OWNER", "CREATED")
		for _, b := range buckets {
			list.Row(b.Name, orDash(b.Owner), b.created())
		}
		list.Flush()
	})
}

func newBucketInfoCommand() *cobra.Command {
	return bucketCommand(&cobra.Command{
		Use:     "info BUCKET",
		Short:   "Count a bucket's objects, bytes and unfinished uploads",
		Example: "  kkv bucket info photos",
	}, func(ctx context.Context, s *objectSession, b *object.Bucket) error {
		u, err := usageOf(ctx, b)
		if err != nil {
			return err
		}
		return s.result(u, func() {
			s.linef("%s: owner %s, created %s", u.Name, orDash(u.Owner), u.created())
			s.linef("%s", u.contents())
		})
	})
}

func usageOf(ctx context.Context, b *object.Bucket) (u bucketUsageJSON, err error) {
	u.bucketJSON = newBucketJSON(b.Info())
	u.Objects, u.Bytes, err = b.Usage(ctx)
	for page, more := (object.UploadPage{}), true; more && err == nil; more = page.Next != "" {
		page, err = b.Uploads(ctx, object.ListOptions{After: page.Next}, page.NextID)
		u.Uploads += len(page.Uploads)
	}
	return u, err
}

func (u bucketUsageJSON) contents() string {
	return show.Count(int(u.Objects), "object") + " (" + show.Bytes(uint64(u.Bytes)) + ") and " + show.Count(u.Uploads, "unfinished upload")
}

func newBucketPurgeCommand() *cobra.Command {
	var dryRun bool
	cmd := bucketCommand(&cobra.Command{
		Use:   "purge BUCKET",
		Short: "Delete all of a bucket's objects and uploads",
		Long:  "Delete all of a bucket's objects and uploads, for good, and keep the bucket.",
		Example: `  kkv bucket purge scratch --dry-run
  kkv bucket purge scratch`,
	}, func(ctx context.Context, s *objectSession, b *object.Bucket) error {
		u, err := usageOf(ctx, b)
		if err != nil {
			return err
		}
		plan := newPlanJSON(api.Plan{Steps: []string{"delete " + u.contents() + " from the bucket " + u.Name}}, dryRun)
		if dryRun {
			return s.showPlan(plan)
		}
		s.wrote = true
		if err = b.Purge(ctx); err != nil {
			return err
		}
		return s.result(plan, func() { s.linef("Deleted %s.", u.contents()) })
	})
	dryRunFlag(cmd, &dryRun)
	return cmd
}

func newBucketDeleteCommand() *cobra.Command {
	return bucketCommand(&cobra.Command{
		Use:     "delete BUCKET",
		Aliases: []string{"rm"},
		Short:   "Delete an empty bucket",
		Long:    "Delete a bucket and its unfinished uploads, or exit 4 if it has objects.",
		Example: "  kkv bucket purge scratch && kkv bucket delete scratch",
	}, func(ctx context.Context, s *objectSession, b *object.Bucket) error {
		s.wrote = true
		if err := s.store.DeleteBucket(ctx, b.Info().Name); err != nil {
			return err
		}
		return s.result(newBucketJSON(b.Info()), func() { s.linef("Deleted the bucket %s.", b.Info().Name) })
	})
}
