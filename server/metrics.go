package server

import (
	"time"

	"github.com/hashicorp/raft"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/kinetickv/kinetickv/internal/web"
)

// A scrape reads only this server's memory, so no peer or disk can hold it up.

// callBuckets reach from a lookup in memory to callTimeout.
var callBuckets = []float64{0.0005, 0.002, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15}

// callMetrics measures the msgpack port. Only registered methods reach it, which
// bounds its labels.
type callMetrics struct {
	outcomes  *prometheus.CounterVec
	durations *prometheus.HistogramVec
}

func newCallMetrics() callMetrics {
	return callMetrics{
		outcomes: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "kkv_rpc_calls_total", Help: "Calls on the msgpack port, by their error code or ok.",
		}, []string{"method", "code"}),
		durations: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "kkv_rpc_duration_seconds", Help: "Time to answer a call on the msgpack port.", Buckets: callBuckets,
		}, []string{"method"}),
	}
}

func (m callMetrics) observe(method, code string, took time.Duration) {
	m.outcomes.WithLabelValues(method, code).Inc()
	m.durations.WithLabelValues(method).Observe(took.Seconds())
}

var nodeMetrics = struct {
	info, expiry, stalled, diskFault, gossip                      web.Metric
	leads, hasLeader, votes, voters, term, last, commit, applied  web.Metric
	snapshot                                                      web.Metric
	conns, connLimit, calls, callLimit, bytes, byteLimit, refused web.Metric
}{
	info:      web.Gauge("kkv_server_info", "Always 1; the labels identify the server.", "region", "server", "cluster_id"),
	expiry:    web.Gauge("kkv_server_certificate_expiry_timestamp_seconds", "When the server's certificate ends, in a cluster with TLS.", "region"),
	stalled:   web.Gauge("kkv_raft_disk_stalled_seconds", "How long the oldest write in progress to the Raft log has taken.", "region"),
	diskFault: web.Gauge("kkv_raft_disk_fault", "Whether the last write to the Raft log failed, or one hangs.", "region"),
	gossip:    web.Gauge("kkv_gossip_members", "Servers by their region, and by whether gossip says alive or dead.", "region", "peer_region", "state"),

	leads:     web.Gauge("kkv_raft_is_leader", "Whether this server is at work as its region's leader.", "region"),
	hasLeader: web.Gauge("kkv_raft_has_leader", "Whether this server knows of a leader.", "region"),
	votes:     web.Gauge("kkv_raft_is_voter", "Whether this server has a vote.", "region"),
	voters:    web.Gauge("kkv_raft_voters", "Voters in the region's group.", "region"),
	term:      web.Gauge("kkv_raft_term", "The Raft term, which each election raises.", "region"),
	last:      web.Gauge("kkv_raft_last_index", "The last entry in this server's log.", "region"),
	commit:    web.Gauge("kkv_raft_commit_index", "The last entry that this server has, and knows to be committed.", "region"),
	applied:   web.Gauge("kkv_raft_applied_index", "The last entry handed to the state machine.", "region"),
	snapshot:  web.Gauge("kkv_raft_snapshot_index", "The last entry in the latest snapshot.", "region"),

	conns:     web.Gauge("kkv_rpc_connections", "Clients' connections to the msgpack port.", "region"),
	connLimit: web.Gauge("kkv_rpc_connections_limit", "The most connections that clients may have.", "region"),
	calls:     web.Gauge("kkv_rpc_in_flight_requests", "Clients' calls at work.", "region"),
	callLimit: web.Gauge("kkv_rpc_in_flight_requests_limit", "The most calls that clients may have at work.", "region"),
	bytes:     web.Gauge("kkv_rpc_in_flight_bytes", "Bytes that clients' calls hold.", "region"),
	byteLimit: web.Gauge("kkv_rpc_in_flight_limit_bytes", "The most bytes that clients' calls may hold.", "region"),
	refused:   web.Counter("kkv_rpc_busy_total", "Connections and calls refused as busy.", "region"),
}

func (s *Server) collect(out web.Scrape) {
	m, region := &nodeMetrics, s.region.Name
	out.Value(m.info, 1, region, s.cfg.Name, s.cfg.Cluster.ID)
	out.Time(m.expiry, s.keyring.Expiry(), region)
	stalled, _ := s.disk.stalled()
	out.Value(m.stalled, stalled.Seconds(), region)
	out.Flag(m.diskFault, s.disk.fault(s.stallLimit()) != nil, region)
	s.collectRaft(out)
	s.collectGossip(out)
	s.collectLoad(out)
	if term := s.term(); term != nil {
		s.collectRegion(out, term)
	}
}

func (s *Server) collectRaft(out web.Scrape) {
	m, region, g := &nodeMetrics, s.region.Name, s.group.Load()
	out.Flag(m.leads, s.term() != nil, region)
	out.Flag(m.votes, g != nil && g.votes(s.cfg.Name), region)
	if g == nil {
		out.Flag(m.hasLeader, false, region)
		return
	}
	_, leader := g.raft.LeaderWithID()
	out.Flag(m.hasLeader, leader != "" && !s.port.raftCut.Load(), region)
	voters := 0
	for _, member := range g.members() {
		if member.Suffrage == raft.Voter {
			voters++
		}
	}
	out.Count(m.voters, voters, region)
	out.Value(m.term, float64(g.raft.CurrentTerm()), region)
	out.Value(m.last, float64(g.raft.LastIndex()), region)
	out.Value(m.commit, float64(g.raft.CommitIndex()), region)
	out.Value(m.applied, float64(g.raft.AppliedIndex()), region)
	out.Value(m.snapshot, float64(g.snapshotIndex()), region)
}

func (s *Server) collectGossip(out web.Scrape) {
	for _, region := range s.regions() {
		if region.Gone() {
			continue
		}
		alive := 0
		for _, server := range s.serverInfo(region) {
			if server.Alive {
				alive++
			}
		}
		out.Count(nodeMetrics.gossip, alive, s.region.Name, region.Name, "alive")
		out.Count(nodeMetrics.gossip, len(region.Servers)-alive, s.region.Name, region.Name, "dead")
	}
}

func (s *Server) collectLoad(out web.Scrape) {
	m, region, load := &nodeMetrics, s.region.Name, s.rpc.Stats()
	out.Value(m.conns, float64(load.Connections), region)
	out.Value(m.connLimit, float64(load.MaxConnections), region)
	out.Value(m.calls, float64(load.Requests), region)
	out.Value(m.callLimit, float64(load.MaxRequests), region)
	out.Value(m.bytes, float64(load.Bytes), region)
	out.Value(m.byteLimit, float64(load.MaxBytes), region)
	out.Value(m.refused, float64(load.Busy), region)
}
