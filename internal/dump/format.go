// Package dump is the export format, and moves tables between it and a cluster.
//
// An export is JSON Lines: a header, each table followed by its keys, and a trailer.
//
//	{"format":"kkv-export","version":1,"cluster":"c0ffee","time":1798761600}
//	{"table":"photos","kind":"ordered"}
//	{"key":"cat.jpg","value_base64":"/9j/"}
//	{"tables":1,"keys":1,"sha256":"..."}
//
// The digest is over what the lines mean, so it survives another encoding, other line
// ends and another JSON encoder. It takes each field that is present with its name.
// An optional field, such as a key's expiry or a table's mode, thus leaves the digest
// of exports without it as it is; and readers refuse a field that they do not know,
// so none is dropped in silence.
package dump

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"hash"
	"strconv"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

const (
	formatName = "kkv-export"
	version    = 1
	// maxLine holds the longest key and value with every byte escaped as \u00XX.
	maxLine = 8 << 20
	// maxTables is what a cluster can hold, and bounds what a reader remembers.
	maxTables = 4096

	kindOrdered = "ordered"
	kindHashed  = "hashed"
)

// Header says where an export came from.
type Header struct {
	Cluster string `json:"cluster"`
	// Time is when the export began, in Unix seconds.
	Time int64 `json:"time"`
}

// Table is a table's definition.
type Table struct {
	Name   string
	Hashed bool
	// Mode is empty for client.Quorum, which an export leaves out.
	Mode client.Mode
	TTL  time.Duration
}

func tableOf(info client.TableInfo) Table {
	return Table{Name: info.Name, Hashed: info.Hashed, Mode: unlessQuorum(info.Mode), TTL: info.TTL}
}

func unlessQuorum(mode client.Mode) client.Mode {
	if mode == client.Quorum {
		return ""
	}
	return mode
}

func weak(mode client.Mode) bool { return mode == client.Primary || mode == client.Eventual }

func (t Table) kind() string {
	if t.Hashed {
		return kindHashed
	}
	return kindOrdered
}

// Record is a key with its value.
type Record struct {
	Key, Value []byte
	// Expires is zero for never.
	Expires time.Time
}

func (r Record) size() int64 { return int64(len(r.Key) + len(r.Value)) }

// trailer ends an export, and vouches for all before it.
type trailer struct {
	Tables int64  `json:"tables"`
	Keys   int64  `json:"keys"`
	SHA256 string `json:"sha256"`
}

// ledger computes the trailer of the lines that it is shown.
type ledger struct {
	digest       hash.Hash
	tables, keys int64
}

func newLedger() *ledger { return &ledger{digest: sha256.New()} }

// field frames name and value by their lengths, so no two exports hash the same bytes.
func (l *ledger) field(name string, value []byte) {
	frame := append([]byte{byte(len(name))}, name...)
	l.digest.Write(binary.BigEndian.AppendUint32(frame, uint32(len(value))))
	l.digest.Write(value)
}

func (l *ledger) header(h Header) {
	l.field("cluster", []byte(h.Cluster))
	l.field("time", strconv.AppendInt(nil, h.Time, 10))
}

func (l *ledger) table(t Table) {
	l.tables++
	l.field("table", []byte(t.Name))
	l.field("kind", []byte(t.kind()))
	if t.Mode != "" {
		l.field("mode", []byte(t.Mode))
	}
	if t.TTL != 0 {
		l.field("ttl", strconv.AppendInt(nil, int64(t.TTL), 10))
	}
}

func (l *ledger) record(r Record) {
	l.keys++
	l.field("key", r.Key)
	l.field("value", r.Value)
	if !r.Expires.IsZero() {
		l.field("expires", strconv.AppendInt(nil, r.Expires.UnixNano(), 10))
	}
}

func (l *ledger) trailer() trailer {
	return trailer{Tables: l.tables, Keys: l.keys, SHA256: hex.EncodeToString(l.digest.Sum(nil))}
}
