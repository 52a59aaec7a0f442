package engine

import "bytes"

const (
	// Pages start small, since many scans want one key, and then grow.
	firstPage, maxPage = 16, 1024
	// PageBytes is the size at which a page should end early.
	PageBytes = 1 << 20
)

// Pair is a key and its value.
type Pair struct{ Key, Value []byte }

// ScanPages is View.Scan for a store that is read a page at a time. fetch returns up
// to limit pairs from the near end of [start, end), and whether more may follow.
func ScanPages(start, end []byte, reverse bool, visit func(key, value []byte) bool,
	fetch func(start, end []byte, limit int) (page []Pair, more bool, err error)) error {
	for limit := firstPage; bytes.Compare(start, end) < 0; limit = min(4*limit, maxPage) {
		page, more, err := fetch(start, end, limit)
		if err != nil {
			return err
		}
		for _, p := range page {
			if !visit(p.Key, p.Value) {
				return nil
			}
		}
		if !more || len(page) == 0 {
			return nil
		}
		if last := page[len(page)-1].Key; reverse {
			end = last
		} else {
			start = append(bytes.Clone(last), 0)
		}
	}
	return nil
}
