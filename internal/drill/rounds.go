package drill

import (
	"context"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/chaos"
)

// injectFaults runs rounds until the time is up or ctx ends.
func (d *drill) injectFaults(ctx context.Context) {
	if d.Meddle != nil {
		if err := d.Meddle(ctx, d.rig); err != nil {
			d.abort(err)
		}
	}
	end, injected := d.log.now()+d.Duration, 0
	for round := range chaos.Schedule(d.Seed, d.Kinds, d.Pace) {
		if ctx.Err() != nil || (d.log.now() >= end && injected >= d.MinFaults) {
			return
		}
		if err := d.runRound(ctx, round); err != nil && ctx.Err() == nil {
			d.abort(err)
			return
		}
		injected += len(round.Faults)
		chaos.Sleep(ctx, round.Rest)
	}
	chaos.Sleep(ctx, d.Duration) // there are no kinds of fault
}

func (d *drill) runRound(ctx context.Context, round chaos.Round) error {
	waiting, cancel := context.WithTimeout(ctx, repairTimeout)
	defer cancel()
	if round.Faults[0].Kind.Destroys() {
		if err := d.rig.AwaitRepair(waiting); err != nil {
			return fmt.Errorf("the cluster did not get well within %v: %w", repairTimeout, err)
		}
	}
	var strikes []*chaos.Strike
	for _, fault := range round.Faults {
		strike, err := d.rig.Aim(waiting, fault)
		if err != nil {
			return fmt.Errorf("a region had no leader for %v: %w", repairTimeout, err)
		}
		strikes = append(strikes, strike)
	}
	defer d.heal()
	for _, strike := range strikes {
		start := seconds(d.log.now())
		if drive, ruins := strike.Ruins(); ruins {
			d.custody.forfeit(drive, d.log.now())
			defer func() { d.custody.forfeit(drive, d.log.now()) }() // damage may show late
		}
		injecting, cancel := context.WithTimeout(ctx, repairTimeout)
		what, err := d.rig.Inject(injecting, strike)
		if cancel(); err != nil {
			return fmt.Errorf("%s %s: %w", strike.Kind, what, err)
		}
		d.log.update(func(r *Report) { r.Faults = append(r.Faults, Fault{Kind: strike.Kind, What: what, Start: start}) })
		if d.log.sayf("%s: %s", strike.Kind, what); !chaos.Sleep(ctx, strike.Hold) {
			break
		}
	}
	return nil
}

func (d *drill) heal() {
	if d.patience.Err() == nil { // or else the cluster is about to be closed
		wiped, err := d.rig.Heal()
		for _, name := range wiped {
			d.log.sayf("wiped %s, which its damaged files keep from running", name)
		}
		if err != nil {
			d.abort(err)
		}
		d.log.sayf("healed")
	}
	d.log.update(func(r *Report) {
		for i := len(r.Faults) - 1; i >= 0 && r.Faults[i].End == 0; i-- {
			r.Faults[i].End = seconds(d.log.now())
		}
	})
}
