package main

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/internal/wan"
)

// tripResult is the median time of an operation from a region.
type tripResult struct {
	Region    string  `json:"region"`
	Operation string  `json:"operation"`
	MS        float64 `json:"ms"`
	// Unit is the round trip to the second nearest copy, in milliseconds.
	Unit  float64 `json:"round_trip_ms"`
	Trips float64 `json:"round_trips"`
}

// measureLatency times single operations in a cluster of `kkv dev --latency`.
func measureLatency(ctx context.Context, s *settings) error {
	var results []tripResult
	samples := s.scale(15, 1)
	err := withCluster(ctx, s, kkvShape{latency: true}.start, func(c *kkvCluster) error {
		plan, err := topology.Existing(c.Dir())
		if err != nil {
			return err
		}
		places := map[string]wan.Place{}
		for _, site := range plan.Regions {
			places[site.Name] = wan.Place{Latitude: *site.Latitude, Longitude: *site.Longitude}
		}
		for _, site := range plan.Regions {
			more, err := tripsFrom(ctx, c.ClientConfig(site.Name), places, samples)
			if err != nil {
				return fmt.Errorf("from %s: %w", site.Name, err)
			}
			results = append(results, more...)
		}
		return nil
	})
	if err != nil {
		return err
	}
	fmt.Fprintf(s.report, "One operation at a time under kkv dev --latency, with routes cached. Median of %d, in ms.\n\n", samples)
	table := show.NewTable(s.report, "FROM", "OPERATION", "TIME", "SECOND NEAREST COPY", "ROUND TRIPS")
	for _, r := range results {
		table.Row(r.Region, r.Operation, fmt.Sprintf("%.1f", r.MS), fmt.Sprintf("%.1f", r.Unit), fmt.Sprintf("%.2f", r.Trips))
	}
	table.Flush()
	return writeJSON(s, "latency", results)
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func tripsFrom(ctx context.Context, cfg client.Config, places map[string]wan.Place, samples int) (results []tripResult, err error) {
	kv, err := client.Open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	defer kv.Close() //nolint:errcheck // it reports nothing
	p := &prober{kv: kv, key: []byte(cfg.Region)}
	location, err := kv.Locate(ctx, p.key)
	if err != nil {
		return nil, err
	}
	var copies []time.Duration
	for _, d := range location.Row.Drives {
		copies = append(copies, places[cfg.Region].RoundTrip(places[d.Region]))
	}
	slices.Sort(copies)
	for _, op := range []struct {
		name string
		do   func(context.Context) error
	}{
		{"nearest read", func(ctx context.Context) error { return p.get(ctx, client.Nearest) }},
		{"strong read", func(ctx context.Context) error { return p.get(ctx, client.Strong) }},
		{"write", func(ctx context.Context) error { return p.put(ctx) }},
		{"compare-and-swap", func(ctx context.Context) error { return p.put(ctx, client.IfVersion(p.version)) }},
	} {
		r := tripResult{Region: cfg.Region, Operation: op.name, Unit: milliseconds(copies[1])}
		if r.MS, err = p.time(ctx, samples, op.do); err != nil {
			return nil, fmt.Errorf("%s: %w", op.name, err)
		}
		r.Trips = r.MS / r.Unit
		results = append(results, r)
	}
	return results, nil
}

// prober is the only user of a key.
type prober struct {
	kv         *client.Client
	key, value []byte
	version    client.Version
	writes     int
}

func (p *prober) put(ctx context.Context, options ...client.WriteOption) (err error) {
	p.writes++
	p.value = fmt.Appendf(nil, "%01024d", p.writes)
	p.version, err = p.kv.Put(ctx, p.key, p.value, options...)
	return err
}

func (p *prober) get(ctx context.Context, level client.Consistency) error {
	item, err := p.kv.Get(ctx, p.key, level)
	if err == nil && !bytes.Equal(item.Value, p.value) {
		return fmt.Errorf("the value is not that of write %d", p.writes)
	}
	return err
}

// time returns a median in milliseconds. It starts with every drive connected and up to date.
func (p *prober) time(ctx context.Context, samples int, do func(context.Context) error) (float64, error) {
	if err := p.put(ctx, client.WaitAll()); err != nil {
		return 0, err
	}
	var all []float64
	for range samples {
		began := time.Now()
		if err := do(ctx); err != nil {
			return 0, err
		}
		all = append(all, milliseconds(time.Since(began)))
	}
	return median(all), nil
}
