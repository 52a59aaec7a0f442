package demo

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
)

const (
	// prefix starts every key, so that all lie in one range and fill the same drives.
	prefix = "demo/"
	// maxBytes and maxFiles keep a folder well short of filling those drives.
	maxBytes = driveCapacity / 2
	maxFiles = 2000
	// maxVisits bounds the walk of a huge folder.
	maxVisits        = 20 * maxFiles
	maxPath          = 1000
	generatedRecords = 500
	fillerSize       = 64 << 10
)

type record struct{ key, value []byte }

func sizeOf(records []record) (n int) {
	for _, r := range records {
		n += len(r.key) + len(r.value)
	}
	return n
}

// generate makes records of random bytes, the same each time.
func generate(name string, count, least, most int) []record {
	source := rand.NewChaCha8([32]byte{})
	sizes := rand.New(source)
	records := make([]record, count)
	for i := range records {
		records[i] = record{fmt.Appendf(nil, "%s%s/%04d", prefix, name, i), make([]byte, least+sizes.IntN(most-least+1))}
		_, _ = source.Read(records[i].value) // never fails
	}
	return records
}

// folder is the part of a directory tree that the demonstration stores.
type folder struct {
	records []record
	files   int
	bytes   int
	// partial means that some files were too large, too many or unreadable.
	partial bool
}

func readFolder(ctx context.Context, root string) (folder, error) {
	var f folder
	if _, err := os.ReadDir(root); err != nil {
		return f, err
	}
	visits := 0
	// The separator makes the walk follow a root that is a link.
	root += string(filepath.Separator)
	err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch visits++; {
		case err != nil:
			f.partial = true
		case visits > maxVisits || f.files == maxFiles:
			f.partial = true
			return fs.SkipAll
		case entry.IsDir() && path != root && (entry.Name() == ".git" || entry.Name() == "bin" || dev.IsDir(path)):
			return fs.SkipDir
		case entry.Type().IsRegular():
			name, err := filepath.Rel(root, path)
			if err != nil || !f.add(path, filepath.ToSlash(name)) {
				f.partial = true
			}
		}
		return ctx.Err()
	})
	if err == nil && f.files == 0 {
		err = fmt.Errorf("%s has no file that the demonstration can store", root)
	}
	return f, err
}

// add takes a file whole or not at all. Its chunks are numbered, even a single
// one, so that no name can pass for another file's chunk.
func (f *folder) add(path, name string) bool {
	room := int64(maxBytes - f.bytes)
	if info, err := os.Stat(path); err != nil || info.Size() > room || len(name) > maxPath {
		return false
	}
	file, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, room+1)) // it may have grown
	if err != nil {
		return false
	}
	chunks := slices.Collect(slices.Chunk(data, client.MaxValueSize))
	if len(chunks) == 0 {
		chunks = [][]byte{{}}
	}
	var records []record
	for i, chunk := range chunks {
		records = append(records, record{fmt.Appendf(nil, "%sfiles/%s#%d", prefix, name, i), bytes.Clone(chunk)})
	}
	if int64(sizeOf(records)) > room {
		return false
	}
	f.records, f.files, f.bytes = append(f.records, records...), f.files+1, f.bytes+sizeOf(records)
	return true
}
