package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"sync"
	"syscall"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive/blob"
	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// This file keeps the files of large values in step with the engine.
//
// A file is durable before the commit that names it, and that commit also moves the
// end of the numbers in use: files beyond it are from a crash. The commit that ends
// a file's use leaves a grave. The file goes once that is durable, and then the grave.

const (
	// minFiled is the shortest value that gets a file.
	minFiled = 256 << 10
	// reapBatch bounds the graves that are dealt with at once.
	reapBatch = 1024
	// maxBuried is how many graves may wait for a sync that a writer asks for.
	maxBuried = 64
	reapRetry = 5 * time.Second
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	// errReplaced means that a file went between reading its header and opening it.
	errReplaced = errors.New("the record keeps being replaced")
)

// files is guarded by Store.commitMu, but for dir, due and reaping.
type files struct {
	dir         *blob.Dir // nil if every value lives in the engine
	first, next blob.ID   // the numbers in use lie in [first, next)
	buried      int       // graves that may not be durable yet
	due         chan struct{}
	reaping     sync.Mutex
}

// takes reports whether a value gets a file.
func (f *files) takes(value []byte) bool { return len(value) >= minFiled && f.dir != nil }

func (s *Store) openFiles(dir *blob.Dir) error {
	f := &s.files
	if f.dir, f.due = dir, make(chan struct{}, 1); dir == nil {
		return nil
	}
	encoded, err := s.read(filesKey)
	if err == nil && encoded != nil {
		f.first, f.next, err = parseNumbers(encoded)
	}
	if err != nil {
		return fmt.Errorf("read which files are in use: %w", err)
	}
	f.due <- struct{}{}
	return dir.Keep(f.first, f.next)
}

// writeFiles stores the values that a commit is about to name.
func (s *Store) writeFiles(values [][]byte) error {
	err := s.files.dir.Write(s.files.next, values)
	if err != nil {
		_ = s.files.dir.Keep(s.files.first, s.files.next) // what stays goes with the next Compact or Open
	}
	if errors.Is(err, syscall.ENOSPC) {
		return fmt.Errorf("%w: %w", ErrNoSpace, err)
	}
	return err
}

// readFile returns the value of a header that names a file.
func (s *Store) readFile(key []byte, h *header) ([]byte, error) {
	if s.files.dir == nil {
		return nil, errBadHeader
	}
	value, err := s.files.dir.Read(h.file.id, h.valueSize)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil, &missingFile{fmt.Errorf("%w: %w", ErrDamaged, err), bytes.Clone(key), h.file.id}
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.EIO):
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	case err == nil && crc32.Checksum(value, castagnoli) != h.file.sum:
		return nil, fmt.Errorf("%w: file %x fails its checksum", ErrDamaged, h.file.id)
	}
	return value, err
}

// missingFile is damage, unless its record has been replaced since the header was read.
type missingFile struct {
	cause error
	key   []byte
	id    blob.ID
}

func (e *missingFile) Error() string { return e.cause.Error() }
func (e *missingFile) Unwrap() error { return e.cause }

// replaced reports whether a read failed only for that reason. The caller must hold no
// view: on bolt, a second would wait behind a commit that waits for the first.
func (s *Store) replaced(failure error) bool {
	missing, ok := errors.AsType[*missingFile](failure)
	if !ok {
		return false
	}
	encoded, err := s.read(engineKey(kindHeader, missing.key))
	now, _ := parseHeader(encoded)
	return err == nil && (!now.filed || now.file.id != missing.id)
}

// bury returns the op that ends a file's use. The caller holds commitMu.
func (s *Store) bury(id blob.ID) engine.Op {
	if s.files.buried++; s.files.buried >= maxBuried {
		s.files.wake()
	}
	return engine.Op{Key: graveKey(id), Value: []byte{filesFormat}}
}

// synced is told, under commitMu, that every commit is durable.
func (f *files) synced() {
	if f.buried > 0 {
		f.wake()
	}
	f.buried = 0
}

func (f *files) wake() {
	select {
	case f.due <- struct{}{}:
	default:
	}
}

// removeStrays removes the files that an erase or a failed write has left.
func (s *Store) removeStrays() error {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if s.failure != nil || s.files.dir == nil {
		return nil // the last commit may have moved the numbers
	}
	return s.files.dir.Keep(s.files.first, s.files.next)
}

func (s *Store) reapLoop() {
	for retry := (<-chan time.Time)(nil); ; {
		select {
		case <-s.ctx.Done():
			return
		case <-s.files.due:
		case <-retry:
		}
		if retry = nil; s.reap() != nil {
			retry = time.After(reapRetry)
		}
	}
}

// reap removes the files that have graves.
func (s *Store) reap() error {
	s.files.reaping.Lock()
	defer s.files.reaping.Unlock()
	for s.ctx.Err() == nil && s.files.dir != nil {
		ids, next, err := s.graves()
		if err == nil && len(ids) > 0 {
			err = s.files.dir.Remove(ids, next)
		}
		if err == nil && len(ids) > 0 {
			err = s.fillGraves(ids)
		}
		if err != nil {
			s.log.Warn("cannot remove the files of dead values", "err", err)
		}
		if err != nil || len(ids) < reapBatch {
			return err
		}
	}
	return nil
}

// graves returns some that are durable, syncing if it must.
func (s *Store) graves() (ids []blob.ID, next blob.ID, err error) {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if s.failure != nil {
		return nil, 0, nil
	}
	if s.files.buried > 0 {
		if err := s.commit(nil, s.used.Load(), true); err != nil {
			return nil, 0, err
		}
	}
	view, err := s.engine.View()
	if err != nil {
		return nil, 0, err
	}
	defer view.Release()
	err = view.Scan([]byte{kindGrave}, []byte{kindGrave + 1}, false, func(key, _ []byte) bool {
		if len(key) == len(graveKey(0)) {
			ids = append(ids, blob.ID(binary.BigEndian.Uint64(key[1:])))
		}
		return len(ids) < reapBatch
	})
	return ids, s.files.next, err
}

func (s *Store) fillGraves(ids []blob.ID) error {
	ops := make([]engine.Op, len(ids))
	for i, id := range ids {
		ops[i] = engine.Op{Kind: engine.Delete, Key: graveKey(id)}
	}
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if err := errors.Join(s.measure(), s.checkMedium(needNothing, 0)); err != nil {
		return err
	}
	return s.commit(ops, s.used.Load(), false)
}
