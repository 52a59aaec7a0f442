package fleet

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// bulkTimeout bounds a push or a media scan, both of which are sent in batches.
	bulkTimeout = 2 * time.Minute
	// deleteTimeout bounds one try at a range delete. The next goes on where it stopped.
	deleteTimeout = 10 * time.Minute
	// deleteWindow is how many deletes are in flight, to share the drive's syncs.
	deleteWindow = 512
	// maxDamaged bounds the keys that one Verify reports.
	maxDamaged = 4096
)

// Admin sends the commands that only a leader may. Errors are in the protocol's terms.
type Admin struct {
	Drive  *Drive
	Access Access
}

func cause(err error) error {
	err, _ = Cause(err)
	return err
}

// CanPush reports whether the drive has the push extension, as source and as peer.
func (a Admin) CanPush(ctx context.Context) (bool, error) {
	info, err := a.Drive.Raw.Info(ctx)
	return info.Extensions.Push && info.Extensions.KeepHigher, err
}

// Epoch returns the drive's cluster version.
func (a Admin) Epoch(ctx context.Context) (rangetable.Epoch, error) {
	version, err := a.Drive.Raw.ClusterVersion(ctx)
	return rangetable.Epoch(version), err
}

// SetEpoch changes the cluster version if it is from.
func (a Admin) SetEpoch(ctx context.Context, from, to rangetable.Epoch) error {
	return cause(a.Drive.Raw.SetClusterVersion(ctx, int64(from), int64(to)))
}

// Grant resets the drive's identities to the cluster's, and these pushers.
func (a Admin) Grant(ctx context.Context, epoch rangetable.Epoch, credentials []fsm.Credential, pushers ...int64) error {
	return cause(a.Drive.Raw.SetACL(ctx, int64(epoch), a.Access.ACLs(credentials, pushers...)))
}

// PushTo copies keys to a peer: through the extension, or else as the pusher.
func (a Admin) PushTo(ctx context.Context, epoch rangetable.Epoch, to *rangetable.Drive, toEpoch rangetable.Epoch, pusher int64, keys [][]byte) ([]error, error) {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	source := a.Drive.Raw
	if pusher != 0 {
		cfg := a.Drive.config
		cfg.Identity, cfg.Key = pusher, a.Access.Secret.DriveKey(pusher)
		source = kineticctl.New(cfg)
		defer source.Close() //nolint:errcheck // the push has ended
	}
	results, err := source.Push(ctx, int64(epoch), kineticctl.Push{
		Addr: to.Addr, TLS: a.Access.TLS != nil, WWN: to.WWN, Keys: keys, Extended: pusher == 0, PeerClusterVersion: int64(toEpoch),
	})
	for i, result := range results {
		if results[i] = cause(result); errors.Is(result, kineticctl.ErrNotFound) {
			results[i] = nil
		}
	}
	return results, cause(err)
}

// Flush makes durable all that the drive has acknowledged. It is a write, because
// the flush command covers only its own connection. The key is in no table.
func (a Admin) Flush(ctx context.Context, epoch rangetable.Epoch) error {
	_, err := a.Drive.Raw.Do(ctx, kineticctl.Request{
		Op: kineticctl.OpDelete, ClusterVersion: int64(epoch), Record: kineticctl.Record{Key: []byte{0}}, Force: true, Sync: kineticctl.Flush,
	})
	return cause(err)
}

// DeleteKeys removes the keys that exist. Each delete is durable by itself: a drive
// that restarted before a final flush would bring keys back unnoticed.
func (a Admin) DeleteKeys(ctx context.Context, epoch rangetable.Epoch, keys [][]byte) error {
	for window := range slices.Chunk(keys, deleteWindow) {
		results := make(chan error, len(window))
		for _, key := range window {
			a.Drive.Raw.Start(kineticctl.Request{
				Op: kineticctl.OpDelete, ClusterVersion: int64(epoch), Record: kineticctl.Record{Key: key}, Force: true,
			}, func(_ kineticctl.Result, err error) { results <- err })
		}
		for range window {
			select {
			case err := <-results:
				if err != nil {
					return cause(err)
				}
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
	return nil
}

// DeleteRange removes [start, end).
func (a Admin) DeleteRange(ctx context.Context, epoch rangetable.Epoch, start, end []byte) error {
	ctx, cancel := context.WithTimeout(ctx, deleteTimeout)
	defer cancel()
	return cause(a.Drive.Raw.DeleteRange(ctx, int64(epoch), kineticctl.Range{Start: start, End: end}))
}

// Verify returns the keys in [start, end) whose values fail their checksums.
func (a Admin) Verify(ctx context.Context, epoch rangetable.Epoch, start, end []byte) (damaged [][]byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, bulkTimeout)
	defer cancel()
	for len(damaged) < maxDamaged {
		found, next, err := a.Drive.Raw.MediaScan(ctx, int64(epoch), kineticctl.Range{Start: start, End: end})
		if damaged, start = append(damaged, found...), next; err != nil || next == nil {
			return damaged, cause(err)
		}
	}
	return damaged, nil
}
