package drivehttp

import (
	"strings"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/internal/web"
)

// A drive does not know its name in the cluster, so its series go by its address.
var (
	info        = web.Gauge("kkv_drive_info", "Always 1; the labels identify the drive.", "addr", "wwn")
	ready       = web.Gauge("kkv_drive_ready", "Whether the drive serves: it is not locked, and its disk has neither failed nor hung.", "addr")
	enrolled    = web.Gauge("kkv_drive_enrolled", "Whether the drive has left cluster version 0.", "addr")
	used        = web.Gauge("kkv_drive_used_bytes", "What the drive's records count for.", "addr")
	capacity    = web.Gauge("kkv_drive_capacity_bytes", "The configured capacity, or less if the file system cannot supply it.", "addr")
	requests    = web.Counter("kkv_drive_requests_total", "Kinetic requests answered.", "addr", "type")
	valueBytes  = web.Counter("kkv_drive_value_bytes_total", "Bytes of values in requests and their replies.", "addr", "type")
	failures    = web.Counter("kkv_drive_failures_total", "Requests that failed, other than for a missing key or another version.", "addr", "cause")
	connections = web.Gauge("kkv_drive_connections", "Open Kinetic connections.", "addr")
	connLimit   = web.Gauge("kkv_drive_connections_limit", "The most connections that the drive takes.", "addr")
	inFlight    = web.Gauge("kkv_drive_in_flight_bytes", "Bytes of requests and replies in flight.", "addr")
	flightLimit = web.Gauge("kkv_drive_in_flight_limit_bytes", "The bytes in flight at which the drive holds its clients back.", "addr")
	operations  = web.Gauge("kkv_drive_long_operations", "Pushes, media scans and range deletes at work.", "addr")
	syncs       = web.Histogram("kkv_drive_sync_duration_seconds", "Time to make a group of writes durable.", "addr")
	stalled     = web.Gauge("kkv_drive_disk_stalled_seconds", "How long the commit in progress has taken.", "addr")
	expiry      = web.Gauge("kkv_drive_certificate_expiry_timestamp_seconds", "When the drive's certificate ends, in a cluster with TLS.", "addr")
)

func (s shelf) collect(out web.Scrape) {
	for _, d := range s {
		collectDrive(out, d)
	}
}

func collectDrive(out web.Scrape, d *drive.Drive) {
	m, addr := d.Metrics(), d.Addr()
	out.Value(info, 1, addr, d.WWN())
	out.Flag(ready, d.Ready() == nil, addr)
	out.Flag(enrolled, m.Enrolled, addr)
	if m.Capacity > 0 {
		out.Value(used, float64(m.Used), addr)
		out.Value(capacity, float64(m.Capacity), addr)
	}
	for t, traffic := range m.Requests {
		name := strings.ToLower(t.String())
		out.Value(requests, float64(traffic.Requests), addr, name)
		out.Value(valueBytes, float64(traffic.Bytes), addr, name)
	}
	for cause, n := range m.Failures {
		out.Value(failures, float64(n), addr, cause)
	}
	out.Value(connections, float64(m.Connections), addr)
	out.Value(connLimit, float64(m.ConnectionLimit), addr)
	out.Value(inFlight, float64(m.BytesInFlight), addr)
	out.Value(flightLimit, float64(m.BytesLimit), addr)
	out.Value(operations, float64(m.Jobs), addr)
	out.Buckets(syncs, drive.SyncBounds[:], m.Syncs[:], m.SyncTime, addr)
	out.Value(stalled, m.Stalled.Seconds(), addr)
	out.Time(expiry, d.CertificateExpiry(), addr)
}
