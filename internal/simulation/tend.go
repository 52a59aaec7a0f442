package simulation

import (
	"errors"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/jobs"
	"github.com/kinetickv/kinetickv/rangetable"
)

// silentAfter is how many probes in a row must fail.
const silentAfter = 2

var errOutrun = errors.New("the drive's use changed while it was probed")

// watch is what a term has seen of one enrolment of a drive.
type watch struct {
	jobs.Observed
	id              rangetable.DriveID
	disk            *disk
	probing, tidied bool
	due, since      time.Duration
	boots, failures int
	err             error
	absent          bool
}

func (l *leader) watch(d *fsm.Drive) *watch {
	for _, w := range l.watches {
		if w.id == d.ID {
			return w
		}
	}
	w := &watch{id: d.ID, disk: l.w.byWWN[d.WWN], boots: -1}
	// Most of a new leader's first probes find nothing to do.
	if l.seen == nil && d.Use == fsm.Spare && w.disk.admits(d.Epoch) == nil {
		w.Epoch, w.boots = d.Epoch, w.disk.boots
	}
	l.watches = append(l.watches, w)
	return w
}

func (l *leader) observed(id rangetable.DriveID) jobs.Observed {
	for _, w := range l.watches {
		if w.id == id {
			return w.Observed
		}
	}
	return jobs.Observed{}
}

// tendDrives starts the probes, fences, tidying and enrolments that are due.
func (l *leader) tendDrives(s *fsm.State) {
	for _, d := range s.Drives {
		w := l.watch(d)
		if d.Health == fsm.Wiped || (d.Health == fsm.Dead && w.disk.broken && w.err != nil) {
			continue
		}
		urgent := w.failures == 0 && ((d.Use != fsm.Reserved && w.Epoch < d.Epoch) || w.Untrimmed != d.Untrimmed)
		if !w.probing && (urgent || (l.w.now >= w.due && l.outdated(w, d))) {
			w.probing = true
			l.start(func() { l.probe(s, d, w) })
		}
		if !w.tidied && w.Epoch == d.Epoch && w.failures == 0 && jobs.NeedsTidying(s, d) {
			w.tidied = true
			l.start(func() {
				if jobs.Tidy(forever, l, s, d) != nil {
					l.w.sleep(forever, tick)
				}
				w.tidied = false
			})
		}
	}
	l.enrolDrives(s)
}

// outdated reports whether a probe would find anything new.
func (l *leader) outdated(w *watch, d *fsm.Drive) bool {
	filling := w.Used != w.disk.used && l.w.plan.capacity < roomy
	return w.err != nil || w.absent || d.Health != fsm.Up || w.disk.answers() != nil ||
		w.Epoch != w.disk.epoch || w.boots != w.disk.boots || filling
}

func (l *leader) probe(s *fsm.State, d *fsm.Drive, w *watch) {
	seen, boots, err := l.look(s, d, w.disk)
	if w.err, w.due = err, l.w.now+tick; err != nil {
		if w.failures++; w.failures == 1 {
			w.since = l.w.now
		}
		w.absent = true
	} else {
		w.absent = w.absent || (w.boots >= 0 && w.boots != boots)
		if w.boots, w.failures = boots, 0; seen != w.Observed {
			w.Observed = seen
			l.region.news++
			l.changed()
		}
	}
	l.judge(d, w)
	w.probing = false
}

func (l *leader) look(s *fsm.State, d *fsm.Drive, target *disk) (seen jobs.Observed, boots int, err error) {
	at, err := l.link(target).Epoch(forever)
	if err != nil {
		return seen, 0, err
	}
	if at == 0 && l.State().Drive(d.ID) != d {
		return seen, 0, errOutrun
	}
	at, err = jobs.Fence(forever, l, s, d, at)
	return jobs.Observed{Epoch: at, Used: min(target.used, d.Capacity), Untrimmed: d.Untrimmed}, target.boots, err
}

// judge commits a change in a drive's health.
func (l *leader) judge(d *fsm.Drive, w *watch) {
	verdict := fsm.SetHealth{ID: d.ID, Health: d.Health, Absences: d.Absences}
	switch {
	case w.err == nil:
		verdict.Health = fsm.Up
	case errors.Is(w.err, errDenied), errors.Is(w.err, jobs.ErrWiped):
		verdict.Health = fsm.Wiped
	case w.failures < silentAfter:
	case d.Health == fsm.Up:
		verdict.Health = fsm.Silent
	case d.Health == fsm.Silent && l.w.now-w.since >= l.w.settings.DeadAfter:
		verdict.Health = fsm.Dead
	}
	if w.absent && w.err == nil {
		verdict.Absences++
	} else if verdict.Health == d.Health {
		return
	}
	if _, err := l.Commit(forever, fsm.Command{SetHealth: &verdict}); err == nil {
		w.absent = w.err != nil
	}
}

// enrolDrives takes on the drives that answer at a slot and are not on record.
func (l *leader) enrolDrives(s *fsm.State) {
	if l.enrolling || s.Standing(s.Region) >= fsm.Retired {
		return
	}
	for _, target := range l.region.disks {
		known := func(d *fsm.Drive) bool { return d.WWN == target.wwn && d.Health != fsm.Wiped }
		if target.broken || target.down || slices.ContainsFunc(s.Drives, known) || !slices.Contains(s.Slots, target.slot) {
			continue
		}
		l.enrolling = true
		l.start(func() {
			enrol, boots := fsm.Enrol{Name: target.slot.Name, WWN: target.wwn, Capacity: l.w.plan.capacity}, target.boots
			if l.link(target).command(forever, func(d *disk) error {
				if d.boots != boots {
					return errUnreachable
				}
				d.enrolled, enrol.Epoch = true, d.epoch
				return d.answers()
			}) == nil {
				l.propose(fsm.Command{Enrol: &enrol})
			}
			l.enrolling = false
		})
		return
	}
}
