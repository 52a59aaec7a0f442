package kineticctl

import (
	"context"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// Capacity is a drive's size and use in bytes. Used is exact to seven digits.
type Capacity struct {
	Total, Used uint64
}

// Log is a drive's account of its health. Its strings may hold any bytes.
type Log struct {
	Utilization map[string]float64 // by component, from 0 to 1
	Temperature map[string]float64 // by sensor, in Celsius
	Traffic     map[string]Traffic // by request type, such as "PUT"
	Messages    string
}

// Traffic counts requests since the drive started.
type Traffic struct {
	Count, Bytes uint64
}

// Capacity returns how large and how full the drive is.
func (d *Drive) Capacity(ctx context.Context, clusterVersion int64) (Capacity, error) {
	reply, err := d.getLog(ctx, clusterVersion, nil, kinetic.LogCapacities)
	if err != nil {
		return Capacity{}, err
	}
	log := reply.Body.GetLog
	if log == nil || log.Capacity == nil {
		return Capacity{}, d.failed(malformed("the log has no capacity"), false)
	}
	c := Capacity{Total: log.Capacity.NominalBytes}
	if portion := float64(log.Capacity.PortionFull); portion >= 1 {
		c.Used = c.Total
	} else if portion > 0 {
		c.Used = uint64(portion * float64(c.Total))
	}
	return c, nil
}

// Log returns the drive's load, temperatures, statistics and recent messages.
func (d *Drive) Log(ctx context.Context, clusterVersion int64) (Log, error) {
	reply, err := d.getLog(ctx, clusterVersion, nil,
		kinetic.LogUtilizations, kinetic.LogTemperatures, kinetic.LogStatistics, kinetic.LogMessages)
	got := reply.Body.GetLog
	if err != nil || got == nil {
		return Log{}, err
	}
	log := Log{
		Utilization: map[string]float64{}, Temperature: map[string]float64{},
		Traffic: map[string]Traffic{}, Messages: string(got.Messages),
	}
	for _, u := range got.Utilizations {
		log.Utilization[u.Name] = float64(u.Value)
	}
	for _, t := range got.Temperatures {
		log.Temperature[t.Name] = float64(t.Current)
	}
	for _, s := range got.Statistics {
		log.Traffic[s.Type.String()] = Traffic{Count: s.Count, Bytes: s.Bytes}
	}
	return log, nil
}

// DeviceLog returns a vendor's log by name, or ErrNotFound.
func (d *Drive) DeviceLog(ctx context.Context, clusterVersion int64, name string) ([]byte, error) {
	reply, err := d.getLog(ctx, clusterVersion, &kinetic.Device{Name: []byte(name)}, kinetic.LogDevice)
	return reply.Value, err
}

func (d *Drive) getLog(ctx context.Context, clusterVersion int64, device *kinetic.Device, types ...kinetic.LogType) (kinetic.Reply, error) {
	body := kinetic.Body{GetLog: &kinetic.GetLog{Types: types, Device: device}}
	return d.ask(ctx, d.shared.do, newCall(kinetic.TypeGetLog, clusterVersion, body))
}
