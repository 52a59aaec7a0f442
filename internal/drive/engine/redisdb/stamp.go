package redisdb

import (
	"context"
	"errors"
	"fmt"
)

const stampFormat = 1

// Memo is a point that the drive's data has reached. Anything earlier is a loss.
type Memo struct {
	// Life counts the times that the data has started from nothing.
	Life    uint64 `json:"life"`
	Commits uint64 `json:"commits"`
}

// stamp says which commit Redis holds, and how it came to.
type stamp struct {
	Memo
	session string // random for each Open
	run     string // the Redis process that took the commit
	durable bool   // whether that synced it
}

func (s stamp) encode() string {
	return fmt.Sprintf("%d %d %d %s %s %t", stampFormat, s.Life, s.Commits, s.session, s.run, s.durable)
}

// parseStamp returns the zero stamp for none.
func parseStamp(text string) (s stamp, err error) {
	if text == "" {
		return s, nil
	}
	var format int
	_, err = fmt.Sscanf(text, "%d %d %d %s %s %t", &format, &s.Life, &s.Commits, &s.session, &s.run, &s.durable)
	if err != nil || format != stampFormat {
		return s, fmt.Errorf("the drive's data there does not have format %d", stampFormat)
	}
	return s, nil
}

// lost reports whether an acknowledged commit may be missing from what was found.
// A drive that has been running knows its last. One that starts may have been killed
// since its memo, and relies on Redis not to have restarted, or to sync every write.
func (d *DB) lost(found stamp, now server) (bool, error) {
	known, starting := d.stamp, d.stamp.run == ""
	switch {
	case found.Life == 0, found.Life < known.Life, found.Life == known.Life && found.Commits < known.Commits:
		return true, nil
	case found.Life > known.Life, !starting && found.session != known.session:
		return false, errors.New("a drive with a copy of this one's directory has taken over its data")
	}
	return starting && found.run != now.run && (!found.durable || now.risk != ""), nil
}

func (d *DB) look() (found string, now server, err error) {
	if found, err = stampScript.Run(context.Background(), d.client, d.keys).Text(); err == nil {
		now, err = d.inspect()
	}
	return found, now, d.failed(err)
}

// Check implements engine.Remote.
func (d *DB) Check() (stale bool, err error) {
	d.mu.RLock()
	before := d.stamp
	d.mu.RUnlock()
	text, now, err := d.look()
	if err != nil {
		return false, err
	}
	// Commits have gone on meanwhile. If Redis lost any of those, the next one fails.
	found, _ := parseStamp(text)
	now.settle(before.durable)
	d.mu.RLock()
	defer d.mu.RUnlock()
	intact := found.Life == before.Life && found.session == before.session && found.Commits >= before.Commits
	return !intact || d.sealed == "" || now.run != before.run || (now.risk == "") != before.durable, nil
}

// Resume implements engine.Remote.
func (d *DB) Resume(reload func(wiped bool) error) error {
	wiped, err := d.restamp()
	if err != nil {
		return err
	}
	err = reload(wiped)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.wiped = wiped && err != nil; err != nil {
		d.sealed = ""
	}
	return err
}

// restamp replaces the stamp, so that a commit which is still on its way cannot land.
func (d *DB) restamp() (wiped bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	defer d.generation.Add(1)
	d.sealed = ""
	text, now, err := d.look()
	if err != nil {
		return false, err
	}
	found, err := parseStamp(text)
	if err != nil {
		return false, d.failed(err)
	}
	now.settle(found.durable)
	lost, err := d.lost(found, now)
	if err != nil {
		return false, d.failed(err)
	}
	next := stamp{Memo{found.Life, found.Commits + 1}, d.stamp.session, now.run, now.risk == ""}
	if lost {
		// The memo comes first, so that the old data can never pass for current again.
		next.Memo = Memo{Life: max(d.stamp.Life, found.Life) + 1}
		if err := d.opts.Remember(next.Memo); err != nil {
			return false, err
		}
		d.stamp.Memo, d.wiped = next.Memo, true
	}
	if err := restampScript.Run(context.Background(), d.client, d.keys, text, next.encode(), lost).Err(); err != nil {
		return false, d.failed(err)
	}
	d.stamp, d.sealed, d.risk = next, next.encode(), now.risk
	return d.wiped, nil
}

// Risk implements engine.Remote.
func (d *DB) Risk() string {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.risk
}

// Holds reports whether the server has any data of the drive, and changes nothing.
func Holds(opts Options) (bool, error) {
	d := connect(opts)
	defer d.client.Close() //nolint:errcheck // nothing was written
	text, _, err := d.look()
	return text != "", err
}
