package drive

import (
	"runtime"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// mode says where a handler runs, and how it holds the gate.
type mode uint8

const (
	inline    mode = iota // on the connection's reader
	writing               // there too; the committer then applies request.write
	reading               // there too, unless reads are waiting for the disk
	listing               // on a goroutine of its own, while there is one to spare
	job                   // on a goroutine of its own, without the gate; see request.step
	exclusive             // on the connection's reader, alone behind the gate
)

type handler struct {
	mode mode
	run  func(*request) error
}

var handlers = map[kinetic.MessageType]handler{
	kinetic.TypeNoop:          {inline, func(*request) error { return nil }},
	kinetic.TypeGet:           {reading, (*request).get},
	kinetic.TypeGetVersion:    {reading, (*request).getVersion},
	kinetic.TypeGetNext:       {reading, (*request).getNeighbour},
	kinetic.TypeGetPrevious:   {reading, (*request).getNeighbour},
	kinetic.TypePut:           {writing, (*request).mutate},
	kinetic.TypeDelete:        {writing, (*request).mutate},
	kinetic.TypeFlush:         {writing, (*request).flush},
	kinetic.TypeStartBatch:    {inline, (*request).startBatch},
	kinetic.TypeEndBatch:      {writing, (*request).endBatch},
	kinetic.TypeAbortBatch:    {inline, func(*request) error { return nil }}, // see closeBatch
	kinetic.TypeGetKeyRange:   {listing, (*request).list},
	kinetic.TypeDeleteRange:   {job, (*request).deleteRange},
	kinetic.TypeMediaScan:     {job, (*request).mediaScan},
	kinetic.TypeMediaOptimize: {job, (*request).mediaOptimize},
	kinetic.TypePush:          {job, (*request).push},
	kinetic.TypeGetLog:        {inline, (*request).getLog},
	kinetic.TypeSetPowerLevel: {inline, (*request).setPowerLevel},
	kinetic.TypeSetup:         {exclusive, (*request).setup},
	kinetic.TypeSecurity:      {exclusive, (*request).security},
	kinetic.TypePinOp:         {exclusive, (*request).pinOperation},
}

// dispatch starts r, the request in frame. An error ends the connection.
func (c *conn) dispatch(r *request, frame *kinetic.Frame) error {
	r.conn, r.drive, r.value = c, c.drive, frame.Value
	if err := r.authenticate(frame); err != nil {
		return err
	}
	if err := r.DecodeInto(frame.Command, &r.asked); err != nil {
		return invalid("%v", err)
	}
	size := len(frame.Command) + len(frame.Value)
	err := r.checkHeader()
	if r.isBatchMember() {
		return c.addToBatch(r, size, err)
	}
	var h handler
	if err == nil {
		h, err = r.route()
	}
	if err == nil {
		err = c.closeBatch(r)
	}
	if isFatal(err) {
		return err
	}
	c.out.admit(r, size)
	if err == nil {
		if err = c.start(r, h); err == nil {
			return nil
		}
	}
	r.releaseBatch()
	if isFatal(err) {
		c.out.withdraw(r)
		return err
	}
	r.finish(err, false)
	return nil
}

func (r *request) route() (handler, error) {
	t := r.Header.Type
	h, known := handlers[t]
	switch {
	case !known || t == kinetic.TypeDeleteRange && !r.extended():
		return h, invalid("message type %d is not a request that this drive knows", t)
	case len(r.value) > 0 && t != kinetic.TypePut && t != kinetic.TypeSetup:
		return h, invalid("%v takes no value", t)
	}
	return h, nil
}

// start sees to it that r is answered, or else returns why it is refused.
func (c *conn) start(r *request, h handler) error {
	if h.mode == exclusive {
		return c.runAlone(r, h)
	}
	gate := &c.drive.gate
	gate.RLock()
	err := r.admit()
	switch {
	case err != nil:
	case h.mode == job:
		err = c.startJob(r, h)
	case h.mode == reading || h.mode == listing:
		c.startRead(r, h)
		return nil // the read releases the gate
	case h.mode == writing:
		if err = h.run(r); err == nil {
			r.write.Done, r.write.Replies = r.written, c.out
			c.drive.store.Submit(&r.write)
			return nil // written releases the gate
		}
	default:
		if err = h.run(r); err == nil {
			r.releaseBatch()
			r.finish(nil, false)
		}
	}
	gate.RUnlock()
	return err
}

// written receives the outcome of r.write from the committer.
func (r *request) written(failed int, err error) {
	r.drive.gate.RUnlock()
	if r.batch != nil {
		r.blame(failed)
		r.releaseBatch()
	}
	r.finish(err, false)
}

// startRead runs a read on the caller's goroutine, which is quickest when the
// data is in memory, or on another if it may keep the connection waiting.
func (c *conn) startRead(r *request, h handler) {
	if h.mode == listing || c.readsSlow.Load() {
		select {
		case c.readers <- struct{}{}:
			go func() {
				growStack()
				c.read(r, h, true)
				<-c.readers
			}()
			return
		default:
		}
	}
	c.read(r, h, false)
}

// growStack makes room for an engine's deep calls in one step, while there is little to copy.
//
//go:noinline
func growStack() {
	var room [12 << 10]byte
	runtime.KeepAlive(&room)
}

func (c *conn) read(r *request, h handler, urgent bool) {
	began := time.Now()
	err := h.run(r)
	c.drive.gate.RUnlock()
	if h.mode == reading {
		c.readsSlow.Store(time.Since(began) > slowRead)
	}
	r.finish(err, urgent)
}

func (c *conn) startJob(r *request, h handler) error {
	if !c.drive.jobs.take(1) {
		return refuse(kinetic.StatusServiceBusy, "the drive has its limit of %d long operations at work", maxJobs)
	}
	c.out.exempt(r)
	go func() {
		err := h.run(r)
		c.drive.jobs.give(1)
		r.finish(err, true)
	}()
	return nil
}

// runAlone waits for every request that holds the gate, and keeps out all
// others until r has taken effect.
func (c *conn) runAlone(r *request, h handler) error {
	c.out.flush()
	c.drive.gate.Lock()
	defer c.drive.gate.Unlock()
	err := r.admit()
	if err == nil {
		err = h.run(r)
	}
	if err == nil {
		r.finish(nil, true)
	}
	return err
}
