package main

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/object"
)

// objectJSON is an entry of a listing: an object, or a common prefix.
type objectJSON struct {
	Name        *string `json:"name,omitempty"`
	NameBase64  []byte  `json:"name_base64,omitempty"`
	Prefix      bool    `json:"prefix,omitempty"`
	Size        int64   `json:"size"`
	ETag        string  `json:"etag,omitempty"`
	Modified    int64   `json:"modified,omitempty"`
	ContentType string  `json:"content_type,omitempty"`
}

func newObjectListCommand() *cobra.Command {
	var recursive bool
	cmd := objectCommand(&cobra.Command{
		Use:     "ls [BUCKET[/PREFIX]]",
		Aliases: []string{"list"},
		Short:   "List objects, or buckets",
		Long: `List the objects whose names start with PREFIX, with their times and sizes in bytes.
Names that go on past a slash are shown as one folder.`,
		Example: `  kkv object ls photos/2026/
  kkv object ls -r photos -o json | jq -r '.[].name'`,
		Args: arguments(0, 1),
	}, func(ctx context.Context, s *objectSession, args []string) error {
		if len(args) == 0 {
			return s.listBuckets(ctx)
		}
		p, _ := parseObjectPath(args[0])
		b, err := s.bucket(ctx, p.bucket)
		if err != nil {
			return err
		}
		o := object.ListOptions{Prefix: p.name, Delimiter: "/"}
		if recursive {
			o.Delimiter = ""
		}
		if s.wantsJSON() {
			return s.listAsJSON(ctx, b, o)
		}
		return s.eachEntry(ctx, b, o, func(e object.Info, folder bool) error {
			modified, size := "-", "-"
			if !folder {
				modified, size = e.Modified.Format(time.RFC3339), fmt.Sprint(e.Size)
			}
			fmt.Fprintf(s.out, "%-20s %13s  %s\n", modified, size, show.Text(e.Name))
			return nil
		})
	})
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "list what is in the folders too")
	return cmd
}

// eachEntry visits objects and folders in one order, and flushes the output after each page.
func (s *objectSession) eachEntry(ctx context.Context, b *object.Bucket, o object.ListOptions, visit func(e object.Info, folder bool) error) error {
	return eachPage(ctx, b, o, func(page object.Page) error {
		entries := page.Objects
		for _, prefix := range page.Prefixes {
			entries = append(entries, object.Info{Name: prefix})
		}
		slices.SortFunc(entries, func(a, b object.Info) int { return strings.Compare(a.Name, b.Name) })
		for _, e := range entries {
			if err := visit(e, e.Version == ""); err != nil {
				return err
			}
		}
		return s.flush()
	})
}

// listAsJSON leaves the array unclosed if it fails, so that part cannot pass for all.
func (s *objectSession) listAsJSON(ctx context.Context, b *object.Bucket, o object.ListOptions) error {
	fmt.Fprint(s.out, "[")
	separator := ""
	err := s.eachEntry(ctx, b, o, func(e object.Info, folder bool) error {
		entry := objectJSON{Prefix: folder, Size: e.Size, ETag: e.ETag, ContentType: e.ContentType}
		if entry.Name, entry.NameBase64 = lossless(e.Name); !folder {
			entry.Modified = e.Modified.Unix()
		}
		line, err := encodeJSON(entry, "")
		fmt.Fprintf(s.out, "%s\n  %s", separator, line)
		separator = ","
		return err
	})
	if err == nil {
		fmt.Fprint(s.out, "\n]\n")
	}
	return err
}

func newObjectCatCommand() *cobra.Command {
	var offset, length config.Size
	cmd := objectCommand(&cobra.Command{
		Use:   "cat BUCKET/NAME...",
		Short: "Write objects to standard output",
		Long:  "Write the objects' bytes to standard output, as they are. Exit 3 if one is missing.",
		Example: `  kkv object cat backups/home.tar | tar -x
  kkv object cat logs/today --offset 4096 --length 100`,
		Args: arguments(1, -1),
	}, func(ctx context.Context, s *objectSession, args []string) error {
		if !s.cmd.Flags().Changed("length") && length == 0 {
			length = math.MaxInt64
		}
		for _, argument := range args {
			p, _ := parseObjectPath(argument)
			if err := s.cat(ctx, p, int64(offset), int64(length)); err != nil {
				return err
			}
		}
		return nil
	})
	cmd.Flags().Var(&offset, "offset", "start at this byte")
	cmd.Flags().Var(&length, "length", "write at most this many bytes (default: all)")
	return cmd
}

func (s *objectSession) cat(ctx context.Context, p objectPath, offset, length int64) error {
	b, err := s.bucket(ctx, p.bucket)
	if err != nil {
		return err
	}
	r, err := b.Open(ctx, p.name)
	if err != nil {
		return err
	}
	defer func() { _ = r.Close() }() // it never fails
	if err = r.SetRange(offset, length); err == nil {
		_, err = r.WriteTo(s.out)
	}
	return err
}
