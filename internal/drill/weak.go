package drill

import (
	"fmt"
	"slices"
)

// This file judges the modes primary and eventual, whose histories need not be linearizable.

// excuse reports whether an acknowledged write may have been lost with a drive.
type excuse func(write op) bool

// checkWeak says what is wrong with the whole history of a key that began absent.
func checkWeak(history []op, excused excuse) error {
	if err := checkVersions(history); err != nil {
		return err
	}
	for _, o := range history {
		if o.outcome == done && !o.verb.writes() {
			if err := checkRead(history, o, excused); err != nil {
				return err
			}
		}
	}
	return nil
}

// checkRead looks for a write that explains a read. For a strong one it must not have
// been replaced by a write that was acknowledged before the read began.
//
// All stamps come from this machine's clock, so of two writes that do not overlap the later wins.
func checkRead(history []op, read op, excused excuse) error {
	sources := slices.DeleteFunc(slices.Clone(history), func(o op) bool {
		return !o.verb.writes() || o.value != read.value || o.outcome == failed || o.start > read.end
	})
	if read.value == absent {
		sources = append(sources, op{outcome: done, end: -1}) // as the key began
	}
	if len(sources) == 0 {
		return fmt.Errorf("a %s returned value %v, which no write can have stored", read.verb, read.value)
	}
	var lost op
	for _, source := range sources {
		i := slices.IndexFunc(history, func(o op) bool {
			return o.verb.writes() && o.outcome == done && o.start > source.end && o.end < read.start && !excused(o)
		})
		if !read.strong || source.outcome == unknown || i < 0 {
			return nil
		}
		lost = history[i]
	}
	return fmt.Errorf("an acknowledged write was lost: a strong %s at %.3f s found value %v, after the %s of %v at %.3f s",
		read.verb, read.start.Seconds(), read.value, lost.verb, lost.value, lost.start.Seconds())
}
