package rpc

import (
	"errors"
	"fmt"
)

// maxDepth bounds the nesting of arrays and maps, and so the decoder's stack.
const maxDepth = 32

var (
	errTooDeep  = fmt.Errorf("arrays and maps are nested more than %d deep", maxDepth)
	errTooLarge = errors.New("too large")
)

// scanner finds the end of one value in a stream and checks its structure. It
// neither recurses nor allocates, and refuses a declared length or count as
// soon as the header shows that it cannot fit.
type scanner struct {
	limit   uint64
	least   uint64 // the size so far, plus payload owed, plus a byte for each value owed
	payload uint64 // raw bytes still to pass over
	depth   int
	owed    [maxDepth + 1]uint64 // values not yet begun, at each level
	header  [maxHeader]byte      // a header split between chunks
	held    int
}

func newScanner(limit int) scanner {
	s := scanner{limit: uint64(limit), least: 1}
	s.owed[0] = 1
	return s
}

func (s *scanner) done() bool { return s.payload == 0 && s.owed[s.depth] == 0 }

// feed returns how many bytes of chunk belong to the value.
func (s *scanner) feed(chunk []byte) (int, error) {
	used := 0
	for used < len(chunk) && !s.done() {
		if s.payload > 0 {
			n := min(s.payload, uint64(len(chunk)-used))
			s.payload -= n
			used += int(n)
			continue
		}
		added := copy(s.header[s.held:], chunk[used:])
		t, err := parseToken(s.header[:s.held+added])
		if errors.Is(err, errTruncated) {
			s.held += added
			return len(chunk), nil
		}
		if err != nil {
			return used, err
		}
		used += t.size - s.held
		s.held = 0
		if err := s.begin(t); err != nil {
			return used, err
		}
	}
	return used, nil
}

func (s *scanner) begin(t token) error {
	s.least += uint64(t.size-1) + t.payload() + t.children()
	if s.least > s.limit {
		return fmt.Errorf("%w: it declares at least %d bytes, and the limit is %d", errTooLarge, s.least, s.limit)
	}
	s.payload = t.payload()
	s.owed[s.depth]--
	if t.children() > 0 {
		if s.depth == maxDepth {
			return errTooDeep
		}
		s.depth++
		s.owed[s.depth] = t.children()
	}
	for s.depth > 0 && s.owed[s.depth] == 0 {
		s.depth--
	}
	return nil
}

// validate checks that data is exactly one well-formed value.
func validate(data []byte) error {
	s := newScanner(len(data))
	n, err := s.feed(data)
	switch {
	case errors.Is(err, errTooLarge), err == nil && !s.done():
		return errTruncated
	case err != nil:
		return err
	case n < len(data):
		return fmt.Errorf("%d trailing bytes after the value", len(data)-n)
	}
	return nil
}

// cursor walks bytes that a scanner has accepted, and so checks nothing.
type cursor []byte

func (c *cursor) peek() token {
	t, _ := parseToken(*c)
	return t
}

// next passes one header and its payload, which it returns.
func (c *cursor) next() (token, []byte) {
	t := c.peek()
	end := t.size + int(t.payload())
	payload := (*c)[t.size:end]
	*c = (*c)[end:]
	return t, payload
}

// skip passes one whole value and returns its encoding.
func (c *cursor) skip() []byte {
	start := *c
	for owed := uint64(1); owed > 0; owed-- {
		t, _ := c.next()
		owed += t.children()
	}
	return start[:len(start)-len(*c)]
}
