package drive

import (
	"bufio"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/internal/socket"
)

// outbox sends a connection's replies, and holds its reader back while too
// much is in flight. Each admitted request is posted or withdrawn, once.
// post never blocks, so a client that stops reading stalls only itself.
type outbox struct {
	driveBytes *atomic.Int64 // the sum of bytes over all connections
	done       chan struct{}

	mu         sync.Mutex
	work       sync.Cond // the sender waits here
	room       sync.Cond // the reader waits here
	queue      []*request
	queued     int // bytes in queue
	unfinished int // requests admitted but not yet sent
	bytes      int // what those requests are charged
	draining   bool
	// The reader and the committer may write replies themselves, but only while the sender waits.
	senderBusy bool
	direct     *directWriter // nil with TLS
}

// startOutbox starts the sender, which calls abort if the client is lost.
func startOutbox(stream net.Conn, timeout time.Duration, driveBytes *atomic.Int64, abort func()) *outbox {
	o := &outbox{driveBytes: driveBytes, done: make(chan struct{})}
	o.direct = newDirectWriter(stream)
	o.work.L, o.room.L = &o.mu, &o.mu
	go o.send(bufio.NewWriterSize(timedWriter{socket.Quick(stream), timeout}, socketBuffer), abort)
	return o
}

// admit waits for room and charges r to the connection. An idle connection
// always has room, so that none can be starved by the others.
func (o *outbox) admit(r *request, size int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.bytes > 0 && (o.bytes >= maxConnectionBytes || o.driveBytes.Load() >= maxDriveBytes) {
		o.work.Signal()
		o.room.Wait()
	}
	o.unfinished++
	o.charge(r, requestOverhead+size)
}

// charge adjusts what r counts for. The caller holds mu.
func (o *outbox) charge(r *request, n int) {
	r.charged += n
	o.bytes += n
	o.driveBytes.Add(int64(n))
}

// exempt stops r from holding back later requests. Jobs have their own bound.
func (o *outbox) exempt(r *request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.charge(r, -r.charged)
}

// withdraw undoes admit for a request that gets no reply.
func (o *outbox) withdraw(r *request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.charge(r, -r.charged)
	o.unfinished--
}

// post queues r's reply. Unless urgent, it may wait for the next flush, so as
// to share a system call with the replies to requests that are already here.
func (o *outbox) post(r *request, urgent bool) {
	size := len(r.replyValue) + r.replySize
	o.mu.Lock()
	o.charge(r, size)
	o.queue = append(o.queue, r)
	o.queued += size + 64 // about what a bare reply takes
	urgent = urgent || o.queued >= maxDirectBytes
	o.mu.Unlock()
	if urgent {
		o.work.Signal()
	}
}

// flush sends what is queued. The reader calls it before anything that may
// keep it waiting for long.
func (o *outbox) flush() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue) > 0 && !o.sendDirectly() {
		o.work.Signal()
	}
}

// Send implements store.Replies. The committer writes only to the last connection of a
// group itself, so that many connections do not wait for each other's system calls.
func (o *outbox) Send(last bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.queue) > 0 && (!last || !o.sendDirectly()) || o.draining {
		o.work.Signal()
	}
	o.room.Signal()
}

// sendDirectly spares waking the sender, and reports whether that did it all. It never
// blocks: what the socket does not take is left for the sender. The caller holds mu.
func (o *outbox) sendDirectly() bool {
	if o.direct == nil || o.senderBusy || len(o.direct.rest) > 0 || o.queued > maxDirectBytes || !o.direct.send(o.queue) {
		return false
	}
	o.retire(o.queue)
	o.queue, o.queued = o.queue[:0], 0
	return len(o.direct.rest) == 0
}

func (o *outbox) retire(sent []*request) {
	for _, r := range sent {
		o.charge(r, -r.charged)
		r.recycle()
	}
	o.unfinished -= len(sent)
	clear(sent)
}

// idle reports whether every request has been answered.
func (o *outbox) idle() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.unfinished == 0
}

// drain waits until every admitted request has been answered, or has finished
// and cannot be.
func (o *outbox) drain() {
	o.mu.Lock()
	o.draining = true
	o.mu.Unlock()
	o.work.Signal()
	<-o.done
}

// next retires the replies that were sent, and waits for more: the rest of a direct
// write, and then others. It returns neither once the outbox has drained.
func (o *outbox) next(sent []*request) (rest []byte, replies []*request) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.retire(sent)
	o.room.Signal()
	for o.senderBusy = false; len(o.queue) == 0 && !o.direct.behind() && (!o.draining || o.unfinished > 0); {
		o.work.Wait()
	}
	if o.senderBusy = true; o.direct.behind() {
		rest, o.direct.rest = o.direct.rest, nil
	}
	replies = o.queue
	o.queue, o.queued = sent[:0], 0
	return rest, replies
}

func (o *outbox) send(w *bufio.Writer, abort func()) {
	defer close(o.done)
	var (
		signers signerCache
		err     error
	)
	for rest, replies := o.next(nil); len(rest)+len(replies) > 0; rest, replies = o.next(replies) {
		if err != nil {
			continue // only retiring them
		}
		_, _ = w.Write(rest) // an error stays for Flush to return
		if err = writeReplies(w, replies, &signers); err != nil {
			abort()
		}
	}
}

func (r *request) replyFrame(signers *signerCache) kinetic.Frame {
	if r.account == nil {
		return kinetic.Frame{Auth: kinetic.AuthPIN, Command: r.reply.Append(nil)}
	}
	return signers.get(r.account).Sign(&r.reply, r.replyValue)
}

func writeReplies(w *bufio.Writer, replies []*request, signers *signerCache) error {
	for _, r := range replies {
		frame := r.replyFrame(signers)
		head, err := frame.AppendHead(w.AvailableBuffer())
		if err != nil {
			return err
		}
		_, _ = w.Write(head) // an error stays for Flush to return
		_, _ = w.Write(frame.Value)
	}
	return w.Flush()
}

// timedWriter gives every write a deadline.
type timedWriter struct {
	socket  net.Conn
	timeout time.Duration
}

func (t timedWriter) Write(p []byte) (int, error) {
	if err := t.socket.SetWriteDeadline(time.Now().Add(t.timeout)); err != nil {
		return 0, err
	}
	return t.socket.Write(p)
}
