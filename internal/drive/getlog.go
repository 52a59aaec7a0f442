package drive

import (
	"maps"
	"net"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

const (
	vendor          = "Kinetic KV"
	protocolVersion = "3.1.0"

	maxJournalLines = 100
	maxLogTypes     = 16
)

var extensions = []string{kinetic.ExtKeepHigher, kinetic.ExtPush, kinetic.ExtListVersions, kinetic.ExtDeleteRange, kinetic.ExtListValues}

var buildVersion = sync.OnceValue(func() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
})

func (d *Drive) handshake(connectionID int64) *kinetic.Command {
	return &kinetic.Command{
		Header: kinetic.Header{
			ClusterVersion: kinetic.Some(d.settings.Load().ClusterVersion),
			ConnectionID:   kinetic.Some(connectionID),
		},
		Body:   kinetic.Body{GetLog: &kinetic.GetLog{Configuration: d.configuration(), Limits: &announcedLimits}},
		Status: statusOf(nil),
	}
}

func (d *Drive) configuration() *kinetic.Configuration {
	plain, secure := d.plain.Addr().(*net.TCPAddr), d.secure.Addr().(*net.TCPAddr)
	network := kinetic.Interface{Name: "listen"}
	if plain.IP.To4() != nil {
		network.IPv4 = []byte(plain.IP.String())
	} else {
		network.IPv6 = []byte(plain.IP.String())
	}
	c := &kinetic.Configuration{
		Vendor:          vendor,
		Model:           d.Traits().Model(),
		SerialNumber:    []byte(d.WWN()),
		WorldWideName:   []byte(d.WWN()),
		Version:         buildVersion(),
		ProtocolVersion: protocolVersion,
		Interfaces:      []kinetic.Interface{network},
		Port:            int32(plain.Port),
		TLSPort:         int32(secure.Port),
		PowerLevel:      kinetic.PowerOperational,
	}
	if !d.cfg.Standard {
		c.Extensions = extensions
	}
	return c
}

func (r *request) getLog() error {
	if err := r.need(kinetic.PermGetLog); err != nil {
		return err
	}
	in := r.Body.GetLog
	if in == nil || len(in.Types) == 0 || len(in.Types) > maxLogTypes {
		return invalid("GETLOG needs from 1 to %d log types", maxLogTypes)
	}
	out := &kinetic.GetLog{Types: in.Types}
	r.reply.Body.GetLog = out
	for _, t := range in.Types {
		if err := r.fillLog(out, t); err != nil {
			return err
		}
	}
	r.replySize = len(out.Messages)
	return nil
}

func (r *request) fillLog(out *kinetic.GetLog, t kinetic.LogType) (err error) {
	d := r.drive
	switch t {
	case kinetic.LogUtilizations:
		out.Utilizations = []kinetic.Utilization{
			{Name: "connections", Value: portion(d.connections.used.Load(), maxConnections)},
			{Name: "buffers", Value: portion(d.bytesInFlight.Load(), maxDriveBytes)},
			{Name: "jobs", Value: portion(d.jobs.used.Load(), maxJobs)},
		}
	case kinetic.LogTemperatures: // there are no sensors
	case kinetic.LogCapacities:
		var used, capacity int64
		if used, capacity, err = d.store.Usage(); err == nil {
			out.Capacity = &kinetic.Capacity{NominalBytes: uint64(capacity), PortionFull: portion(used, capacity)}
		}
	case kinetic.LogConfiguration:
		out.Configuration = d.configuration()
	case kinetic.LogStatistics:
		out.Statistics = d.statistics.report()
	case kinetic.LogMessages:
		out.Messages = d.journal.text()
	case kinetic.LogLimits:
		out.Limits = &announcedLimits
	case kinetic.LogDevice:
		r.replyValue, err = r.deviceLog(r.Body.GetLog.Device)
	default:
		err = invalid("log type %d is unknown", t)
	}
	return err
}

func (r *request) deviceLog(device *kinetic.Device) ([]byte, error) {
	switch {
	case device == nil:
		return nil, invalid("a device log needs a name")
	case string(device.Name) != kinetic.ExtensionsLog || !r.extended():
		return nil, refuse(kinetic.StatusNotFound, "the drive has no such log")
	}
	return []byte(strings.Join(extensions, "\n") + "\n"), nil
}

func portion(part, whole int64) float32 {
	if part >= whole {
		return 1
	}
	return float32(float64(part) / float64(whole))
}

// statistics counts what the drive has done since start-up.
type statistics struct {
	byType   map[kinetic.MessageType]*counter // not changed once made
	failures *[len(causeNames)]atomic.Uint64
	disk     *diskWatch
}

// counter counts requests and their value bytes.
type counter struct{ requests, bytes atomic.Uint64 }

func newStatistics() statistics {
	s := statistics{byType: map[kinetic.MessageType]*counter{}, failures: new([len(causeNames)]atomic.Uint64), disk: new(diskWatch)}
	for t := range handlers {
		s.byType[t] = &counter{}
	}
	return s
}

func (s statistics) count(r *request) {
	if c := s.byType[r.Header.Type]; c != nil {
		c.requests.Add(1)
		c.bytes.Add(uint64(len(r.value) + len(r.replyValue)))
	}
	if cause, failed := causeOf(r.reply.Status.Code.V); failed {
		s.failures[cause].Add(1)
	}
}

func (s statistics) report() []kinetic.Statistics {
	var report []kinetic.Statistics
	for _, t := range slices.Sorted(maps.Keys(s.byType)) {
		// Other clients cannot parse a private message type here.
		if c := s.byType[t]; t != kinetic.TypeDeleteRange {
			report = append(report, kinetic.Statistics{Type: t, Count: c.requests.Load(), Bytes: c.bytes.Load()})
		}
	}
	return report
}

// journal keeps the latest administrative events for the MESSAGES log.
type journal struct {
	mu    sync.Mutex
	lines []string
}

func (j *journal) add(event string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if len(j.lines) == maxJournalLines {
		j.lines = slices.Delete(j.lines, 0, 1)
	}
	j.lines = append(j.lines, time.Now().UTC().Format(time.RFC3339)+" "+event+"\n")
}

func (j *journal) text() []byte {
	j.mu.Lock()
	defer j.mu.Unlock()
	return []byte(strings.Join(j.lines, ""))
}
