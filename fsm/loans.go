package fsm

import (
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Loan names a job's request for one drive, so that asking twice gives the same drive.
type Loan struct {
	Region string `msgpack:"region"` // whose job it is
	Job    JobID  `msgpack:"job"`
	Copy   int    `msgpack:"copy"`
}

// Lendable reports whether a job could have d now.
func (d *Drive) Lendable() bool { return d.Use == Spare && d.Health == Up && !d.Draining }

// Lent returns the drive that is reserved under a loan, or nil.
func (s *State) Lent(loan Loan) *Drive {
	for _, d := range s.Drives {
		if d.Use == Reserved && d.Loan == loan {
			return d
		}
	}
	return nil
}

// Reserve lends a spare drive. It stays at its private Epoch to be seeded; its
// Floor is a second private epoch, to which the job fences it afterwards.
type Reserve struct {
	Loan Loan            `msgpack:"loan"`
	Span rangetable.Span `msgpack:"span"`
	// After is the borrower's clock, which is at or above all earlier rows of Span.
	After rangetable.Epoch `msgpack:"after"`
	// Bytes is what the drive must have room for.
	Bytes uint64 `msgpack:"bytes"`
	// Beside are the range's other copies. Their hosts are avoided if possible.
	Beside []rangetable.DriveID `msgpack:"beside"`
	// Durable rules out volatile drives, which otherwise are the last choice.
	Durable bool `msgpack:"durable,omitempty"`
}

func (s *State) reserve(c *Reserve) error {
	if s.Lent(c.Loan) != nil {
		return nil
	}
	if s.Standing(c.Loan.Region) == Evicted || c.Span.Empty() {
		return fmt.Errorf("%w: region %s may not borrow for %v", ErrInvalid, c.Loan.Region, c.Span)
	}
	if c.Loan.Region == s.Region && s.Job(c.Loan.Job) == nil {
		return fmt.Errorf("%w: job %d has ended", ErrStale, c.Loan.Job) // and nothing would release its drive
	}
	crowd := map[string]int{}
	for _, id := range c.Beside {
		if d := s.Drive(id); d != nil {
			crowd[d.Host]++
		}
	}
	better := func(d, than *Drive) bool {
		if d.Volatile != than.Volatile {
			return than.Volatile
		}
		return crowd[d.Host] < crowd[than.Host] || (crowd[d.Host] == crowd[than.Host] && d.Name < than.Name)
	}
	var best *Drive
	for _, d := range s.Drives {
		if d.Lendable() && d.Capacity >= c.Bytes && (!c.Durable || !d.Volatile) && (best == nil || better(d, best)) {
			best = d
		}
	}
	if best == nil || (s.Standing(s.Region) != Active && c.Loan.Region != s.Region) {
		return fmt.Errorf("%w in region %s", ErrNoSpare, s.Region)
	}
	s.Clock = max(s.Clock, c.After)
	d := *best
	d.Use, d.Loan, d.Span, d.Floor = Reserved, c.Loan, c.Span, s.issue()
	s.putDrive(&d)
	return nil
}

// Release takes back the drives reserved for a region's jobs that have ended. A
// job succeeds only after its lenders have seen a row naming their drives, so a
// drive that is still just reserved by then was abandoned.
type Release struct {
	Region  string  `msgpack:"region"`
	LastJob JobID   `msgpack:"last_job"`
	Running []JobID `msgpack:"running"`
}

// Releasing returns the Release that tells lenders about this region's jobs.
func (s *State) Releasing() Release {
	c := Release{Region: s.Region, LastJob: s.LastJob}
	for _, job := range s.Jobs {
		c.Running = append(c.Running, job.ID)
	}
	return c
}

func (c Release) ended(l Loan) bool {
	return l.Region == c.Region && l.Job <= c.LastJob && !slices.Contains(c.Running, l.Job)
}

// News reports whether releasing would change s.
func (c Release) News(s *State) bool {
	return slices.ContainsFunc(s.Drives, func(d *Drive) bool { return d.Use == Reserved && c.ended(d.Loan) })
}

func (s *State) release(c *Release) error {
	s.releaseLoans(c.ended)
	return nil
}

func (s *State) releaseLoans(ended func(Loan) bool) {
	for _, d := range slices.Clone(s.Drives) {
		if d.Use == Reserved && ended(d.Loan) {
			s.free(*d)
		}
	}
}

// free gives d a private epoch, so that nothing meant for its last use can land.
func (s *State) free(d Drive) {
	d.Use, d.Epoch = Dirty, s.issue()
	d.Loan, d.Span, d.Floor, d.Untrimmed = Loan{}, rangetable.Span{}, 0, false
	s.putDrive(&d)
}
