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
	"github.com/kinetickv/kinetickv/object"
)

// objectJSON is a line of a listing: an object, or a common prefix.
type objectJSON struct {
	Name        *string   `json:"name,omitempty"`
	NameBase64  []byte    `json:"name_base64,omitempty"`
	Prefix      bool      `json:"prefix,omitempty"`
	Size        int64     `json:"size"`
	ETag        string    `json:"etag,omitempty"`
	Modified    time.Time `json:"modified,omitzero"`
	ContentType string    `json:"content_type,omitempty"`
}

func newObjectListCommand() *cobra.Command {
	var recursive bool
	cmd := objectCommand(&cobra.Command{
		Use:     "ls [BUCKET[/PREFIX]]",
		Aliases: []string{"list"},
		Short:   "List objects, or buckets",
		Long: `List the objects whose names start with PREFIX, with their times and sizes in bytes.
Names that go on past a slash are shown as one folder. JSON has one entry on each line.`,
		Example: `  kkv object ls photos/2026/
  kkv object ls -r photos -o json | jq -r .name`,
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
		return eachPage(ctx, b, o, s.showPage)
	})
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "list what is in the folders too")
	return cmd
}

func (s *objectSession) showPage(page object.Page) error {
	entries := page.Objects
	for _, prefix := range page.Prefixes {
		entries = append(entries, object.Info{Name: prefix})
	}
	slices.SortFunc(entries, func(a, b object.Info) int { return strings.Compare(a.Name, b.Name) })
	for _, e := range entries {
		switch folder := e.Version == ""; {
		case s.wantsJSON():
			entry := objectJSON{Prefix: folder, Size: e.Size, ETag: e.ETag, Modified: e.Modified, ContentType: e.ContentType}
			entry.Name, entry.NameBase64 = lossless(e.Name)
			line, err := encodeJSON(entry, "")
			if err != nil {
				return err
			}
			fmt.Fprintf(s.out, "%s\n", line)
		case folder:
			fmt.Fprintf(s.out, "%-20s %13s  %s\n", "-", "-", show.Text(e.Name))
		default:
			fmt.Fprintf(s.out, "%-20s %13d  %s\n", e.Modified.Format(time.RFC3339), e.Size, show.Text(e.Name))
		}
	}
	return s.flush()
}

func newObjectCatCommand() *cobra.Command {
	var offset, length int64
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
			if err := s.cat(ctx, p, offset, length); err != nil {
				return err
			}
		}
		return nil
	})
	cmd.Flags().Int64Var(&offset, "offset", 0, "start at this byte")
	cmd.Flags().Int64Var(&length, "length", 0, "write at most this many bytes (default: all)")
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
