package heap

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// maxAdvised keeps the address space that is claimed within any overcommit limit.
const maxAdvised = 1 << 30

// askForHugePages spares a large cache most page faults and TLB misses, on systems that
// give huge pages only on request. The runtime never asks, but it reuses its lowest free
// addresses: so claim some without touching them, advise, and free them.
func askForHugePages(size int64) {
	_ = unix.Madvise(make([]byte, min(size, maxAdvised)), unix.MADV_HUGEPAGE) // only a hint
	runtime.GC()
}
