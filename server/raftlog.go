package server

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

// raftLogger sends Raft's messages to slog.
func raftLogger(log *slog.Logger) hclog.Logger {
	logger := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	logger.RegisterSink(&raftSink{log: log.With("part", "raft"), last: map[string]time.Time{}})
	return logger
}

// raftSink logs each message at most once in warnEvery, since Raft repeats itself
// on every heartbeat to a server that is down. Its messages are a fixed set.
type raftSink struct {
	log  *slog.Logger
	mu   sync.Mutex
	last map[string]time.Time
}

// maxRaftMessages bounds last, should a version of Raft format values into messages.
const maxRaftMessages = 256

func (r *raftSink) Accept(_ string, level hclog.Level, message string, args ...any) {
	to := slog.LevelDebug
	if level >= hclog.Warn && message != "failed to accept connection" { // the port reports that itself
		to = slog.LevelWarn
	}
	if !r.log.Enabled(context.Background(), to) {
		return
	}
	r.mu.Lock()
	repeated := time.Since(r.last[message]) < warnEvery
	if len(r.last) >= maxRaftMessages {
		clear(r.last)
	}
	if !repeated {
		r.last[message] = time.Now()
	}
	r.mu.Unlock()
	if !repeated {
		r.log.Log(context.Background(), to, message, args...)
	}
}
