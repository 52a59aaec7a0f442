package replica

import (
	"context"
	"sync"
	"time"
)

// inbox collects replies. Late ones still land in it after its owner has gone on.
type inbox struct {
	mu     sync.Mutex
	peers  []peer
	signal Signal
	// quiet is how many more successes may come without waking the owner, since they
	// cannot make a quorum.
	quiet int
	// users counts the owner and the replies that it expects. The last frees the inbox.
	users int
	slots []func(Reply) // slots[i] delivers the i-th reply
}

var inboxes = sync.Pool{New: func() any { return new(inbox) }}

func newInbox(env Env, peers []peer) *inbox {
	in := inboxes.Get().(*inbox)
	in.peers, in.signal, in.quiet, in.users = append(in.peers, peers...), env.NewSignal(), 0, 1
	for i := len(in.slots); i < len(peers); i++ {
		in.slots = append(in.slots, func(reply Reply) {
			in.deliver(i, reply)
			in.release()
		})
	}
	return in
}

// expect returns what takes the i-th reply. It must be called exactly once.
func (in *inbox) expect(i int) func(Reply) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.users++
	return in.slots[i]
}

func (in *inbox) release() {
	in.mu.Lock()
	in.users--
	last := in.users == 0
	in.mu.Unlock()
	if last {
		clear(in.peers)
		in.peers, in.signal = in.peers[:0], nil
		inboxes.Put(in)
	}
}

func (in *inbox) deliver(i int, reply Reply) {
	in.mu.Lock()
	in.peers[i].answered, in.peers[i].reply = true, reply
	if in.quiet--; reply.Err != nil {
		in.quiet = -1
	}
	wake := in.quiet < 0
	in.mu.Unlock()
	if wake {
		in.signal.Notify()
	}
}

func (in *inbox) copyTo(peers []peer) {
	in.mu.Lock()
	defer in.mu.Unlock()
	copy(peers, in.peers)
}

// await returns the i-th reply, unless none at all arrives for that long.
func (in *inbox) await(ctx context.Context, i int, patience time.Duration) (Reply, bool) {
	for {
		in.mu.Lock()
		p := in.peers[i]
		in.mu.Unlock()
		if p.answered {
			return p.reply, true
		}
		if woken, _ := in.signal.Wait(ctx, patience); !woken {
			return Reply{}, false
		}
	}
}
