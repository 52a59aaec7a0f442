package replica

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Litter is what deletes, expiry and swaps leave behind: tombstones, values that count
// as tombstones, and Paxos records.
//
// A key's litter can go only while no client can write, and only if every drive
// has the same data record. No lower version is then left to come back, and no
// chosen successor is half written. What clients still have in flight is stopped
// by the row's floor and its count of purges.

// Litter reports whether the record is a tombstone, a promise or a value that expires.
func (c Copies) Litter() bool {
	_, _, ok := c.litter()
	return ok
}

// litter returns the drive key of the data that the record goes with, and when it became litter.
func (c Copies) litter() (data []byte, written time.Time, ok bool) {
	s, key, ok := SplitKey(c.Key)
	version, err := ParseVersion(c.Highest)
	if !ok || err != nil || (s.kind() != kindPromise && (s.kind() != kindData || !version.mortal())) {
		return nil, written, false
	}
	return section(s.Table(), kindData).Key(key), version.written(), true
}

func (v Version) mortal() bool { return v.Tombstone || v.Expiry != 0 }

// written returns when a record was written or, if that is later, when it expires.
func (v Version) written() time.Time {
	const latest = 1 << 62 // of the numbers that a time can be made from
	if v.ballot != (ballot{}) {
		return time.Unix(int64(min(v.ballot.round, latest/uint64(time.Second))), 0)
	}
	return time.Unix(0, int64(min(max(v.Time, v.Expiry), latest)))
}

// OldLitter returns the drive key of the data that the record goes with, if the
// record is litter from before that time.
func (c Copies) OldLitter(before time.Time) ([]byte, bool) {
	data, written, ok := c.litter()
	return data, ok && written.Before(before)
}

func sibling(data []byte, k kind) []byte {
	s, key, _ := SplitKey(data)
	return section(s.Table(), k).Key(key)
}

// SweptKeys returns the drive keys to delete.
func SweptKeys(swept []rangetable.Swept) (keys [][]byte) {
	for _, one := range swept {
		keys = append(keys, sibling(one.Key, kindPromise), sibling(one.Key, kindAccept))
		if one.Tombstone {
			keys = append(keys, one.Key)
		}
	}
	return keys
}

// SweptHashes returns what a row tells clients about a purge's keys.
func SweptHashes(swept []rangetable.Swept) (hashes []uint32) {
	for _, one := range swept {
		hashes = append(hashes, uint32(xxhash.Sum64(one.Key)))
	}
	return hashes
}

// spared reports whether it is certain that no purge after that count touched a key.
func spared(row *rangetable.Row, purges uint64, data []byte) bool {
	return row.Purges == purges ||
		(row.Purges == purges+1 && row.Sweep != nil && !slices.Contains(row.Sweep.Hashes, uint32(xxhash.Sum64(data))))
}

// Vetting asks all of a row's drives about some keys' litter.
type Vetting struct {
	Row    *rangetable.Row
	Keys   [][]byte // of data records
	Before time.Time
	// Patience bounds the wait for the next reply.
	Patience time.Duration
}

// Vet returns the keys whose litter is old and could go, and the highest time of
// their tombstones. That holds for good only if the row is sealed.
func Vet(ctx context.Context, env Env, v Vetting) (swept []rangetable.Swept, floor uint64, err error) {
	// For each key, every drive's data version and then the original's promise.
	drives := v.Row.Drives
	stride := len(drives) + 1
	in := &inbox{peers: make([]peer, stride*len(v.Keys)), signal: env.NewSignal()}
	for i := range in.peers {
		req := Request{Op: OpVersion, Epoch: v.Row.Epoch, Key: v.Keys[i/stride]}
		if i%stride == len(drives) {
			req.Key = sibling(req.Key, kindPromise)
		}
		env.Drive(&drives[i%stride%len(drives)]).Send(req, func(reply Reply) { in.deliver(i, reply) })
	}
	versions := make([][]byte, len(in.peers))
	for i := range versions {
		reply, ok := in.await(ctx, i, v.Patience)
		if !ok {
			reply.Err = errSilent
		}
		if versions[i] = reply.Record.Version; reply.Err != nil {
			return nil, 0, fmt.Errorf("drive %s: %w", drives[i%stride%len(drives)].Name, reply.Err)
		}
	}
	for i, key := range v.Keys {
		found := versions[i*stride : (i+1)*stride]
		data, dataErr := ParseVersion(found[0])
		promise, promiseErr := ParseVersion(found[len(drives)])
		tombstone := data.mortal() && data.written().Before(v.Before)
		// A key that is being swapped is left alone, so that its swaps do not end unknown.
		if errors.Join(dataErr, promiseErr) != nil || !alike(found[:len(drives)]) || !promise.written().Before(v.Before) {
			continue
		}
		if swept = append(swept, rangetable.Swept{Key: key, Tombstone: tombstone}); tombstone {
			floor = max(floor, data.Time)
		}
	}
	return swept, floor, nil
}

func alike(versions [][]byte) bool {
	for _, version := range versions {
		if !bytes.Equal(version, versions[0]) {
			return false
		}
	}
	return true
}
