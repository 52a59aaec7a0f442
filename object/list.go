package object

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/kinetickv/kinetickv/client"
)

// maxPage is the most entries on a page.
const maxPage = 1000

// ListOptions selects a page of names, in the order of their bytes.
type ListOptions struct {
	_ [0]func() // not comparable, so that it can gain any field

	Prefix string
	// Delimiter folds the names that have it after Prefix into common prefixes, which end with it.
	Delimiter string
	// After leaves out the names and common prefixes that are not above it.
	After string
	// Limit is the most names and common prefixes together. It is 1,000 by default and at most.
	Limit int
}

// Page is part of a listing. It is no snapshot: each entry was true at some moment of the call.
type Page struct {
	Objects  []Info
	Prefixes []string
	// Next is the After of the next page, or empty if there is none.
	Next string
}

func pageSize(limit int) (int, error) {
	if limit < 0 {
		return 0, fmt.Errorf("%w: the limit is negative", ErrInvalid)
	}
	return min(cmp.Or(limit, maxPage), maxPage), nil
}

// common returns the common prefix that a name folds into, if any.
func (o ListOptions) common(name string) string {
	if rest, ok := strings.CutPrefix(name, o.Prefix); ok && o.Delimiter != "" {
		if i := strings.Index(rest, o.Delimiter); i >= 0 {
			return name[:len(o.Prefix)+i+len(o.Delimiter)]
		}
	}
	return ""
}

// List returns a page of objects. Its cost depends on the page, not on the size of the
// bucket or of a common prefix.
func (b *Bucket) List(ctx context.Context, o ListOptions) (page Page, err error) {
	root := b.key("")
	var r *record
	l := lister{
		ListOptions: o,
		key:         b.key,
		decode: func(item client.Item) (name string, err error) {
			if r, err = decodeRecord(item); err != nil || r.vacant {
				return "", err
			}
			return string(item.Key[len(root):]), nil
		},
		keep: func(name string) {
			r.partSizes = nil
			page.Objects = append(page.Objects, r.info(name))
		},
	}
	if err = l.run(ctx, b, above(root+clip(o.After))); err != nil {
		return Page{}, err
	}
	page.Prefixes, page.Next = l.prefixes, l.next
	return page, nil
}

// clip shortens a marker to the longest name. The same names are above it.
func clip(after string) string { return after[:min(len(after), MaxNameSize)] }

// lister fills a page of objects or uploads.
type lister struct {
	ListOptions
	// key returns what the keys of the names with a prefix start with.
	key func(prefix string) string
	// decode returns an item's name, or "" to pass it over. keep adds that item to the page.
	decode func(client.Item) (string, error)
	keep   func(name string)

	prefixes []string
	// next is the last entry of a page that more follow.
	next string
}

// above selects the keys after one. It adds no byte to it, as it may be the longest
// that the cluster takes.
func above(key string) client.ScanOptions { return client.ScanOptions{After: []byte(key)} }

// past selects the keys after all with a prefix.
func past(prefix string) client.ScanOptions { return client.ScanOptions{Start: []byte(beyond(prefix))} }

// run lists from the position start on.
func (l *lister) run(ctx context.Context, b *Bucket, start client.ScanOptions) error {
	room, err := pageSize(l.Limit)
	if err == nil {
		err = b.check(ctx)
	}
	if err != nil || len(l.Prefix) > MaxNameSize {
		return err
	}
	if common := l.common(clip(l.After)); common != "" {
		start = past(l.key(common))
	}
	// A scan reads its whole batch, and a common prefix wastes the rest. So batches start
	// small after each, and double.
	batch, last := 2, ""
	for more := true; more; {
		o := start
		o.Prefix, o.Limit = []byte(l.key(l.Prefix)), room+1
		if l.Delimiter != "" {
			o.Limit, batch = min(o.Limit, batch), min(2*batch, maxPage)
		}
		seen, common := 0, ""
		for item, err := range b.s.meta.scan(ctx, o) {
			var name string
			if err == nil {
				name, err = l.decode(item)
			}
			if err != nil {
				return err
			}
			if seen, start = seen+1, above(string(item.Key)); name == "" {
				continue
			}
			if room--; room < 0 {
				l.next = last
				return nil
			}
			if common = l.common(name); common != "" {
				l.prefixes, last, start, batch = append(l.prefixes, common), common, past(l.key(common)), 2
				break
			}
			l.keep(name)
			last = name
		}
		more = common != "" || seen == o.Limit
	}
	return nil
}
