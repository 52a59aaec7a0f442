package chaos

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// crampedCapacity is less than any drive with a copy holds.
	crampedCapacity = "4KiB"
	// One way between regions takes from minDelay to maxDelay.
	minDelay, maxDelay = 20 * time.Millisecond, 90 * time.Millisecond
	// lookTimeout bounds the search for a victim while another fault is in force.
	lookTimeout = time.Second
)

// Strike is one fault's choice of victims. It is made before its round begins,
// while the cluster can still say who leads and who holds what.
type Strike struct {
	Fault
	dice *rand.Rand
	// region is where it strikes, and other a second one.
	region, other  string
	leader, server string
	row            *rangetable.Row
	// drive has row's copy in region, and peer its copy in other.
	drive, peer rangetable.Drive
}

func pick[T any](dice *rand.Rand, from []T) T { return from[dice.Uint64()%uint64(len(from))] }

// Aim chooses a fault's victims. It waits for the region to have a leader.
func (r *Rig) Aim(ctx context.Context, f Fault) (*Strike, error) {
	s := &Strike{Fault: f, dice: rand.New(rand.NewPCG(f.Dice, 0))}
	order := s.dice.Perm(len(r.Regions))
	s.region, s.other = r.Regions[order[0]], r.Regions[order[1]]
	var rows []*rangetable.Row
	if err := Await(ctx, func() (err error) {
		look, cancel := context.WithTimeout(ctx, lookTimeout)
		defer cancel()
		survey, err := Ask(look, r, s.region, api.PeerSurvey, api.Header{})
		if s.leader, rows = survey.Leader, survey.Rows; err == nil && len(rows) == 0 {
			err = fmt.Errorf("region %s has no rows", s.region)
		}
		return err
	}); err != nil {
		return nil, err
	}
	s.server = pick(s.dice, r.names(func(m dev.Member) bool { return m.Region == s.region && m.Kind == dev.Server && m.Name != s.leader }))
	s.row = pick(s.dice, rows)
	copyIn := func(region string) rangetable.Drive {
		return s.row.Drives[max(0, slices.IndexFunc(s.row.Drives, func(d rangetable.Drive) bool { return d.Region == region }))]
	}
	s.drive, s.peer = copyIn(s.region), copyIn(s.other)
	return s, nil
}

// Inject makes the fault, and says what it did. A fault that Destroys needs
// AwaitRepair first, and no other fault in force.
func (r *Rig) Inject(ctx context.Context, s *Strike) (string, error) {
	members := r.names(func(m dev.Member) bool { return m.Region == s.region && m.Kind != "" })
	drive := fmt.Sprintf("%s, with a copy of %v", s.drive.Name, s.row.Span)
	switch s.Kind {
	case KillServer:
		return s.server, r.kill(s.server)
	case KillLeader:
		return s.leader, r.kill(s.leader)
	case KillDrive:
		return drive, r.kill(s.drive.Name)
	case KillRegion:
		return s.region, r.kill(members...)
	case FreezeServer:
		return s.server, r.freeze(s.server)
	case FreezeLeader:
		return s.leader, r.freeze(s.leader)
	case FreezeDrive:
		return drive, r.freeze(s.drive.Name)
	case FreezeRegion:
		return s.region, r.freeze(members...)
	case CutRegion, CutLeader, CutOneWay, CutPair, Delay:
		what, links := r.plotLinks(s)
		r.links = append(r.links, links...)
		return what, r.network.Apply(r.links)
	case FullDrive:
		return drive, r.cramp(s.drive.Name)
	case WipeDrive:
		return drive, r.wipeAndRestart(s.drive.Name)
	case WipeServer:
		victim := pick(s.dice, []string{s.leader, s.server})
		return victim, r.wipeAndRestart(victim)
	case FlipValues:
		return r.flipValues(ctx, s)
	case FlipFiles:
		return r.flipFiles(s)
	}
	return "", fmt.Errorf("there is no fault %q", s.Kind)
}

func (r *Rig) plotLinks(s *Strike) (string, []Link) {
	in := func(region string) []string { return r.names(func(m dev.Member) bool { return m.Region == region }) }
	outside := r.names(func(m dev.Member) bool { return m.Region != s.region })
	leader, others := []string{s.leader}, r.names(func(m dev.Member) bool { return m.Name != s.leader })
	type option struct {
		what  string
		links []Link
	}
	pair := func(a, b string) option { return option{a + " from " + b, bothWays([]string{a}, []string{b}, 0)} }
	var options []option
	switch s.Kind {
	case CutRegion:
		options = []option{{s.region + " from the other regions", bothWays(in(s.region), outside, 0)}}
	case CutLeader:
		options = []option{{s.leader + " from everyone", bothWays(leader, others, 0)}}
	case CutOneWay:
		options = []option{
			{"all that leaves " + s.region, []Link{{From: in(s.region), To: outside}}},
			{"all that enters " + s.region, []Link{{From: outside, To: in(s.region)}}},
			{"all that " + s.leader + " sends", []Link{{From: leader, To: others}}},
			{"all that is sent to " + s.leader, []Link{{From: others, To: leader}}},
		}
	case CutPair:
		options = []option{
			{s.region + " from " + s.other, bothWays(in(s.region), in(s.other), 0)},
			pair(s.leader, s.server), pair(s.leader, s.drive.Name), pair(s.drive.Name, s.peer.Name),
		}
	default:
		var links []Link
		for i, a := range r.Regions {
			for _, b := range r.Regions[:i] {
				links = append(links, bothWays(in(a), in(b), minDelay+time.Duration(s.dice.Int64N(int64(maxDelay-minDelay))))...)
			}
		}
		options = []option{{fmt.Sprintf("%v to %v each way between regions", minDelay, maxDelay), links}}
	}
	chosen := pick(s.dice, options)
	return chosen.what, chosen.links
}

// crashed reports a member that ended by itself, unless its files were damaged.
func (r *Rig) crashed(name string) error {
	if r.flipped[name] {
		return nil
	}
	return r.Crashed(name)
}

func (r *Rig) kill(names ...string) error {
	errs := make([]error, len(names))
	var killing sync.WaitGroup
	for i, name := range names {
		r.killed[name] = true
		delete(r.frozen, name)
		killing.Go(func() { errs[i] = errors.Join(r.crashed(name), r.Kill(name)) })
	}
	killing.Wait()
	return errors.Join(errs...)
}

func (r *Rig) freeze(names ...string) error {
	for _, name := range names {
		if r.killed[name] || r.Crashed(name) != nil {
			continue
		}
		if err := r.Signal(name, syscall.SIGSTOP); err != nil {
			return err
		}
		r.frozen[name] = true
	}
	return nil
}

// cramp restarts a drive with less capacity than it has data.
func (r *Rig) cramp(name string) error {
	r.mu.Lock()
	r.cramped[name] = true
	r.mu.Unlock()
	if err := r.kill(name); err != nil {
		return err
	}
	_, err := r.revive(name)
	return err
}

// Heal ends every fault in force, and returns the drives that it had to wipe. It
// fails if a member has ended by itself, or does not start.
func (r *Rig) Heal() (wiped []string, err error) {
	r.links = nil
	errs := []error{r.network.Apply(nil)}
	for name := range r.frozen {
		errs = append(errs, r.Signal(name, syscall.SIGCONT))
	}
	clear(r.frozen)
	r.mu.Lock()
	down := slices.Collect(maps.Keys(r.cramped))
	clear(r.cramped)
	r.mu.Unlock()
	for _, m := range r.Members() {
		if r.killed[m.Name] || r.Crashed(m.Name) != nil {
			down = append(down, m.Name)
		}
	}
	slices.Sort(down)
	down = slices.Compact(down)
	errs = append(errs, r.kill(down...))
	wiped, err = r.revive(down...)
	return wiped, errors.Join(append(errs, err)...)
}

// revive starts killed members. A drive that its damaged files keep from starting
// is wiped, as an operator would do.
func (r *Rig) revive(names ...string) (wiped []string, err error) {
	errs := make([]error, len(names))
	var starting sync.WaitGroup
	for i, name := range names {
		delete(r.killed, name)
		starting.Go(func() { errs[i] = r.Restart(name) })
	}
	starting.Wait()
	for i, name := range names {
		if errs[i] != nil && r.flipped[name] {
			wiped, errs[i] = append(wiped, name), r.wipeAndRestart(name)
		}
	}
	return wiped, errors.Join(errs...)
}
