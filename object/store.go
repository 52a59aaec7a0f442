// Package object keeps buckets of objects of any size in a Kinetic KV cluster. It holds
// no state of its own, so any number of processes can share the buckets.
//
// An object is one record in an ordered table, and immutable chunks in a hashed one. The
// chunks are written first and the record last, so every change to one object is atomic
// and linearizable. A change that fails was not applied, unless its error is
// [client.ErrOutcomeUnknown].
//
// [Open] returns a [Store], which makes and finds buckets. A [Bucket] streams objects in
// with [Bucket.Put] and out with [Bucket.Open], changes them in place with [Bucket.Edit],
// and takes multipart uploads from [Bucket.CreateUpload] on. A [Condition] makes a change
// depend on what is there. The objects are those that "kkv s3" and "kkv mount" serve.
//
// Each request to the cluster ends with its context's deadline, or else after the client's
// timeout, so a transfer of any size needs no deadline of its own.
//
// Deleting or replacing an object frees no space at once. Every open Store takes turns at
// [Store.Collect], which finds the chunks that nothing uses.
package object

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

// The tables that Open creates.
const (
	metadataTable = "kkv.objects"
	dataTable     = "kkv.parts"
)

const (
	// MaxNameSize is the most bytes in an object's name, which may be any bytes. Names
	// must also fit the cluster's key limit, less 17 bytes, or 37 for an upload.
	MaxNameSize = 1024
	// MaxSize is the most bytes in an object.
	MaxSize = 5 << 40
	// MaxParts is the highest number of a part of an upload.
	MaxParts = 10000
	// MaxAttributesSize is the most bytes that an object's Attributes may take.
	MaxAttributesSize = 64 << 10
)

const (
	// inlineLimit is the most data kept in a record. Listings read it too.
	inlineLimit = 32 << 10
	// streamWindow is how many chunks one stream has under way, and storeWindow how many
	// all streams have in each direction, beyond the one that each is working on.
	streamWindow, storeWindow = 8, 64
	// maxAttempts bounds how often a change starts over because another came first.
	maxAttempts = 100
)

// Errors match these, or those of the client package, with errors.Is.
var (
	// ErrNotFound means that there is no such object.
	ErrNotFound = client.ErrNotFound
	// ErrConflict means that IfAbsent or IfVersion did not hold.
	ErrConflict = client.ErrConflict
	// ErrInvalid means that a name, size, offset or attribute is wrong.
	ErrInvalid = client.ErrInvalid
	// ErrNoBucket means that there is no such bucket, or no longer.
	ErrNoBucket = errors.New("no such bucket")
	// ErrBucketExists means that the name is taken.
	ErrBucketExists = errors.New("bucket exists")
	// ErrNotEmpty means that the bucket still has objects.
	ErrNotEmpty = errors.New("bucket not empty")
	// ErrNoUpload means that the upload never began, or has ended.
	ErrNoUpload = errors.New("no such upload")
	// ErrBadPart means that a part is missing, or has another ETag.
	ErrBadPart = errors.New("no such part")
	// ErrGone means that a reader's object was replaced or deleted, and its data collected.
	ErrGone = errors.New("the object's data is gone")
)

var errContended = fmt.Errorf("%w: other writers came first %d times", client.ErrUnavailable, maxAttempts)

// Options configures a Store.
type Options struct {
	_ [0]func() // not comparable, so that it can gain any field

	// ManualCollection keeps the Store from taking turns at Collect in the background.
	ManualCollection bool
	// Logger hears from the background collector. The default is slog.Default.
	Logger *slog.Logger
}

// Store is a cluster's buckets. It is safe for concurrent use, and one is enough for a process.
type Store struct {
	meta, data table
	// writes and readAhead each hold a token for a chunk under way.
	writes, readAhead chan struct{}
	stop              func()

	// These are constants but in tests.
	chunkSize, inlineLimit, spareExtents int
	lease                                time.Duration

	mu      sync.RWMutex
	buckets map[string]leased
}

// Open returns the Store of c's cluster, and creates the tables "kkv.objects" and
// "kkv.parts" if they are missing. ctx bounds only that. Nothing else may write to them.
func Open(ctx context.Context, c *client.Client, o Options) (*Store, error) {
	if err := errors.Join(ensureTable(ctx, c, metadataTable, false), ensureTable(ctx, c, dataTable, true)); err != nil {
		return nil, err
	}
	s := newStore(clientTable{c.Table(metadataTable)}, clientTable{c.Table(dataTable)})
	if !o.ManualCollection {
		background, cancel := context.WithCancel(context.Background())
		var running sync.WaitGroup
		running.Go(func() { s.collectInTurns(background, cmp.Or(o.Logger, slog.Default())) })
		s.stop = func() { cancel(); running.Wait() }
	}
	return s, nil
}

func newStore(meta, data table) *Store {
	return &Store{
		meta: meta, data: data, stop: func() {}, buckets: map[string]leased{},
		writes: make(chan struct{}, storeWindow), readAhead: make(chan struct{}, storeWindow),
		chunkSize: chunkSize, inlineLimit: inlineLimit, spareExtents: spareExtents, lease: bucketLease,
	}
}

// Close stops the background collector. It leaves the client open.
func (s *Store) Close() { s.stop() }

func ensureTable(ctx context.Context, c *client.Client, name string, hashed bool) error {
	for created := false; ; created = true {
		tables, err := c.Tables(ctx)
		if err != nil {
			return err
		}
		if i := slices.IndexFunc(tables, func(t client.TableInfo) bool { return t.Name == name }); i >= 0 {
			if tables[i].Hashed != hashed || tables[i].Dropping {
				return fmt.Errorf("%w: table %s is of the wrong kind for objects, or partly dropped", ErrInvalid, name)
			}
			return nil
		}
		if created {
			return fmt.Errorf("%w: %s", client.ErrNoTable, name)
		}
		if _, err = c.CreateTable(ctx, name, client.TableOptions{Hashed: hashed}); err != nil && !errors.Is(err, ErrConflict) {
			return fmt.Errorf("create table %s: %w", name, err)
		}
	}
}

// pause waits for d, or for ctx to end.
func pause(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return interrupted(ctx)
	}
}

// interrupted classes the end of ctx as the client does.
func interrupted(ctx context.Context) error {
	return fmt.Errorf("%w: %w", client.ErrUnavailable, ctx.Err())
}
