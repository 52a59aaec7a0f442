package integration

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/internal/verify"
	"github.com/kinetickv/kinetickv/rangetable"
)

const (
	// jobPatience bounds every wait for the cluster to do something by itself.
	jobPatience = 60 * time.Second
	// jobPoll is the pause between two looks at a job.
	jobPoll = 75 * time.Millisecond

	// A development cluster's first regions. With up to five, usEast owns the keys
	// that start with '0'.
	usEast, euWest, apSouth, usWest, apNortheast = "us-east", "eu-west", "ap-south", "us-west", "ap-northeast"
)

// clusters bounds how many of this package's clusters are at work at once. Even a waiting
// one takes CPU, so on two cores more of them only slow each other down.
var clusters = make(chan struct{}, 3)

// awaitTurn waits until a test may run a cluster.
func awaitTurn(t testing.TB) {
	clusters <- struct{}{}
	t.Cleanup(func() { <-clusters })
}

// jobRig is a cluster with an operator and a client. Its methods end the test on failure.
type jobRig struct {
	*dev.Cluster
	t      testing.TB
	caller *api.Caller
	secret fleet.Secret
	kv     *client.Client
	// desk is the region whose servers the operator asks.
	desk    string
	written jobLedger
	// deferred lets a range that is not yet full have one copy.
	deferred bool
	// alone means that a region has one server.
	alone bool
}

func newJobRig(t testing.TB, o dev.Options) *jobRig {
	t.Helper()
	awaitTurn(t)
	return newIdleRig(t, o)
}

// newIdleRig takes no turn. It is for a cluster that spends its test waiting on timers.
func newIdleRig(t testing.TB, o dev.Options) *jobRig {
	t.Helper()
	o.Ranges = cmp.Or(o.Ranges, 1)
	r := &jobRig{Cluster: testutil.Cluster(t, o), t: t, desk: usEast, deferred: o.Policy.Backup == "deferred", alone: o.Nodes == 1}
	plan, err := topology.Existing(r.Dir())
	r.must(err)
	r.secret, r.kv = plan.ForServer().Secret, testutil.Client(t, r.Cluster, "")
	r.dial()
	t.Cleanup(func() { explainFailure(t, r.Cluster) })
	return r
}

// withBothDrives runs a test on drives with and without the extensions.
func withBothDrives(t *testing.T, test func(t *testing.T, standard bool)) {
	t.Parallel()
	var both sync.WaitGroup // they mostly wait, so they share one of go test's places
	for _, kind := range []string{"extended", "standard"} {
		both.Go(func() { t.Run(kind, func(t *testing.T) { test(t, kind == "standard") }) })
	}
	both.Wait()
}

// dial gives the operator a new connection, which knows every region there now is.
func (r *jobRig) dial() {
	cfg := r.ClientConfig(r.desk)
	caller, _, err := api.Dial(r.t.Context(), cfg.Cluster, cfg.Servers)
	r.must(err)
	r.caller = caller
	r.t.Cleanup(caller.Close)
}

func (r *jobRig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *jobRig) await(what string, check func() error) {
	r.t.Helper()
	testutil.Eventually(r.t, jobPatience, what, check)
}

// stays checks that something remains true for a while.
func (r *jobRig) stays(d time.Duration, what string, check func() error) {
	r.t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(3 * jobPoll) {
		if err := check(); err != nil {
			r.t.Fatalf("expected that %s: %v", what, err)
		}
	}
}

// unless returns an error if a condition does not hold.
func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// jobCall sends an operator's command, again while it finds no leader.
func jobCall[A, R any, P api.Headed[A]](r *jobRig, region string, method api.Method[A, R], args A) (result R, err error) {
	r.t.Helper()
	r.await(fmt.Sprintf("%s takes the command %s", region, method), func() error {
		ctx, cancel := context.WithTimeout(r.t.Context(), 20*time.Second)
		defer cancel()
		result, err = api.Tell[A, R, P](ctx, r.caller, region, method, args)
		return unless(rpc.CodeOf(err) != rpc.CodeUnavailable, "%w", err)
	})
	return result, err
}

// jobDo is jobCall for a command that must succeed.
func jobDo[A, R any, P api.Headed[A]](r *jobRig, region string, method api.Method[A, R], args A) R {
	r.t.Helper()
	result, err := jobCall[A, R, P](r, region, method, args)
	r.must(err)
	return result
}

// jobRefused is jobCall for a command that must fail, and say why.
func jobRefused[A, R any, P api.Headed[A]](r *jobRig, region string, method api.Method[A, R], args A, why string) {
	r.t.Helper()
	if result, err := jobCall[A, R, P](r, region, method, args); err == nil || !strings.Contains(err.Error(), why) {
		r.t.Fatalf("%s %+v gave %+v and error %v, want a refusal with %q", method, args, result, err, why)
	}
}

func jobAsk[R any](r *jobRig, method api.Method[api.Header, R]) (result R) {
	r.t.Helper()
	r.await("a server answers", func() (err error) {
		ctx, cancel := context.WithTimeout(r.t.Context(), 10*time.Second)
		defer cancel()
		result, err = api.Ask(ctx, r.caller, r.desk, method, api.Header{})
		return err
	})
	return result
}

func (r *jobRig) status() api.StatusResult { return jobAsk(r, api.Status) }
func (r *jobRig) ranges() []api.RangeInfo  { return jobAsk(r, api.Ranges).Ranges }
func (r *jobRig) jobs() []api.JobInfo      { return jobAsk(r, api.Jobs).Jobs }

func (r *jobRig) jobsOf(kind fsm.Kind) []api.JobInfo {
	return slices.DeleteFunc(r.jobs(), func(j api.JobInfo) bool { return j.Kind != kind })
}

// rangeAt returns the range that holds a routing key.
func (r *jobRig) rangeAt(key rangetable.Key) (info api.RangeInfo) {
	r.t.Helper()
	r.await("a region has the row", func() error {
		for _, info = range r.ranges() {
			if info.Row.Span.Contains(key) {
				return nil
			}
		}
		return fmt.Errorf("none has %q", key)
	})
	return info
}

// copyIn returns the drive of a region that holds a key.
func (r *jobRig) copyIn(region string, key rangetable.Key) rangetable.Drive {
	r.t.Helper()
	row := r.rangeAt(key).Row
	i := slices.IndexFunc(row.Drives, func(d rangetable.Drive) bool { return d.Region == region })
	r.must(unless(i >= 0, "%s has no copy of %+v", region, row))
	return row.Drives[i]
}

func regionsOfRow(row *rangetable.Row) (regions []string) {
	for _, d := range row.Drives {
		regions = append(regions, d.Region)
	}
	slices.Sort(regions)
	return regions
}

// drives returns a region's drives that are put to a use.
func (r *jobRig) drives(region string, use fsm.Use) []api.DriveInfo {
	return slices.DeleteFunc(r.region(region).Drives, func(d api.DriveInfo) bool { return d.Use != use.String() })
}

// drive returns what its region says of a drive: nothing, if it does not know it.
func (r *jobRig) drive(name string) api.DriveInfo {
	for _, d := range r.region(r.member(name).Region).Drives {
		if d.Name == name {
			return d
		}
	}
	return api.DriveInfo{}
}

func (r *jobRig) region(name string) api.RegionInfo {
	regions := r.status().Regions
	if i := slices.IndexFunc(regions, func(region api.RegionInfo) bool { return region.Name == name }); i >= 0 {
		return regions[i]
	}
	return api.RegionInfo{}
}

func (r *jobRig) member(name string) dev.Member {
	members := r.Members()
	return members[slices.IndexFunc(members, func(m dev.Member) bool { return m.Name == name })]
}

// each does something to a region's members of one kind, or of both if that is empty.
func (r *jobRig) each(region, kind string, do func(name string) error) {
	r.t.Helper()
	for _, m := range r.Members() {
		if m.Region == region && (kind == "" || m.Kind == kind) {
			r.must(do(m.Name))
		}
	}
}

// freeze returns once a member has stopped. A signal only asks for that: on a busy
// machine the other threads go on serving until one of them takes it.
func (r *jobRig) freeze(name string) error {
	r.t.Helper()
	if err := r.Signal(name, syscall.SIGSTOP); err != nil {
		return err
	}
	r.await(name+" has stopped", func() error {
		var status syscall.WaitStatus
		pid, err := syscall.Wait4(r.member(name).PID, &status, syscall.WUNTRACED|syscall.WNOHANG, nil)
		return errors.Join(err, unless(pid > 0 && status.Stopped(), "it has not"))
	})
	return nil
}

func (r *jobRig) thaw(name string) error { return r.Signal(name, syscall.SIGCONT) }

func (r *jobRig) leader(region string) (name string) {
	r.t.Helper()
	r.await(region+" has a leader", func() error {
		name = r.status().Leaders[region]
		return unless(name != "", "it has none")
	})
	return name
}

// depose kills a region's leader, and returns once there is one again.
func (r *jobRig) depose(region string) {
	r.t.Helper()
	old := r.leader(region)
	r.must(r.Kill(old))
	r.revive(old)
}

// revive starts a dead leader once another has taken over, or at once if it was alone.
func (r *jobRig) revive(name string) {
	r.t.Helper()
	region := r.member(name).Region
	if !r.alone {
		r.must(unless(r.leader(region) != name, "%s leads from the grave", name))
	}
	r.must(r.Restart(name))
	r.leader(region)
}

// ownJobs asks one region alone, so that a frozen one cannot hold the answer up.
func (r *jobRig) ownJobs(region string) []api.JobInfo {
	return jobDo(r, region, api.PeerSurvey, api.Header{}).Jobs
}

// awaitJob returns the first job that passes a test.
func (r *jobRig) awaitJob(what string, test func(api.JobInfo) bool) api.JobInfo {
	r.t.Helper()
	for end := time.Now().Add(jobPatience); time.Now().Before(end); time.Sleep(jobPoll) {
		jobs := r.jobs()
		if i := slices.IndexFunc(jobs, test); i >= 0 {
			return jobs[i]
		}
	}
	r.t.Fatalf("waited %v for %s", jobPatience, what)
	return api.JobInfo{}
}

// running returns a job of some kind, once one runs in a region. It lifts the rate limits
// of repairs that a move might be waiting for.
func (r *jobRig) running(region string, kind fsm.Kind) api.JobInfo {
	r.t.Helper()
	return r.awaitJob(fmt.Sprintf("a %s job in %s", kind, region), func(j api.JobInfo) bool {
		if kind.Moves() && !j.Kind.Moves() {
			r.hasten(j)
		}
		return j.Region == region && j.Kind == kind && j.Ended == 0
	})
}

// follow returns a job once it passes a test or has ended.
func (r *jobRig) follow(job api.JobInfo, test func(api.JobInfo) bool) api.JobInfo {
	r.t.Helper()
	return r.awaitJob(fmt.Sprintf("job %s/%d to get on", job.Region, job.ID), func(j api.JobInfo) bool {
		return j.Region == job.Region && j.ID == job.ID && (j.Ended != 0 || test(j))
	})
}

// reach returns a job at a step, and fails if it ends in any other.
func (r *jobRig) reach(job api.JobInfo, step fsm.Step) api.JobInfo {
	r.t.Helper()
	job = r.follow(job, func(j api.JobInfo) bool { return j.Step == step })
	r.must(unless(job.Step == step, "the job was not seen at step %s: %s", step, brief(job)))
	return job
}

// noLimit stands in for no rate limit, since 0 means the policy's.
const noLimit = 1 << 40

func (r *jobRig) limit(job api.JobInfo, rate uint64) {
	r.t.Helper()
	r.control(job, api.JobControlArgs{RateLimit: &rate})
}

// hasten lifts a running job's rate limit, if it has one.
func (r *jobRig) hasten(job api.JobInfo) {
	r.t.Helper()
	if job.Ended == 0 && job.RateLimit != 0 && job.RateLimit != noLimit {
		r.limit(job, noLimit)
	}
}

// control repeats a command whose reply was lost, and lets the job have ended.
func (r *jobRig) control(job api.JobInfo, args api.JobControlArgs) {
	r.t.Helper()
	args.Job = job.ID
	r.await("the job takes an order", func() error {
		_, err := jobCall(r, job.Region, api.JobControl, args)
		return unless(err == nil || rpc.CodeOf(err) == rpc.CodeNotFound, "%w", err)
	})
}

// finish lifts a job's rate limit, and expects it to succeed.
func (r *jobRig) finish(job api.JobInfo) api.JobInfo {
	r.t.Helper()
	r.limit(job, noLimit)
	return r.reach(job, fsm.Done)
}

// order starts a job on the range at a key, once its owner has heard of enough drives.
func (r *jobRig) order(method api.Method[api.RangeArgs, api.Plan], key rangetable.Key, to string) api.JobInfo {
	r.t.Helper()
	var plan api.Plan
	r.await("the owner takes the order", func() (err error) {
		plan, err = jobCall(r, r.desk, method, api.RangeArgs{KeyArgs: api.KeyArgs{Key: key}, To: to})
		return err
	})
	return api.JobInfo{Region: plan.Region, ID: plan.Job}
}

// scrub has the range at a key scrubbed. A scrub gives way to a catch-up, which a
// client's report of its writes can set off at any moment, and is then ordered again.
func (r *jobRig) scrub(key rangetable.Key) {
	r.t.Helper()
	var job api.JobInfo
	r.await("a scrub runs to its end", func() error {
		job = r.follow(r.order(api.RangeScrub, key, ""), func(api.JobInfo) bool { return false })
		return unless(!strings.HasPrefix(job.Outcome, "made way"), "%s", brief(job))
	})
	r.must(unless(job.Step == fsm.Done, "the scrub failed: %s", brief(job)))
}

// calm waits until the cluster is healthy and has no jobs. It lifts the rate limits
// of those that it finds.
func (r *jobRig) calm() {
	r.t.Helper()
	r.await("the cluster is healthy and idle", r.idle)
}

func (r *jobRig) idle() error {
	for _, job := range r.jobs() {
		r.hasten(job)
	}
	status := r.status()
	for _, region := range status.Regions {
		for _, d := range region.Drives {
			if d.Health == "up" && (d.Use == fsm.Dirty.String() || d.Use == fsm.Reserved.String()) {
				return fmt.Errorf("drive %s is %s", d.Name, d.Use)
			}
		}
	}
	return unless(status.Healthy && status.Jobs == 0, "%d jobs, and the problems %q", status.Jobs, status.Problems)
}

// settle waits until every range has three equal copies and nothing is left
// anywhere else, and then reads back all that was written.
func (r *jobRig) settle() {
	r.t.Helper()
	r.await("every range has three equal copies", func() error {
		if err := r.idle(); err != nil {
			return err
		}
		for _, info := range r.ranges() {
			if n := len(info.Row.Drives); info.Copies != n || (n != 3 && !r.deferred) {
				return fmt.Errorf("%d current copies of %+v", info.Copies, info.Row)
			}
		}
		report, err := verify.Cluster(r.t.Context(), r.secret, r.caller, r.desk)
		return errors.Join(err, report.Err())
	})
	r.readBack(r.kv)
}

func mentions(lines []string, words ...string) bool {
	return slices.ContainsFunc(lines, func(line string) bool {
		return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(line, word) })
	})
}
