// Package heap fits a process's Go heap to a memory budget.
package heap

import (
	"os"
	"runtime/debug"
)

const (
	// MinBudget is the least that can be held. Below it the collector would do little else.
	MinBudget = 128 << 20
	// programSize is what is resident beyond the Go runtime's memory.
	programSize = 32 << 20
)

// Hold has the collector keep the process within a budget, unless GOMEMLIMIT is set.
// Call it before the heap has grown.
func Hold(budget int64) {
	if budget >= MinBudget && os.Getenv("GOMEMLIMIT") == "" {
		askForHugePages(budget - 2*programSize)
		debug.SetMemoryLimit(budget - programSize)
	}
}
