package object

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

func TestOnCluster(t *testing.T) {
	ctx := t.Context()
	cluster := need(dev.Start(ctx, dev.Options{Dir: t.TempDir(), Nodes: 1, Drives: 3, DriveCapacity: 1 << 30}))(t)
	t.Cleanup(func() { must(t, cluster.Close()) })
	s := need(Open(ctx, testutil.Client(t, cluster, "us-east"), Options{}))(t)
	defer s.Close()
	b := need(s.CreateBucket(ctx, "photos", "alice"))(t)
	other := need(Open(ctx, testutil.Client(t, cluster, "eu-west"), Options{ManualCollection: true}))(t)
	far := need(other.Bucket(ctx, "photos"))(t)

	data := make([]byte, 3*chunkSize+5)
	must(t, errOf(rand.NewChaCha8([32]byte{}).Read(data)))
	info := need(b.Put(ctx, "dir/large", bytes.NewReader(data), PutOptions{MD5: true}))(t)
	equal(t, info.ETag, fmt.Sprintf("%x", md5.Sum(data)))
	must(t, errOf(far.Rename(ctx, "dir//../\x00é", Source{Name: "dir/large"}, CopyOptions{If: IfAbsent()})))
	must(t, errOf(b.WriteAt(ctx, "dir//../\x00é", chunkSize-2, strings.NewReader("seam"))))
	copy(data[chunkSize-2:], "seam")

	u := need(b.CreateUpload(ctx, "joined", Attributes{}))(t)
	parts := []Part{
		need(b.PutPart(ctx, "joined", u.ID, 1, strings.NewReader("head"), PutOptions{}))(t),
		need(far.CopyPart(ctx, "joined", u.ID, 2, Source{Name: "dir//../\x00é"}, 7, chunkSize, PutOptions{}))(t),
	}
	equal(t, len(need(far.Uploads(ctx, ListOptions{Delimiter: "/"}, ""))(t).Uploads), 1)
	must(t, errOf(far.CompleteUpload(ctx, "joined", u.ID, parts, CompleteOptions{})))
	page := need(far.List(ctx, ListOptions{Delimiter: "/", Limit: 1}))(t)
	equal(t, page, Page{Prefixes: []string{"dir/"}, Next: "dir/"})
	equal(t, need(far.List(ctx, ListOptions{Prefix: "dir/", After: "z"}))(t), Page{})
	equal(t, need(s.Collect(ctx, ruthless))(t), Collected{})
	if read(t, far, "dir//../\x00é") != string(data) {
		t.Fatal("the large object differs")
	}
	must(t, b.Delete(ctx, "dir//../\x00é", nil))
	equal(t, need(other.Collect(ctx, ruthless))(t), Collected{Deleted: 2})
	if read(t, b, "joined") != "head"+string(data[7:7+chunkSize]) {
		t.Fatal("the joined object differs")
	}

	var racers sync.WaitGroup
	var winners atomic.Int32
	for _, racer := range []*Bucket{b, far, b, far} {
		racers.Go(func() {
			if _, err := racer.Put(ctx, "once", bytes.NewReader(data[:2*inlineLimit]), PutOptions{If: IfAbsent()}); err == nil {
				winners.Add(1)
			}
		})
	}
	racers.Wait()
	equal(t, winners.Load(), 1)

	fails(t, s.DeleteBucket(ctx, "photos"), ErrNotEmpty)
	must(t, b.Purge(ctx))
	must(t, s.DeleteBucket(ctx, "photos"))
	fails(t, errOf(other.Bucket(ctx, "photos")), ErrNoBucket)
}
