package drive

import (
	"fmt"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

func TestExtendedPush(t *testing.T) {
	source, peer := start(t), start(t)
	a, b := connect(t, source), connect(t, peer)
	a.fence(3)
	b.fence(7)
	for _, m := range []message{put("newer", "2", "a"), put("older", "1", "a"), put("rotten", "1", "a").with(badTag)} {
		a.ok(m)
	}
	b.ok(put("newer", "1", "b"))
	b.ok(put("older", "2", "b"))

	for _, stale := range []message{push(peer.Addr(), "newer"), extendedPush(peer, 6, "newer")} {
		equal(t, "outcome", outcomes(a.expect(kinetic.StatusNestedOperationErrors, stale).Body.P2P), "VERSION_FAILURE")
	}
	misdirected := extendedPush(peer, 7, "newer")
	misdirected.Body.P2P.PeerWWN = []byte("another")
	a.expect(kinetic.StatusRemoteConnectionError, misdirected)
	b.holds("newer", "1", "b")

	reply := a.expect(kinetic.StatusNestedOperationErrors, extendedPush(peer, 7, "newer", "absent", "rotten", "older")).Body.P2P
	equal(t, "outcomes", outcomes(reply), "SUCCESS NOT_FOUND PERM_DATA_ERROR SUCCESS")
	equal(t, "all succeeded", reply.AllSucceeded, kinetic.Some(false))
	b.holds("newer", "2", "a")
	b.holds("older", "2", "b")
	b.lacks("rotten")
}

func TestStandardDriveIgnoresPrivatePushFields(t *testing.T) {
	a, peer := connect(t, start(t, standard)), start(t)
	a.ok(put("k", "1", "a"))
	b := connect(t, peer)
	b.ok(put("k", "2", "b"))
	m := extendedPush(peer, 7, "k")
	m.Body.P2P.PeerWWN = []byte("another")
	a.ok(m)
	b.holds("k", "1", "a")
}

func TestPushIsDurableAtThePeer(t *testing.T) {
	disk := newDisk()
	a, peer := connect(t, start(t)), start(t, disk.use)
	var keys []string
	value := strings.Repeat("x", 4000)
	a.load(3*pushWindowCalls, func(i int) message {
		keys = append(keys, fmt.Sprint("k", i))
		return put(keys[i], "1", value)
	})
	equal(t, "all succeeded", a.ok(extendedPush(peer, 0, keys...)).Body.P2P.AllSucceeded.V, true)
	b := connect(t, start(t, disk.crash(0, nil).use))
	for _, key := range keys {
		b.holds(key, "1", value)
	}
}

func TestNestedPushOverTLS(t *testing.T) {
	a, middle, last := connect(t, start(t)), start(t), start(t)
	a.ok(put("k", "1", "x"))
	m := push(middle.TLSAddr(), "k", "k")
	m.Body.P2P.Peer.TLS = true
	ops := m.Body.P2P.Operations
	ops[0].NewKey, ops[0].P2P = []byte("renamed"), push(last.Addr(), "renamed").Body.P2P
	ops[1].P2P = push(last.Addr(), "absent").Body.P2P
	reply := a.expect(kinetic.StatusNestedOperationErrors, m).Body.P2P
	equal(t, "outcomes", outcomes(reply), "SUCCESS NESTED_OPERATION_ERRORS")
	equal(t, "nested outcome", outcomes(reply.Operations[1].P2P), "NOT_FOUND")
	connect(t, last).holds("renamed", "1", "x")
}

func TestPushNeedsReadAndAPeerThatKnowsTheIdentity(t *testing.T) {
	source, peer := start(t), start(t)
	root := connectTLS(t, source)
	root.ok(put("mine", "1", "x"))
	root.ok(put("secret", "1", "x"))
	root.ok(identities(admin, acl(2, "two", under("m", kinetic.PermRead, kinetic.PermP2P))))
	c := connect(t, source).as(2, "two")
	c.expect(kinetic.StatusRemoteConnectionError, push(peer.Addr(), "mine"))
	connectTLS(t, peer).ok(identities(admin, acl(2, "two", under("", kinetic.PermWrite))))
	reply := c.expect(kinetic.StatusNestedOperationErrors, push(peer.Addr(), "mine", "secret"))
	equal(t, "outcomes", outcomes(reply.Body.P2P), "SUCCESS NOT_AUTHORIZED")
}

func TestPushWithManyOperationsIsAnswered(t *testing.T) {
	keys := make([]string, 100_000)
	for i := range keys {
		keys[i] = "k"
	}
	reply := connect(t, start(t)).expect(kinetic.StatusNestedOperationErrors, push(start(t).Addr(), keys...))
	equal(t, "operations", len(reply.Body.P2P.Operations), len(keys))
}

// stalledPush starts a push of more than one window to a peer that is stuck
// until resume is called.
func stalledPush(t *testing.T, timeoutMillis int64) (source *Drive, c *client, sequence int64, resume func()) {
	disk := newDisk()
	source, peer := start(t), start(t, disk.use)
	resume = disk.holdSyncs(t)
	connect(t, peer).send(put("blocker", "", ""))
	disk.awaitHeldSync(t)
	c = connect(t, source)
	c.ok(put("k", "1", "x"))
	keys := make([]string, 2*pushWindowCalls)
	for i := range keys {
		keys[i] = "k"
	}
	m := push(peer.Addr(), keys...)
	m.Header.Timeout = timeoutMillis
	sequence = c.send(m)
	if timeoutMillis == 0 {
		eventually(t, "the window is full", func() bool { return peer.bytesInFlight.Load() > (pushWindowCalls+1)*requestOverhead })
	}
	return source, c, sequence, resume
}

func TestPushHoldsUpNothingAndStopsAtTheBarrier(t *testing.T) {
	_, c, sequence, resume := stalledPush(t, 0)
	c.holds("k", "1", "x")
	c.fence(1)
	resume()
	ops := c.await(sequence, kinetic.StatusVersionFailure).Body.P2P.Operations
	equal(t, "first", ops[0].Status.Outcome(), kinetic.StatusSuccess)
	equal(t, "last", ops[len(ops)-1].Status.Outcome(), kinetic.StatusNotAttempted)
}

func TestPushExpires(t *testing.T) {
	_, c, sequence, _ := stalledPush(t, 100)
	c.await(sequence, kinetic.StatusExpired)
}

func TestPushEndsWithItsConnection(t *testing.T) {
	source, c, _, _ := stalledPush(t, 0)
	c.socket.Close()
	eventually(t, "the push has ended", func() bool { return source.jobs.used.Load() == 0 })
}
