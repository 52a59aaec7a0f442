package object

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sort"

	"github.com/kinetickv/kinetickv/client"
)

const (
	// chunkSize is part of the format.
	chunkSize = client.MaxValueSize
	// maxBlobSize lets a change write an object's worth of patches, and compact them.
	maxBlobSize = 4 * MaxSize
	// maxExtentSize is an id and three numbers of up to 49 bits.
	maxExtentSize = idSize + 3*7
	// maxExtents take 888,000 bytes. The largest attributes and MaxParts sizes still fit
	// in one value with them, and each part of an upload can be a copy across a seam.
	maxExtents = 24000
	// A record may have spareExtents, and one more for each chunkSize of its size.
	spareExtents = 512
	// maxPartExtents bounds the memory that completing an upload takes.
	maxPartExtents = 256
	// maxFill bounds the zeros that one compaction writes in place of holes.
	maxFill = 5 << 30
)

// extent says that length bytes of an object, from at, are those of a blob from offset.
// A list of them is sorted by at, without overlaps, and is never changed in place.
type extent struct {
	at, length int64
	blob       id
	offset     int64
}

func (x extent) end() int64 { return x.at + x.length }

func (e *encoder) extents(list []extent) {
	e.count(len(list))
	var end int64
	for _, x := range list {
		e.number(x.at - end)
		e.number(x.length)
		e.id(x.blob)
		e.number(x.offset)
		end = x.end()
	}
}

func (d *decoder) extents(size int64) (list []extent) {
	var end int64
	for n := d.count(); n > 0 && !d.bad; n-- {
		x := extent{at: end + d.number(size), length: d.number(size), blob: d.id(), offset: d.number(maxBlobSize)}
		end = x.end()
		d.require(x.length > 0 && end <= size)
		list = append(list, x)
	}
	return list
}

// firstPast returns the index of the first extent that ends after at.
func firstPast(list []extent, at int64) int {
	return sort.Search(len(list), func(i int) bool { return list[i].end() > at })
}

// appendCut appends to out what list has from from up to to, moved by shift.
func appendCut(out, list []extent, from, to, shift int64) []extent {
	for _, x := range list[firstPast(list, from):] {
		start, end := max(x.at, from), min(x.end(), to)
		if start >= end {
			break
		}
		x = extent{at: start + shift, length: end - start, blob: x.blob, offset: x.offset + start - x.at}
		if n := len(out) - 1; n >= 0 && out[n].blob == x.blob && out[n].end() == x.at && out[n].offset+out[n].length == x.offset {
			out[n].length += x.length
		} else {
			out = append(out, x)
		}
	}
	return out
}

// overlay returns list with the patches laid over it, the last on top.
func overlay(list, patches []extent) []extent {
	if len(patches) == 0 {
		return list
	}
	// Halving keeps many patches from costing a pass over the list each.
	half := (len(patches) + 1) / 2
	top := patches
	if len(patches) > 1 {
		top = overlay(overlay(nil, patches[:half]), patches[half:])
	}
	var out []extent
	var end int64
	for i, x := range top {
		out = appendCut(appendCut(out, list, end, x.at, 0), top[i:i+1], x.at, x.end(), 0)
		end = x.end()
	}
	return appendCut(out, list, end, math.MaxInt64, 0)
}

// compact brings r within its limit of extents, which is at most most, by rewriting the
// run of them that spans the fewest bytes. It overshoots, so as not to be needed again soon.
func (c *change) compact(ctx context.Context, r *record, most int) error {
	limit := int(min(int64(most), int64(c.s.spareExtents)+r.size/int64(c.s.chunkSize)))
	list := r.extents
	if len(list) <= limit {
		return nil
	}
	run, best := len(list)-limit+1+min(limit, c.s.spareExtents)/4, 0
	span := func(i int) int64 { return list[i+run-1].end() - list[i].at }
	for i := range len(list) - run + 1 {
		if span(i) < span(best) {
			best = i
		}
	}
	holes := span(best)
	for _, x := range list[best : best+run] {
		holes -= x.length
	}
	if holes > maxFill {
		return fmt.Errorf("%w: the object would have over %d pieces, too far apart to join", ErrInvalid, limit)
	}
	source := c.s.newReader(ctx, "", r)
	defer source.release()
	source.next, source.end = list[best].at, list[best].at+span(best)
	joined, err := c.write(ctx, nil, source, nil)
	if err != nil {
		return err
	}
	joined.at = list[best].at
	r.extents = slices.Concat(list[:best], []extent{joined}, list[best+run:])
	return nil
}
