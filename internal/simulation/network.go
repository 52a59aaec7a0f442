package simulation

import (
	"context"
	"errors"
	"time"

	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	ms = time.Millisecond

	maxRegions     = 5
	requestTimeout = 150 * ms
	// A slow message takes up to maxSlow. A straggler lands up to maxStraggle late,
	// long after its sender has given up.
	maxSlow, maxStraggle = 100 * ms, 1000 * ms
)

var (
	errTimeout     = errors.New("timed out")
	errUnreachable = errors.New("connection refused")

	clockStart = time.Unix(1_800_000_000, 0)
)

// process is a client, one term of a leader, or a drive's pusher. It is a replica.Env.
type process struct {
	w    *world
	name string
	site int // the region that it is in
	dead bool
	// Its clock is off by skew, and runs pace times as fast as the true one.
	skew time.Duration
	pace int
	// loss and slow are the probabilities for each of its messages.
	loss, slow float64
	links      []*link // by disk
}

func (w *world) newProcess(name string, site int) *process {
	return &process{w: w, name: name, site: site, pace: 1, skew: w.between(-w.plan.skew, w.plan.skew), loss: w.plan.loss, slow: w.plan.slow}
}

func (p *process) Now() time.Time            { return clockStart.Add(p.w.now*time.Duration(p.pace) + p.skew) }
func (p *process) Elapsed() time.Duration    { return p.w.now }
func (p *process) Random() uint64            { return p.w.rng.Uint64() }
func (p *process) NewSignal() replica.Signal { return &signal{s: p.w.scheduler} }

func (p *process) Drive(ref *rangetable.Drive) replica.Drive { return p.link(p.w.byWWN[ref.WWN]) }

func (p *process) link(d *disk) *link {
	for len(p.links) <= d.index {
		p.links = append(p.links, nil)
	}
	if p.links[d.index] == nil {
		p.links[d.index] = &link{from: p, to: d}
	}
	return p.links[d.index]
}

// link is a process's connection to a drive. It is a replica.Drive and a jobs.Admin.
type link struct {
	from    *process
	to      *disk
	failing bool
}

func (l *link) Rank() float64 {
	rank := float64(l.from.w.latency[l.from.site][l.to.site] / time.Microsecond)
	if l.failing {
		rank += 10 * replica.BehindRank
	}
	return rank
}

func (l *link) Patience() time.Duration { return 5*ms + 4*l.from.w.latency[l.from.site][l.to.site] }

func (l *link) Silence() time.Duration {
	if l.failing {
		return replica.Grace
	}
	return 0
}

func (l *link) Send(req replica.Request, done func(replica.Reply)) {
	(&message{from: l.from, site: l.to.site, link: l, req: req, done: done}).send()
}

// message is a request and then its reply. Either may be slow or lost.
type message struct {
	from *process
	site int
	link *link // nil between leaders
	req  replica.Request
	// serve, if set, handles it in place of req, and calls answer sooner or later.
	serve func(*message)
	// done is nil once the sender has its answer.
	done     func(replica.Reply)
	deadline time.Duration
	reply    replica.Reply
	answered bool
}

func (m *message) blocked(from, to int) bool {
	w := m.from.w
	return w.cut[from][to] > w.now || (m.link == nil && w.muted[from][to] > w.now) || w.faulty(m.from.loss)
}

// transit returns how long a message takes between the process and a site.
func (p *process) transit(site int) time.Duration {
	w := p.w
	delay := w.latency[p.site][site]
	if delay += w.between(0, delay); w.faulty(p.slow) {
		delay += w.between(0, maxSlow)
	}
	return delay
}

func (m *message) send() {
	w := m.from.w
	m.deadline = w.now + requestTimeout
	switch {
	case m.blocked(m.from.site, m.site):
		m.giveUp()
	case w.faulty(w.plan.straggle):
		m.straggle()
		m.giveUp()
	default:
		w.at(w.now+m.from.transit(m.site), m)
	}
}

// straggle has a copy of the request arrive late, with nobody to hear the reply.
func (m *message) straggle() {
	w := m.from.w
	arrival := w.now + w.between(0, maxStraggle)
	w.quietAt = max(w.quietAt, arrival)
	w.at(arrival, &message{from: m.from, site: m.site, link: m.link, req: m.req, serve: m.serve})
	w.count("late or duplicate requests")
}

// giveUp tells the sender that the outcome is unknown: at its deadline, or sooner
// as by a broken connection.
func (m *message) giveUp() {
	w, when := m.from.w, m.deadline
	if w.chance(0.7) {
		when = min(when, w.now+w.between(ms, 20*ms))
	}
	m.answered, m.reply = true, replica.Reply{Err: errTimeout, Maybe: true}
	w.at(when, m)
}

func (m *message) answer(reply replica.Reply) {
	w := m.from.w
	if m.done == nil {
		return
	}
	// Only what was taken is duplicated. A refusal promises that nothing was stored.
	if reply.Err == nil && w.faulty(w.plan.duplicate) {
		m.straggle()
	}
	arrival := w.now + m.from.transit(m.site)
	if arrival > m.deadline || m.blocked(m.site, m.from.site) {
		m.giveUp()
		return
	}
	m.answered, m.reply = true, reply
	w.at(arrival, m)
}

func (m *message) happen() {
	switch {
	case m.answered && !m.from.dead:
		if m.link != nil {
			m.link.failing = m.reply.Err != nil && (m.reply.Maybe || errors.Is(m.reply.Err, errUnreachable))
		}
		m.done(m.reply)
	case m.answered:
	case m.serve != nil:
		m.serve(m)
	default:
		m.link.to.serve(m)
	}
}

// call sends the message and waits for how it ended.
func (m *message) call(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	arrived := &signal{s: m.from.w.scheduler}
	m.done = func(replica.Reply) { arrived.Notify() }
	m.send()
	var timeout time.Duration
	if m.link == nil {
		timeout = 2 * requestTimeout // a leader may die in mid-answer
	}
	if ok, err := arrived.Wait(ctx, timeout); err != nil {
		return err
	} else if !ok {
		return errTimeout
	}
	return m.reply.Err
}
