package drive

import (
	"bytes"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// batch gathers the members of a batch. It holds one of the drive's batches,
// and size of its batchBytes, until it is released.
type batch struct {
	identity       int64
	clusterVersion int64 // of START_BATCH, which stands for the members'
	sequences      []int64
	mutations      []store.Mutation // by position, up to the first failure
	size           int64

	// Members get no reply, so the first to be refused waits here for the end.
	failed  int
	failure error
}

func (b *batch) release(d *Drive) {
	d.batches.give(1)
	d.batchBytes.give(b.size)
}

func (c *conn) dropBatches() {
	for id, b := range c.batches {
		b.release(c.drive)
		delete(c.batches, id)
	}
}

func (r *request) releaseBatch() {
	if r.batch != nil {
		r.batch.release(r.drive)
		r.batch, r.write.Mutations = nil, nil
	}
}

func (r *request) startBatch() error {
	id := r.Header.BatchID
	switch {
	case !id.Set:
		return invalid("START_BATCH needs a batch ID")
	case !r.grant(kinetic.PermWrite).any() && !r.grant(kinetic.PermDelete).any():
		return errDenied
	case r.conn.batches[id.V] != nil:
		return fatal(kinetic.StatusInvalidBatch, "batch %d is already open", id.V)
	case !r.drive.batches.take(1):
		return fatal(kinetic.StatusInvalidBatch, "the drive has its limit of %d batches open", maxBatches)
	}
	r.conn.batches[id.V] = &batch{identity: r.account.Identity, clusterVersion: r.Header.ClusterVersion.V}
	return nil
}

func (r *request) isBatchMember() bool {
	t := r.Header.Type
	return r.Header.BatchID.Set && r.account != nil && (t == kinetic.TypePut || t == kinetic.TypeDelete)
}

func (c *conn) findBatch(r *request) (*batch, error) {
	id := r.Header.BatchID
	b := c.batches[id.V]
	if b == nil || !id.Set || b.identity != r.account.Identity {
		return nil, fatal(kinetic.StatusInvalidBatch, "identity %d has no batch %d open", r.account.Identity, id.V)
	}
	return b, nil
}

// addToBatch takes in a member of size bytes, which fails the batch if fault
// is not nil. Its errors are fatal.
func (c *conn) addToBatch(r *request, size int, fault error) error {
	b, err := c.findBatch(r)
	switch {
	case err != nil:
		return err
	case len(b.sequences) == maxBatchMembers:
		return fatal(kinetic.StatusInvalidBatch, "a batch may have %d members", maxBatchMembers)
	case b.size+int64(size) > maxBatchBytes:
		return fatal(kinetic.StatusInvalidBatch, "a batch may have %d bytes", maxBatchBytes)
	}
	c.drive.statistics.count(r)
	b.sequences = append(b.sequences, r.Header.Sequence.V)
	if b.failure != nil {
		return nil
	}
	m, err := r.parseMutation()
	switch {
	case fault != nil:
		b.failure = fault
	case err != nil:
		b.failure = err
	case !c.drive.batchBytes.take(int64(size)):
		b.failure = refuse(kinetic.StatusServiceBusy, "open batches hold the drive's limit of %d bytes", maxAllBatchesSize)
	default:
		b.size += int64(size)
		// The frame's buffer may be many times the size that was charged.
		for _, field := range []*[]byte{&m.Key, &m.Version, &m.Tag, &m.Value, &m.Expect} {
			*field = bytes.Clone(*field)
		}
		b.mutations = append(b.mutations, m)
		r.recycle()
		return nil
	}
	b.failed = len(b.sequences) - 1
	return nil
}

// closeBatch hands an END_BATCH or ABORT_BATCH its batch. That comes before
// admission, so that the batch is gone even if the request is refused.
func (c *conn) closeBatch(r *request) (err error) {
	if t := r.Header.Type; t != kinetic.TypeEndBatch && t != kinetic.TypeAbortBatch {
		return nil
	}
	if r.batch, err = c.findBatch(r); err == nil {
		delete(c.batches, r.Header.BatchID.V)
	}
	return err
}

func (r *request) endBatch() error {
	b := r.batch
	var count int32
	if r.Body.Batch != nil {
		count = r.Body.Batch.Count.V
	}
	switch {
	case b.clusterVersion != r.Header.ClusterVersion.V:
		return r.versionFailure()
	case len(b.sequences) == 0:
		return refuse(kinetic.StatusInvalidBatch, "the batch is empty")
	case int(count) != len(b.sequences):
		return refuse(kinetic.StatusInvalidBatch, "the batch has %d members, not %d", len(b.sequences), count)
	}
	r.reply.Body.Batch = &kinetic.Batch{Sequences: b.sequences}
	r.replySize = 8 * len(b.sequences)
	for i := range b.mutations {
		if err := r.needToApply(&b.mutations[i]); err != nil {
			r.blame(i)
			return err
		}
	}
	if b.failure != nil {
		r.blame(b.failed)
		return b.failure
	}
	r.write = store.Write{Mutations: b.mutations, Sync: true}
	return nil
}

// blame names the member that failed the batch, if index is one.
func (r *request) blame(index int) {
	if index >= 0 {
		r.reply.Body.Batch.FailedSequence = kinetic.Some(r.batch.sequences[index])
	}
}
