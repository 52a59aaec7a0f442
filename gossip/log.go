package gossip

import (
	"log/slog"
	"strings"
	"sync"
	"time"
)

const (
	// repeatAfter is the least time between two warnings of one kind.
	repeatAfter = time.Minute
	// maxDetail bounds a line of memberlist's, which can quote a peer.
	maxDetail = 512

	// Memberlist reports these refusals only as text.
	foreignLabel  = "unacceptable label"
	undecryptable = "could decrypt"

	refusedCluster = "refused gossip from another cluster"
	refusedKey     = "refused gossip encrypted with another key"
)

// logger limits the rate of warnings that a peer can cause, and takes
// memberlist's log.
type logger struct {
	*slog.Logger
	mu   sync.Mutex
	last map[string]time.Time // by message, which is always a constant
}

func newLogger(l *slog.Logger) *logger {
	if l == nil {
		l = slog.New(slog.DiscardHandler)
	}
	return &logger{Logger: l, last: map[string]time.Time{}}
}

// warnRarely logs a warning, unless it logged the same message lately.
func (l *logger) warnRarely(message string, args ...any) {
	l.mu.Lock()
	last, logged := l.last[message]
	due := !logged || time.Since(last) >= repeatAfter
	if due {
		l.last[message] = time.Now()
	}
	l.mu.Unlock()
	if due {
		l.Warn(message, args...)
	}
}

// Write takes one line from memberlist. Most of what it calls errors are the
// ordinary signs of a dead peer, which Members already shows.
func (l *logger) Write(p []byte) (int, error) {
	line := strings.TrimSpace(string(p[:min(len(p), maxDetail)]))
	switch {
	// An empty label is a stream that ended before it said anything.
	case strings.Contains(line, foreignLabel) && !strings.Contains(line, foreignLabel+` ""`):
		l.warnRarely(refusedCluster, "detail", line)
	case strings.Contains(line, undecryptable):
		l.warnRarely(refusedKey, "detail", line)
	default:
		l.Debug("memberlist", "detail", line)
	}
	return len(p), nil
}
