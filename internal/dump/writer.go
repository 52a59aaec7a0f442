package dump

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"time"
	"unicode/utf8"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
)

// Writer writes an export. Nothing is complete until Finish.
type Writer struct {
	out    *bufio.Writer
	line   bytes.Buffer
	ledger *ledger
}

// NewWriter starts an export with its header.
func NewWriter(out io.Writer, h Header) *Writer {
	w := &Writer{out: bufio.NewWriterSize(out, 64<<10), ledger: newLedger()}
	w.ledger.header(h)
	_ = w.write(struct { // out remembers a failure
		Format  string `json:"format"`
		Version int    `json:"version"`
		Header
	}{formatName, version, h})
	return w
}

// Table starts a table, to which the records that follow belong.
func (w *Writer) Table(t Table) error {
	w.ledger.table(t)
	ttl := ""
	if t.TTL != 0 {
		ttl = config.Duration(t.TTL).String()
	}
	return w.write(struct {
		Table string `json:"table"`
		Kind  string `json:"kind"`
		Mode  string `json:"mode,omitempty"`
		TTL   string `json:"ttl,omitempty"`
	}{t.Name, t.kind(), string(t.Mode), ttl})
}

// Record adds a key to the latest table.
func (w *Writer) Record(r Record) error {
	w.ledger.record(r)
	var line struct {
		Key         *string `json:"key,omitempty"`
		KeyBase64   []byte  `json:"key_base64,omitempty"`
		Value       *string `json:"value,omitempty"`
		ValueBase64 []byte  `json:"value_base64,omitempty"`
		// As text, since many JSON tools would round a number of nanoseconds.
		Expires time.Time `json:"expires,omitzero"`
	}
	line.Expires = r.Expires.UTC()
	line.Key, line.KeyBase64 = textOrBinary(r.Key)
	line.Value, line.ValueBase64 = textOrBinary(r.Value)
	return w.write(line)
}

// Finish writes the trailer and flushes. An export that failed must be left without it.
func (w *Writer) Finish() error {
	if err := w.write(w.ledger.trailer()); err != nil {
		return err
	}
	return writeError(w.out.Flush())
}

func textOrBinary(data []byte) (*string, []byte) {
	if utf8.Valid(data) {
		return new(string(data)), nil
	}
	return nil, data
}

func (w *Writer) write(line any) error {
	w.line.Reset()
	encoder := json.NewEncoder(&w.line)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(line); err != nil {
		return err
	}
	// Exports get read in terminals and opened in editors, so nothing in them is invisible.
	_, _ = w.out.Write(show.JSON(bytes.TrimSpace(w.line.Bytes())))
	return writeError(w.out.WriteByte('\n'))
}

func writeError(err error) error {
	if err != nil {
		return fmt.Errorf("write the export: %w", err)
	}
	return nil
}
