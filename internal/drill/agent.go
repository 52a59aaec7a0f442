package drill

import (
	"context"
	"encoding/gob"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

// A region's clients run in a process of their own, the agent, so that network
// faults can tell them from other regions'. The drill sends it calls through pipes
// and times them on its own clock, which can only widen their intervals.

const (
	callTimeout = 3 * time.Second
	openTimeout = time.Minute
	// maxCalls bounds the calls that an agent runs at once.
	maxCalls = 64
)

// verb is a kind of operation.
type verb string

const (
	get         verb = "get"
	scan        verb = "scan"
	put         verb = "put"
	del         verb = "delete"
	putIfAbsent verb = "put-if-absent"
	putIf       verb = "put-if-version"
	deleteIf    verb = "delete-if-version"
)

func (v verb) writes() bool { return v != get && v != scan }

// outcome is what a caller may conclude from an answer.
type outcome string

const (
	done     outcome = "ok"
	conflict outcome = "conflict"
	failed   outcome = "failed" // and not applied
	unknown  outcome = "unknown"
)

type call struct {
	ID         uint64
	Verb       verb
	Table      string
	Key, Value []byte
	Version    client.Version
	// A scan goes from Key to just before End.
	End     []byte
	Reverse bool
	// Level is a read's.
	Level client.Consistency
}

type answer struct {
	ID      uint64
	Outcome outcome
	Error   string
	Version client.Version // that a put made
	Items   []client.Item  // that a read found
}

// ServeAgent runs an agent until its input ends.
func ServeAgent(ctx context.Context, in io.Reader, out io.Writer) error {
	decoder, encoder := gob.NewDecoder(in), gob.NewEncoder(out)
	var cfg client.Config
	if err := decoder.Decode(&cfg); err != nil {
		return fmt.Errorf("read the drill's settings: %w", err)
	}
	opening, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	kv, err := client.Open(opening, cfg)
	if err != nil {
		return err
	}
	defer kv.Close() //nolint:errcheck // it never fails
	var mu sync.Mutex
	for slots := make(chan struct{}, maxCalls); ; {
		var c call
		if err := decoder.Decode(&c); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		slots <- struct{}{}
		go func() {
			defer func() { <-slots }()
			a := perform(ctx, kv.Table(c.Table), c)
			mu.Lock()
			defer mu.Unlock()
			_ = encoder.Encode(a) // if the drill is gone, the input ends too
		}()
	}
}

func perform(ctx context.Context, table *client.Table, c call) answer {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	a := answer{ID: c.ID, Outcome: done}
	var err error
	switch c.Verb {
	case get:
		var item client.Item
		if item, err = table.Get(ctx, c.Key, c.Level); err == nil {
			a.Items = []client.Item{item}
		} else if errors.Is(err, client.ErrNotFound) {
			err = nil
		}
	case scan:
		for item, failure := range table.Scan(ctx, client.ScanOptions{Start: c.Key, End: c.End, Reverse: c.Reverse, Consistency: c.Level}) {
			a.Items, err = append(a.Items, item), failure
		}
	case put:
		a.Version, err = table.Put(ctx, c.Key, c.Value)
	case putIfAbsent:
		a.Version, err = table.Put(ctx, c.Key, c.Value, client.IfAbsent())
	case putIf:
		a.Version, err = table.Put(ctx, c.Key, c.Value, client.IfVersion(c.Version))
	case del:
		err = table.Delete(ctx, c.Key)
	case deleteIf:
		err = table.Delete(ctx, c.Key, client.IfVersion(c.Version))
	default:
		err = fmt.Errorf("there is no operation %q", c.Verb)
	}
	switch {
	case err == nil:
		return a
	case errors.Is(err, client.ErrOutcomeUnknown):
		a.Outcome = unknown
	case errors.Is(err, client.ErrConflict):
		a.Outcome = conflict
	default:
		a.Outcome = failed
	}
	a.Error, a.Items = err.Error(), nil
	return a
}
