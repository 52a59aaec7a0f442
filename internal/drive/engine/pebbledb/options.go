package pebbledb

import (
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	// format is pinned because Pebble cannot undo an upgrade. It stops short
	// of blob files: Pebble panics on opening a damaged one.
	format = pebble.FormatTableFormatV6

	defaultMemory = 256 << 20
	minMemory     = 2 << 20
	maxMemTable   = 64 << 20
	// maxMemTables of a fifth of the budget each still leave some for blocks, and the
	// usual two leave most: Pebble charges memtables to its cache.
	maxMemTables = 4
	maxOpenFiles = 512
	// A scan pays for each block, and Pebble's default holds only a few inline values.
	// Larger ones slow the point reads that miss the cache.
	blockSize = 8 << 10
	// Pebble makes writes wait once level 0 is this deep.
	maxSublevels = 48

	// complaintInterval spaces out errors that recur.
	complaintInterval = 10 * time.Second
)

// Options configures Open.
type Options struct {
	Dir    string
	Create bool   // make the store if there is none; otherwise that is an error
	Memory int64  // bytes for cache and memtables; 0 means 256 MiB
	FS     vfs.FS // where Dir is
	Logger *slog.Logger
}

func (o Options) pebble(log *logger) *pebble.Options {
	memory := max(o.Memory, minMemory)
	if o.Memory == 0 {
		memory = defaultMemory
	}
	memTable := min(memory/5, maxMemTable)
	opts := &pebble.Options{
		FS:                          o.FS,
		Logger:                      log,
		ErrorIfNotExists:            !o.Create,
		FormatMajorVersion:          format,
		CacheSize:                   memory,
		MemTableSize:                uint64(memTable),
		MemTableStopWritesThreshold: maxMemTables,
		MaxOpenFiles:                maxOpenFiles,
		L0CompactionThreshold:       12, // six sublevels: fewer rewrites, and filters spare most reads
		L0StopWritesThreshold:       maxSublevels,
		LBaseMaxBytes:               max(8*memTable, 64<<20),
		CompactionConcurrencyRange:  func() (int, int) { return 2, 2 },
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) {
				log.failures.Add(1)
				log.Errorf("background work: %v", err)
			},
			// Without this handler, damage ends the process.
			DataCorruption: func(info pebble.DataCorruptionInfo) {
				log.damageSeen.Store(true)
				log.Errorf("damaged file %s: %v", info.Path, info.Details)
			},
		},
	}
	opts.TargetFileSizes[0] = max(memTable/4, 2<<20)
	// A scan pays for every level that overlaps. Pebble then samples every 64 KiB that is
	// scanned, and merges a file down once twice its size has been; by default it takes 64 times.
	opts.Experimental.ReadSamplingMultiplier, opts.Experimental.ReadCompactionRate = 1, 32<<10
	opts.Experimental.SpanPolicyFunc = splitByKind
	opts.Experimental.CompactionScheduler = newScheduler(log)
	opts.Levels[0] = pebble.LevelOptions{ // the other levels inherit these
		BlockSize:    blockSize,
		FilterPolicy: bloom.FilterPolicy(10),
		// Capacity counts logical bytes, so compression would buy no room.
		Compression: func() *sstable.CompressionProfile { return sstable.NoCompression },
	}
	return opts
}

// splitByKind keeps keys with different first bytes in different files. A file
// that spanned two kinds would overlap every older file between them, and a
// load in key order would be rewritten over and over.
func splitByKind(start []byte) (pebble.SpanPolicy, []byte, error) {
	if len(start) == 0 || start[0] == 0xff {
		return pebble.SpanPolicy{}, nil, nil
	}
	return pebble.SpanPolicy{}, []byte{start[0] + 1}, nil
}

// logger passes Pebble's messages to slog and notes its failures.
type logger struct {
	log           *slog.Logger
	lastComplaint atomic.Int64 // Unix nanoseconds
	commitFailure atomic.Pointer[error]
	damageSeen    atomic.Bool
	failures      atomic.Int64 // of background work
}

func (l *logger) Infof(format string, args ...any) {
	l.log.Debug("pebble", "detail", fmt.Sprintf(format, args...))
}

func (l *logger) Errorf(format string, args ...any) {
	now, last := time.Now().UnixNano(), l.lastComplaint.Load()
	if now-last >= int64(complaintInterval) && l.lastComplaint.CompareAndSwap(last, now) {
		l.log.Error("storage error", "detail", fmt.Sprintf(format, args...))
	}
}

// Fatalf returns only from a failed commit. Pebble then reports success, so
// Commit must consult commitFailure. Nothing else can be survived.
func (l *logger) Fatalf(format string, args ...any) {
	err := fmt.Errorf(format, args...)
	l.log.Error("storage failed", "err", err)
	if !strings.HasPrefix(format, "pebble: fatal commit error") {
		panic(err)
	}
	l.commitFailure.Store(&err)
}
