package kineticctl

import (
	"context"
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// batchID can be constant: a batch has its connection to itself.
const batchID = 1

// BatchError names the write that made a batch fail. The simulator does not say
// why it failed; other drives do, and Err is then such as ErrVersionMismatch.
type BatchError struct {
	Index int
	Err   error
}

func (e *BatchError) Error() string { return fmt.Sprintf("write %d of the batch: %v", e.Index, e.Err) }

// Unwrap returns Err.
func (e *BatchError) Unwrap() error { return e.Err }

// Batch applies puts and deletes all or not at all, and durably. Each is
// compared with the state before the batch. Their own ClusterVersion and Sync
// are ignored. If one is to blame for a failure, the error is a *BatchError.
func (d *Drive) Batch(ctx context.Context, clusterVersion int64, writes []Request) error {
	members, err := batchMembers(clusterVersion, writes)
	if err != nil {
		return d.failed(err, false)
	}
	step := func(t kinetic.MessageType, body kinetic.Body) *kinetic.Call {
		call := d.brief(newCall(t, clusterVersion, body))
		call.Command.Header.BatchID = kinetic.Some[uint32](batchID)
		return call
	}
	return d.aside(ctx, func(conn *kinetic.Conn, h *kinetic.Handshake) error {
		if err := checkBatch(members, limitsOf(h)); err != nil {
			return d.failed(err, false)
		}
		// Members of a batch that did not start would be a fatal error.
		start := step(kinetic.TypeStartBatch, kinetic.Body{})
		if reply, err := conn.Do(ctx, start); err != nil {
			return d.failed(err, false)
		} else if err := d.check(start, &reply, nil); err != nil {
			return err
		}
		end := step(kinetic.TypeEndBatch, kinetic.Body{Batch: &kinetic.Batch{Count: kinetic.Some(int32(len(members)))}})
		end.Members = members
		reply, err := d.ask(ctx, conn.Do, end)
		return d.batchOutcome(members, reply.Body.Batch, err)
	})
}

func batchMembers(clusterVersion int64, writes []Request) ([]kinetic.Member, error) {
	if len(writes) == 0 {
		return nil, invalid("empty batch")
	}
	members := make([]kinetic.Member, len(writes))
	for i, w := range writes {
		if w.Op != OpPut && w.Op != OpDelete {
			return nil, &BatchError{i, invalid("a batch takes only puts and deletes")}
		}
		w.ClusterVersion, w.Sync = clusterVersion, WriteThrough
		x, err := newExchange(&w)
		if err != nil {
			return nil, &BatchError{i, err}
		}
		members[i] = kinetic.Member{Command: x.call.Command, Value: x.call.Value}
		members[i].Command.Header.BatchID = kinetic.Some[uint32](batchID)
	}
	return members, nil
}

// checkBatch refuses what a drive would hang up on.
func checkBatch(members []kinetic.Member, l Limits) error {
	deletes, size := 0, 0
	for i := range members {
		cmd := &members[i].Command
		kv := cmd.Body.KeyValue
		size += len(kv.Key) + len(kv.NewVersion) + len(kv.DBVersion) + len(kv.Tag) + len(members[i].Value)
		if cmd.Header.Type == kinetic.TypeDelete {
			deletes++
		}
	}
	switch maxSize := min(l.MaxBatchSize, kinetic.MaxCallBytes); {
	case len(members) > l.MaxBatchOperations:
		return invalid("batch of %d writes, the drive's limit is %d", len(members), l.MaxBatchOperations)
	case deletes > l.MaxBatchDeletes:
		return invalid("batch of %d deletes, the drive's limit is %d", deletes, l.MaxBatchDeletes)
	case size > maxSize:
		return invalid("batch of %d bytes, the limit is %d", size, maxSize)
	}
	return nil
}

func (d *Drive) batchOutcome(members []kinetic.Member, got *kinetic.Batch, err error) error {
	switch {
	case got == nil:
		return err
	case err == nil && len(got.Sequences) != len(members):
		// The simulator drops a member that it refuses, and commits the rest.
		return d.failed(fmt.Errorf("the drive committed %d of a batch's %d writes", len(got.Sequences), len(members)), true)
	case err != nil && got.FailedSequence.Set:
		if i := slices.IndexFunc(members, func(m kinetic.Member) bool {
			return m.Command.Header.Sequence == got.FailedSequence
		}); i >= 0 {
			return &BatchError{i, err}
		}
	}
	return err
}
