package dev

import (
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/internal/wan"
)

// saveLatency writes where each member is supposed to be, if connections are delayed.
func (l layout) saveLatency() error {
	if l.latencyFile == "" {
		return nil
	}
	var places wan.Map
	for _, c := range cities {
		for _, s := range l.Seats {
			if s.Region == c.region {
				places = append(places, wan.Place{Addr: s.addr(s.Port), Latitude: c.latitude, Longitude: c.longitude})
			}
		}
	}
	text, err := places.Encode()
	if err != nil {
		return err
	}
	return topology.WriteFile(l.latencyFile, text, 0o644)
}
