//go:build !linux

package blob

import "github.com/cockroachdb/pebble/v2/vfs"

func dropCache(vfs.File) {}
