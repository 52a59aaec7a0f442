package dump

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"regexp"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/replica"
)

var tableName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,62}$`)

// Source is an export to read, plain or in gzip.
type Source struct {
	io.Reader
	// Name is what errors call it.
	Name string
	// Unverified takes a file that was edited, or made by another program: the header
	// and the trailer may be missing, and the trailer is not compared.
	Unverified bool
	// LooseTable takes the keys of an unverified file that come before any table.
	LooseTable string
}

// Visitor hears of an export's lines in order. The export is only known to be sound
// once Read has returned nil.
type Visitor interface {
	// Table starts a table. Loose means that the export only has keys for it, and no definition.
	Table(t Table, loose bool) error
	// Record may keep r.
	Record(r Record) error
}

// Read streams an export to v, and stops at its first error. A fault in the export is
// a *config.Error.
func Read(source Source, v Visitor) (Header, error) {
	in, err := decompress(source)
	r := &reader{source: source, visitor: v, ledger: newLedger(), seen: map[string]bool{}}
	if err == nil {
		r.lines = config.NewLines(in, source.Name, maxLine)
		err = r.run()
	}
	return r.header, err
}

func decompress(source Source) (io.Reader, error) {
	in := bufio.NewReader(source.Reader)
	magic, err := in.Peek(2)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("read %s: %w", source.Name, err)
	}
	if string(magic) != "\x1f\x8b" {
		return in, nil
	}
	unzipped, err := gzip.NewReader(in)
	if err != nil {
		return nil, &config.Error{Source: source.Name, Err: fmt.Errorf("the gzip file is truncated or damaged: %w", err)}
	}
	return &gunzipper{unzipped, source.Name}, nil
}

// gunzipper makes gzip's complaints faults of the file.
type gunzipper struct {
	r    *gzip.Reader
	name string
}

func (g *gunzipper) Read(p []byte) (int, error) {
	n, err := g.r.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = &config.Error{Source: g.name, Err: fmt.Errorf("the gzip file is truncated or damaged: %w", err)}
	}
	return n, err
}

type reader struct {
	source       Source
	visitor      Visitor
	lines        *config.Lines
	ledger       *ledger
	header       Header
	seen         map[string]bool // tables
	begun, ended bool
}

func (r *reader) run() error {
	for {
		line, err := r.lines.Next()
		if _, inFile := errors.AsType[*config.Error](err); inFile {
			return err
		} else if errors.Is(err, io.EOF) {
			return r.atEnd()
		} else if err != nil {
			return fmt.Errorf("read %s: %w", r.source.Name, err)
		}
		o, err := parseObject(line)
		if err != nil {
			return r.lines.Errorf("%w", err)
		}
		if err := r.dispatch(o); err != nil {
			return err
		}
		r.begun = true
	}
}

func (r *reader) atEnd() error {
	switch {
	case !r.begun:
		return &config.Error{Source: r.source.Name, Err: errors.New("the export is empty")}
	case !r.ended && !r.source.Unverified:
		return r.lines.Errorf("the export is truncated: it ends here, without its trailer")
	}
	return nil
}

func (r *reader) dispatch(o *object) error {
	switch {
	case r.ended:
		return r.lines.Errorf("something follows the export's trailer; import one export at a time")
	case o.has("format"):
		return r.readHeader(o)
	case !r.begun && !r.source.Unverified:
		return r.lines.Errorf("the export's header is missing; for lines that kkv export did not write, pass --unverified")
	case o.has("key") || o.has("key_base64"):
		return r.readRecord(o)
	case o.has("table"):
		return r.readTable(o)
	case o.has("sha256"):
		return r.readTrailer(o)
	}
	return r.lines.Errorf(`this line has no field "key", "key_base64" or "table"`)
}

func (r *reader) finish(o *object) error {
	if err := o.finish(); err != nil {
		return r.lines.Errorf("%w", err)
	}
	return nil
}

func (r *reader) readHeader(o *object) error {
	if r.begun {
		o.failf("a second export starts here, and the first has no trailer")
	}
	if name := o.text("format"); name != formatName {
		o.failf("the format is %.40q, not %q", name, formatName)
	}
	if v := o.number("version"); v != version {
		o.failf("the export has version %d, and this kkv reads version %d", v, version)
	}
	r.header = Header{Cluster: o.text("cluster"), Time: o.number("time")}
	r.ledger.header(r.header)
	return r.finish(o)
}

func (r *reader) readTable(o *object) error {
	name, kind := o.text("table"), o.text("kind")
	t := Table{Name: name, Hashed: kind == kindHashed, TTL: o.duration("ttl")}
	if o.has("mode") {
		t.Mode = unlessQuorum(client.Mode(o.text("mode")))
	}
	switch {
	case !tableName.MatchString(name):
		o.failf("%.80q is not a table's name", name)
	case kind != kindOrdered && kind != kindHashed:
		o.failf("the kind %.40q is neither %q nor %q", kind, kindOrdered, kindHashed)
	case !replica.Mode(t.Mode).Known():
		o.failf("the mode %.40q is none of %v", t.Mode, replica.Modes)
	case r.seen[name]:
		o.failf("the table %s is given twice", name)
	case len(r.seen) == maxTables:
		o.failf("more than %d tables", maxTables)
	}
	if err := r.finish(o); err != nil {
		return err
	}
	r.seen[name] = true
	r.ledger.table(t)
	return r.visitor.Table(t, false)
}

func (r *reader) readRecord(o *object) error {
	record := Record{Key: o.data("key"), Value: o.data("value"), Expires: o.moment("expires")}
	loose := len(r.seen) == 0
	switch {
	case len(record.Key) == 0:
		o.failf("the key is empty")
	case len(record.Value) > client.MaxValueSize:
		o.failf("the value has %d bytes, and the limit is %d", len(record.Value), client.MaxValueSize)
	case loose && !r.source.Unverified:
		o.failf("this key comes before any table")
	}
	if err := r.finish(o); err != nil {
		return err
	}
	if loose {
		r.seen[r.source.LooseTable] = true
		if err := r.visitor.Table(Table{Name: r.source.LooseTable}, true); err != nil {
			return err
		}
	}
	r.ledger.record(record)
	err := r.visitor.Record(record)
	if errors.Is(err, errLongKey) {
		return r.lines.Errorf("%w", err)
	}
	return err
}

func (r *reader) readTrailer(o *object) error {
	claimed, found := trailer{o.number("tables"), o.number("keys"), o.text("sha256")}, r.ledger.trailer()
	switch r.ended = true; {
	case r.source.Unverified:
	case claimed.Tables != found.Tables || claimed.Keys != found.Keys:
		o.failf("the export is damaged: it should have %d keys in %d tables, and has %d in %d", claimed.Keys, claimed.Tables, found.Keys, found.Tables)
	case claimed != found:
		o.failf("the export is damaged: its contents do not match its digest; if it was edited on purpose, pass --unverified")
	}
	return r.finish(o)
}
