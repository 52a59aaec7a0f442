package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/s3/s3test"
	"github.com/kinetickv/kinetickv/object"
)

const (
	benchBucket = "bench"
	// objectTimeout bounds one put or get.
	objectTimeout = 5 * time.Minute
	// objectVariants is how many different contents objects have.
	objectVariants = 4096
)

// objectStore is the library or a gateway.
type objectStore interface {
	put(ctx context.Context, name string, data []byte) error
	get(ctx context.Context, name string, to io.Writer) error
}

// objectCluster is the usual cluster with a bucket and a gateway.
type objectCluster struct {
	*kkvCluster
	children children
	library  libraryStore
	gateway  s3Store
}

func startObjectCluster(ctx context.Context, s *settings, dir string) (*objectCluster, error) {
	kv, err := kkvShape{}.start(ctx, s, dir)
	if err != nil {
		return nil, err
	}
	c := &objectCluster{kkvCluster: kv}
	store, err := object.Open(ctx, kv.client, object.Options{ManualCollection: true})
	if err == nil {
		c.library.Bucket, err = store.CreateBucket(ctx, benchBucket, benchBucket)
	}
	if err == nil {
		err = c.startGateway(ctx, s, dir)
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func (c *objectCluster) startGateway(ctx context.Context, s *settings, dir string) error {
	key, secret, err := access.Open(c.client, nil).Create(ctx, access.Key{Name: benchBucket, Buckets: []string{benchBucket}})
	if err != nil {
		return err
	}
	addrs, err := freeAddresses(1)
	if err != nil {
		return err
	}
	transport := &http.Transport{MaxIdleConnsPerHost: objectWorkers}
	c.gateway.Client = s3test.Client{Endpoint: "http://" + addrs[0], AccessKey: key.ID, Secret: secret, HTTP: &http.Client{Transport: transport}}
	if err = c.children.spawn(dir, "s3", "gateway", s.kkv, "s3", "--listen", addrs[0], "--servers", strings.Join(c.ClientConfig("").Servers, ",")); err != nil {
		return err
	}
	return await(ctx, "the gateway", func(ctx context.Context) error { return c.gateway.put(ctx, "ready", nil) })
}

func (c *objectCluster) processes() []process {
	return append(c.kkvCluster.processes(), c.children.processes()...)
}

func (c *objectCluster) Close() error {
	c.children.kill()
	return c.kkvCluster.Close()
}

type libraryStore struct{ *object.Bucket }

func (l libraryStore) put(ctx context.Context, name string, data []byte) error {
	_, err := l.Put(ctx, name, bytes.NewReader(data), object.PutOptions{})
	return err
}

func (l libraryStore) get(ctx context.Context, name string, to io.Writer) error {
	r, err := l.Open(ctx, name)
	if err != nil {
		return err
	}
	_, err = r.WriteTo(to)
	return errors.Join(err, r.Close())
}

type s3Store struct{ s3test.Client }

var copyBuffers = sync.Pool{New: func() any { return new([256 << 10]byte) }}

func (s s3Store) put(ctx context.Context, name string, data []byte) error {
	call := s3test.Request{Method: http.MethodPut, Path: "/" + benchBucket + "/" + name, Body: data}
	if len(data) > smallObject {
		call.Payload = s3test.Unsigned
	}
	return s.send(ctx, call, io.Discard)
}

func (s s3Store) get(ctx context.Context, name string, to io.Writer) error {
	return s.send(ctx, s3test.Request{Method: http.MethodGet, Path: "/" + benchBucket + "/" + name}, to)
}

func (s s3Store) send(ctx context.Context, call s3test.Request, to io.Writer) error {
	request, err := s.Sign(ctx, call)
	if err != nil {
		return err
	}
	response, err := s.HTTP.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s %s: %s", call.Method, call.Path, response.Status)
	}
	buf := copyBuffers.Get().(*[256 << 10]byte)
	defer copyBuffers.Put(buf)
	_, err = io.CopyBuffer(to, response.Body, buf[:])
	return err
}

// objectLoad is objects of one size. Each worker reads those that it has written.
type objectLoad struct {
	store  objectStore
	prefix string
	// noise has every object's content, each from its own offset.
	noise   []byte
	written [objectWorkers]int
}

func newObjectLoad(store objectStore, prefix string, size int) *objectLoad {
	l := &objectLoad{store: store, prefix: prefix, noise: make([]byte, size+objectVariants)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(l.noise) // it never fails
	return l
}

// step is a worker's i-th put or get.
func (l *objectLoad) step(ctx context.Context, get bool, worker, i int) error {
	ctx, cancel := context.WithTimeout(ctx, objectTimeout)
	defer cancel()
	if get {
		i = rand.N(l.written[worker])
	}
	name := fmt.Sprintf("%s/%d/%d", l.prefix, worker, i)
	data := l.noise[(i*objectWorkers+worker)%objectVariants:][:len(l.noise)-objectVariants]
	if !get {
		l.written[worker]++
		return l.store.put(ctx, name, data)
	}
	want := expectation(data)
	err := l.store.get(ctx, name, &want)
	if err == nil && len(want) > 0 {
		err = fmt.Errorf("%s lacks its last %d bytes", name, len(want))
	}
	return err
}

// expectation is the bytes that have yet to be written to it.
type expectation []byte

func (e *expectation) Write(p []byte) (int, error) {
	rest, ok := bytes.CutPrefix(*e, p)
	if !ok {
		return 0, errors.New("an object differs from what was put")
	}
	*e = rest
	return len(p), nil
}
