package show

import (
	"fmt"
	"strings"
)

// Bytes rounds a size to a binary unit.
func Bytes(n uint64) string {
	if n < 1024 {
		return fmt.Sprintf("%d B", n)
	}
	size, unit := float64(n)/1024, 0
	for ; size >= 1023.95; unit++ {
		size /= 1024
	}
	return fmt.Sprintf("%.1f %ciB", size, "KMGTPE"[unit])
}

// Usage shows how much of a capacity is used, or "-" if the capacity is unknown.
func Usage(used, capacity uint64) string {
	if capacity == 0 {
		return "-"
	}
	return fmt.Sprintf("%s of %s (%.0f%%)", Bytes(used), Bytes(capacity), 100*float64(used)/float64(capacity))
}

// Count puts a number before a noun, in the plural if need be.
func Count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// Percent rounds a fraction down, so that only what is complete shows as 100%.
func Percent(fraction float64) string { return fmt.Sprintf("%d%%", part(fraction, 100)) }

// Bar draws a fraction as a progress bar with its percentage.
func Bar(fraction float64) string {
	const cells = 20
	full := part(fraction, cells)
	return fmt.Sprintf("[%s%s] %4s", strings.Repeat("#", full), strings.Repeat("-", cells-full), Percent(fraction))
}

func part(fraction float64, of int) int {
	if !(fraction > 0) { // also NaN
		return 0
	}
	return int(min(fraction, 1) * float64(of))
}
