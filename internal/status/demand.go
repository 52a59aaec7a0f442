package status

import "github.com/kinetickv/kinetickv/fsm"

// Demand returns the recent accesses to each region's ranges, by their source.
func (c Census) Demand() map[string][]fsm.Demand {
	byOwner := map[string][]fsm.Demand{}
	for name, survey := range c.surveys {
		byOwner[name] = survey.Demand
	}
	return byOwner
}
