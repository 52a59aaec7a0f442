// Package engine turns an ordered store of your own into a drive of a cluster.
//
// Implement [Engine], check it with package enginetest, and pass it to [Serve]. The
// drive adds the Kinetic protocol, versions, fencing, access control, group commit
// and a cache; the cluster adds replication, repair and splits.
package engine

// Engine is a map of byte strings, ordered as by bytes.Compare, that belongs wholly
// to one drive. Keys have from 1 to 4,098 bytes, and values up to 1 MiB.
//
// Calls of Get and Scan may run beside each other. Commit always runs alone, and no
// method is called from within another, so a store needs no snapshots and often no
// lock. No call may wait without a deadline, since the drive waits for it.
type Engine interface {
	// Get returns the value of a key. The drive copies it before the next Commit.
	Get(key []byte) (value []byte, found bool, err error)
	// Scan visits the keys from start up to, but not including, end, which is
	// higher. It goes upwards, or with reverse from the top, until visit returns
	// false. The slices need only be valid during the visit.
	Scan(start, end []byte, reverse bool, visit func(key, value []byte) bool) error
	// Commit applies all the changes or none, also in a crash. There may be none,
	// and no two have the same key. The store may keep their slices. With sync, a
	// durable store returns once this and all earlier commits would survive a power
	// failure. After an error the drive stops using the store.
	Commit(changes []Change, sync bool) error
	// Durable reports whether synced commits survive a restart and a power failure.
	// It is asked once. A store that is not durable is emptied whenever its drive
	// starts, and the cluster keeps such drives to a minority of each range.
	Durable() bool
}

// Change stores Value under Key or, with Delete, removes Key, which need not exist.
type Change = struct {
	Key, Value []byte
	Delete     bool
}
