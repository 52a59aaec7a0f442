// Package demo is "kkv dev --demo": it stores data in a real cluster, breaks parts
// of the cluster, and checks that no byte is lost.
package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/server"
)

const (
	driveCapacity = 16 << 20
	deadAfter     = 3 * time.Second
	splitPercent  = 80
	// timeLimit ends a demonstration that hangs. A sound one is far quicker.
	timeLimit = 3 * time.Minute
	pollEvery = 100 * time.Millisecond
	workers   = 8
	// The data is written in one region and read in another.
	writerRegion = "us-east"
	readerRegion = "ap-south"
)

// Options describe a demonstration.
type Options struct {
	// Binary is the kkv that runs the members.
	Binary string
	// Dir must not hold a cluster yet, and is kept. The default is a temporary one.
	Dir string
	// Folder has the files to store. The default is generated records.
	Folder   string
	Standard bool
	Secure   bool
	Out      io.Writer
}

type demo struct {
	out     io.Writer
	cluster *dev.Cluster
	writer  *client.Client
	stored  []record
	// victim is the drive that was killed, and killed says when.
	victim string
	killed time.Time
}

// Run returns nil only if every check held.
func Run(ctx context.Context, o Options) (err error) {
	began := time.Now()
	ctx, cancel := context.WithTimeout(ctx, timeLimit)
	defer cancel()
	records, what, err := o.records(ctx)
	if err != nil {
		return err
	}
	if o.Dir == "" {
		if o.Dir, err = os.MkdirTemp("", "kkv-demo-"); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(o.Dir)) }()
	} else if dev.IsDir(o.Dir) {
		return fmt.Errorf("%s already holds a cluster, and the demonstration needs a new one", o.Dir)
	}
	d := &demo{out: o.Out}
	d.say("Starting 3 regions, each with %d servers and %d drives of %s, as separate processes", dev.DefaultNodes, dev.DefaultDrives, amount(driveCapacity))
	d.cluster, err = dev.Start(ctx, dev.Options{
		Dir: o.Dir, Binary: o.Binary, Standard: o.Standard, Secure: o.Secure, DriveCapacity: driveCapacity,
		Policy: server.Policy{DeadAfter: deadAfter, SplitAt: splitPercent / 100.0},
	})
	if err != nil {
		return err
	}
	d.note("healthy after %s", since(began))
	if err := errors.Join(d.perform(ctx, records, what), d.cluster.Close()); err != nil {
		return err
	}
	d.say("All checks held, in %s.", since(began))
	return nil
}

// records returns what to store, and words for it.
func (o Options) records(ctx context.Context) ([]record, string, error) {
	if o.Folder == "" {
		return generate("records", generatedRecords, 0, 8<<10), fmt.Sprintf("%d generated records", generatedRecords), nil
	}
	f, err := readFolder(ctx, o.Folder)
	what := fmt.Sprintf("the %d files of %s", f.files, show.Text(o.Folder))
	if f.partial {
		what = fmt.Sprintf("%d of the files of %s (readable ones, up to %s)", f.files, show.Text(o.Folder), amount(maxBytes))
	}
	return f.records, what, err
}

func (d *demo) perform(ctx context.Context, records []record, what string) (err error) {
	if d.writer, err = client.Open(ctx, d.cluster.ClientConfig(writerRegion)); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.writer.Close()) }()
	d.say("Storing %s from %s", what, writerRegion)
	if err := d.store(ctx, records); err != nil {
		return err
	}
	for _, step := range []func(context.Context) error{d.kill, d.verify, d.awaitRecovery, d.fillUntilSplit, d.verify} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) store(ctx context.Context, records []record) error {
	began := time.Now()
	err := forEach(ctx, records, func(ctx context.Context, r record) error {
		_, err := d.writer.Put(ctx, r.key, r.value)
		return err
	})
	if err != nil {
		return fmt.Errorf("put %w", err)
	}
	d.stored = append(d.stored, records...)
	d.note("wrote %d keys, %s, in %s", len(records), amount(sizeOf(records)), since(began))
	return nil
}

// verify uses a new client, which has to ask the servers for its routes.
func (d *demo) verify(ctx context.Context) (err error) {
	d.say("Reading everything back from %s", readerRegion)
	began := time.Now()
	reader, err := client.Open(ctx, d.cluster.ClientConfig(readerRegion))
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, reader.Close()) }()
	if err := compare(ctx, reader, d.stored); err != nil {
		return err
	}
	d.note("%d keys, %s, match byte for byte, in %s", len(d.stored), amount(sizeOf(d.stored)), since(began))
	return nil
}

// compare checks that the store holds the records, and no others.
func compare(ctx context.Context, c *client.Client, records []record) error {
	err := forEach(ctx, records, func(ctx context.Context, r record) error {
		item, err := c.Get(ctx, r.key)
		if err == nil && !bytes.Equal(item.Value, r.value) {
			return fmt.Errorf("its %d bytes differ from the %d that were written", len(item.Value), len(r.value))
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("get %w", err)
	}
	listed := 0
	for _, err := range c.Scan(ctx, client.ScanOptions{KeysOnly: true}) {
		if err != nil {
			return fmt.Errorf("scan: %w", err)
		}
		listed++
	}
	if listed != len(records) {
		return fmt.Errorf("a scan lists %d keys, and %d were written", listed, len(records))
	}
	return nil
}

func forEach(ctx context.Context, records []record, do func(context.Context, record) error) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	for _, r := range records {
		group.Go(func() error {
			if err := do(ctx, r); err != nil {
				return fmt.Errorf("%q: %w", r.key, err)
			}
			return nil
		})
	}
	return group.Wait()
}

func (d *demo) say(format string, args ...any)  { fmt.Fprintf(d.out, format+"\n", args...) }
func (d *demo) note(format string, args ...any) { d.say("    "+format, args...) }

func since(t time.Time) string { return fmt.Sprintf("%.2f s", time.Since(t).Seconds()) }

func amount(n int) string { return show.Bytes(uint64(n)) }
