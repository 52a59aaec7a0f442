package object

import (
	"context"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

func TestAttributes(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	a := Attributes{
		ContentType: "text/plain", Headers: map[string]string{"Expires": "never"}, Metadata: map[string]string{"\xff": "\x00"},
		POSIX: &POSIX{Mode: 0o100644, UID: math.MaxUint32, Mtime: time.Unix(-5, 7).UTC()},
	}
	put := need(w.Put(ctx, "o", strings.NewReader(dataM), PutOptions{Attributes: a, MD5: true, Finish: func(size int64, etag string, a *Attributes) error {
		a.Checksums = map[string]string{"seen": fmt.Sprint(size, etag)}
		return nil
	}}))(t)
	equal(t, put.ETag, fmt.Sprintf("%x", md5.Sum([]byte(dataM))))
	tagged := need(w.Edit(ctx, "o", Edit{If: IfVersion(put.Version), Amend: func(a *Attributes) error {
		a.Tags = map[string]string{"k": "v"}
		return nil
	}}))(t)
	got := need(w.Stat(ctx, "o"))(t)
	equal(t, *got.POSIX, *a.POSIX)
	a.POSIX, a.Tags, a.Checksums = got.POSIX, tagged.Tags, map[string]string{"seen": fmt.Sprint(len(dataM), put.ETag)}
	equal(t, got.Attributes, a)
	equal(t, [2]string{got.ETag, got.Modified.String()}, [2]string{put.ETag, put.Modified.String()})

	fails(t, w.Delete(ctx, "o", IfVersion(put.Version)), ErrConflict)
	fails(t, errOf(w.Put(ctx, "o", strings.NewReader(""), PutOptions{If: IfAbsent()})), ErrConflict)
	fails(t, errOf(w.Edit(ctx, "missing", Edit{})), ErrNotFound)
	grown := need(w.Append(ctx, "o", strings.NewReader("more")))(t)
	if grown.ETag == put.ETag || grown.Checksums != nil || !grown.POSIX.Mtime.Equal(grown.Modified) {
		t.Fatalf("after an append the object is %+v", grown)
	}
}

func TestRefusalsStoreNothing(t *testing.T) {
	w, ctx, refusal := newWorld(t), t.Context(), errors.New("refused")
	for _, data := range []string{"", "tiny", dataM, dataM[:tinyChunk]} {
		cut := func() io.Reader {
			return iotest.DataErrReader(io.MultiReader(strings.NewReader(data), iotest.ErrReader(io.ErrUnexpectedEOF)))
		}
		fails(t, errOf(w.Put(ctx, "o", cut(), PutOptions{})), io.ErrUnexpectedEOF)
		fails(t, errOf(w.Append(ctx, "o", cut())), io.ErrUnexpectedEOF)
		fails(t, errOf(w.Put(ctx, "o", strings.NewReader(data), PutOptions{Finish: func(int64, string, *Attributes) error { return refusal }})), refusal)
	}
	empty := strings.NewReader("")
	for _, err := range []error{
		errOf(w.Put(ctx, "", empty, PutOptions{})),
		errOf(w.Put(ctx, strings.Repeat("n", MaxNameSize+1), empty, PutOptions{})),
		errOf(w.Put(ctx, "o", empty, PutOptions{Attributes: Attributes{ContentType: strings.Repeat("t", MaxAttributesSize)}})),
		errOf(w.WriteAt(ctx, "o", -1, empty)),
		errOf(w.WriteAt(ctx, "o", math.MaxInt64, empty)),
		errOf(w.Truncate(ctx, "o", -1)),
		errOf(w.List(ctx, ListOptions{Limit: -1})),
		errOf(w.s.CreateBucket(ctx, "a..b", "")),
		errOf(w.s.CreateBucket(ctx, "192.0.2.1", "")),
		errOf(w.s.CreateBucket(ctx, "Upper", "")),
	} {
		fails(t, err, ErrInvalid)
	}
	equal(t, w.meta.keys, []string{bucketKeys + "bucket"})
	w.checkTidy()
}

func TestSlowReader(t *testing.T) {
	w, data := newWorld(t), long("o", 40)
	w.put("o", data)
	patient, late := need(w.Open(t.Context(), "o"))(t), need(w.Open(t.Context(), "o"))(t)
	defer patient.Close()
	defer late.Close()
	must(t, errOf(late.Read(make([]byte, 1))))
	w.put("o", dataNew)
	for range 2 {
		equal(t, w.collect(CollectOptions{}), Collected{Waiting: 41})
	}
	equal(t, string(need(io.ReadAll(patient))(t)), data)
	equal(t, w.collect(gentle), Collected{Deleted: 41})
	got, err := io.ReadAll(late)
	if fails(t, err, ErrGone); !strings.HasPrefix(data[1:], string(got)) {
		t.Fatalf("the reader gave %q", got)
	}
	w.checkTidy()
}

func TestALostChunkIsDamage(t *testing.T) {
	w := newWorld(t)
	w.put("a", long("a", 2))
	must(t, errOf(w.data.write(w.data.keys[1], nil, always)))
	r := need(w.Open(t.Context(), "a"))(t)
	defer r.Close()
	fails(t, errOf(r.WriteTo(io.Discard)), client.ErrCorrupt)
}

func TestUpload(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	w.put("source", dataM)
	id, parts := w.upload("o", dataP1, dataP2)
	parts = append(parts, need(w.CopyPart(ctx, "o", id, MaxParts, Source{Name: "source"}, 4, -1, PutOptions{MD5: true}))(t))
	listed, more, err := w.Parts(ctx, "o", id, 1, 1)
	if must(t, err); !more || len(listed) != 1 || listed[0].ETag != parts[1].ETag {
		t.Fatalf("the page is %v, and more is %v", listed, more)
	}
	complete := func(parts ...Part) (Info, error) {
		return w.CompleteUpload(ctx, "o", id, parts, CompleteOptions{If: IfAbsent()})
	}
	fails(t, errOf(complete(parts[1], parts[0])), ErrInvalid)
	fails(t, errOf(complete(Part{Number: 1, ETag: parts[1].ETag})), ErrBadPart)
	fails(t, errOf(complete(Part{Number: 3, ETag: parts[2].ETag})), ErrBadPart)
	fails(t, errOf(w.CopyPart(ctx, "o", id, 3, Source{Name: "source"}, 4, int64(len(dataM)), PutOptions{})), ErrInvalid)
	fails(t, errOf(w.Upload(ctx, "other", id)), ErrNoUpload)

	var sums []byte
	for _, data := range []string{dataP1, dataP2, dataM[4:]} {
		sum := md5.Sum([]byte(data))
		sums = append(sums, sum[:]...)
	}
	made := need(complete(parts...))(t)
	equal(t, made.ETag, fmt.Sprintf("%x-3", md5.Sum(sums)))
	equal(t, need(complete(parts...))(t).Version, made.Version)
	equal(t, need(w.Stat(ctx, "o"))(t).PartSizes, []int64{parts[0].Size, parts[1].Size, parts[2].Size})
	fails(t, w.AbortUpload(ctx, "o", id), ErrNoUpload)

	id, _ = w.upload("forgotten", dataP1)
	equal(t, w.collect(CollectOptions{Uploads: time.Hour}).Uploads, 0)
	for deadline := time.Now().Add(patience); w.collect(CollectOptions{Uploads: 1}).Uploads == 0 && time.Now().Before(deadline); {
		continue
	}
	fails(t, errOf(w.Upload(ctx, "forgotten", id)), ErrNoUpload)
	w.checkTidy()
}

func TestBucketOfTheSameName(t *testing.T) {
	w, ctx := newWorld(t), t.Context()
	w.upload("o", dataP1)
	fails(t, errOf(w.s.CreateBucket(ctx, "bucket", "other")), ErrBucketExists)
	must(t, w.s.DeleteBucket(ctx, "bucket"))
	again := need(w.s.CreateBucket(ctx, "bucket", "other"))(t)
	fails(t, errOf(w.Put(ctx, "o", strings.NewReader(""), PutOptions{})), ErrNoBucket)
	equal(t, need(w.s.Buckets(ctx))(t), []BucketInfo{again.Info()})
	w.checkTidy()
	equal(t, w.meta.keys, []string{bucketKeys + "bucket", collectorKey})
}

func TestBackgroundPassesTakeTurns(t *testing.T) {
	w := newWorld(t)
	w.put("o", dataX)
	w.put("o", "")
	equal(t, need(w.s.collectIfDue(t.Context()))(t), Collected{Waiting: 2})
	equal(t, need(w.store(nil).collectIfDue(t.Context()))(t), Collected{})
	e := newEncoder(0)
	e.time(time.Now().Add(-2 * minRest))
	e.number(int64(minRest))
	must(t, errOf(w.meta.write(collectorKey, e.buf, always)))
	equal(t, need(w.s.collectIfDue(t.Context()))(t), Collected{Waiting: 2})
}

func TestCancelledPut(t *testing.T) {
	w := newWorld(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	h, _ := at(8, func(func()) error { cancel(); return nil })
	b := w.through(h)
	fails(t, errOf(b.Put(ctx, "o", strings.NewReader(long("o", 100)), PutOptions{MD5: true})), context.Canceled)
	equal(t, len(b.s.writes), 0)
	equal(t, w.meta.keys, []string{bucketKeys + "bucket"})
}

func TestLargestRecordFits(t *testing.T) {
	r := record{size: MaxSize, etag: randomETag(), attributes: Attributes{ContentType: strings.Repeat("t", MaxAttributesSize)}}
	for range MaxParts {
		r.partSizes = append(r.partSizes, MaxSize)
	}
	if size := len(r.encode()) + binary.MaxVarintLen32 + maxExtents*maxExtentSize; size > client.MaxValueSize {
		t.Fatalf("a record can take %d bytes", size)
	}
	e := encoder{}
	if e.extents([]extent{{at: MaxSize, length: MaxSize, offset: maxBlobSize}}); len(e.buf) > 1+maxExtentSize {
		t.Fatalf("an extent can take %d bytes", len(e.buf)-1)
	}
}

func TestUnknownFormatStopsTheCollector(t *testing.T) {
	w := newWorld(t)
	w.put("o", dataM)
	key := objectKeys + w.id.raw() + "o"
	must(t, errOf(w.meta.write(key, append([]byte{format + 1}, w.meta.items[key].Value[1:]...), always)))
	fails(t, errOf(w.Stat(t.Context(), "o")), client.ErrCorrupt)
	fails(t, errOf(w.s.Collect(t.Context(), ruthless)), client.ErrCorrupt)
	equal(t, len(w.data.keys), 3)
}

func FuzzRecord(f *testing.F) {
	f.Add((&record{size: 9, inline: []byte("tiny"), attributes: Attributes{Tags: map[string]string{"k": "v"}, POSIX: &POSIX{}}}).encode())
	f.Add((&record{size: 99, partSizes: []int64{99}, extents: []extent{{at: 3, length: 4}, {at: 9, length: 1}}}).encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		if r, err := decodeRecord(client.Item{Value: value}); err == nil {
			again := need(decodeRecord(client.Item{Value: r.encode()}))(t)
			equal(t, again.extents, r.extents)
		}
	})
}
