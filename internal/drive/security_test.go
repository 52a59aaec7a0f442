package drive

import (
	"testing"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

func acl(identity int64, key string, scopes ...kinetic.Scope) kinetic.ACL {
	return kinetic.ACL{Identity: identity, Key: []byte(key), Algorithm: kinetic.HMACSHA1, Scopes: scopes}
}

func under(prefix string, permissions ...kinetic.Permission) kinetic.Scope {
	return kinetic.Scope{Value: []byte(prefix), Permissions: permissions}
}

var admin = acl(1, kinetic.FactoryKey, under("", kinetic.PermRead, kinetic.PermWrite, kinetic.PermDelete,
	kinetic.PermRange, kinetic.PermSetup, kinetic.PermP2P, kinetic.PermGetLog, kinetic.PermSecurity))

func identities(acls ...kinetic.ACL) message { return security(kinetic.Security{ACLs: acls}) }

func TestScopes(t *testing.T) {
	d := start(t)
	root := connectTLS(t, d)
	for _, key := range []string{"a1", "b1", "c1", "d1", "e1", "zx"} {
		root.ok(put(key, "1", key))
	}
	data := []kinetic.Permission{kinetic.PermRead, kinetic.PermWrite, kinetic.PermDelete, kinetic.PermRange}
	overTLS, second := under("a", data...), under("x", data...)
	overTLS.TLSRequired, second.Offset = true, 1
	limited := acl(3, "three", second, under("a", kinetic.PermRange))
	limited.MaxPriority = kinetic.PriorityNormal
	root.ok(identities(admin, acl(2, "two", under("e", data...), under("b", data...), under("c", data...), overTLS), limited))

	c := connect(t, d).as(2, "two")
	equal(t, "listing", c.keys("", ""), "b1 c1 e1")
	equal(t, "reverse listing", c.keys("", "", reverse, atMost(2)), "e1 c1")
	equal(t, "listing over TLS", connectTLS(t, d).as(2, "two").keys("", ""), "a1 b1 c1 e1")
	equal(t, "next", string(c.ok(keyed(kinetic.TypeGetNext, "c1")).value), "e1")
	equal(t, "previous", string(c.ok(keyed(kinetic.TypeGetPrevious, "e1")).value), "c1")
	for _, m := range []message{
		get("a1"), put("d1", "", ""), del("d1"), setup(1), getLog(kinetic.LogLimits), push(d.Addr(), "b1"),
		ranged(kinetic.TypeDeleteRange, "b", "f"), ranged(kinetic.TypeDeleteRange, "e", ""),
	} {
		c.expect(kinetic.StatusNotAuthorized, m)
	}
	c.ok(bare(kinetic.TypeStartBatch).in(1))
	c.send(del("e1").in(1), del("d1").in(1))
	c.expect(kinetic.StatusNotAuthorized, endBatch(1, 2))
	c.ok(ranged(kinetic.TypeDeleteRange, "b", "d")) // two scopes that touch
	equal(t, "what is left", root.keys("", ""), "a1 d1 e1 zx")
	connectTLS(t, d).as(2, "two").expect(kinetic.StatusNotAuthorized, identities(admin))

	c.as(3, "three")
	equal(t, "listing by offset", c.keys("", ""), "a1 zx")
	equal(t, "versions need READ", c.keys("", "", withVersions), "zx")
	c.expect(kinetic.StatusNotAuthorized, get("z"))
	c.expect(kinetic.StatusNotAuthorized, ranged(kinetic.TypeDeleteRange, "z", "zz"))
	urgent := get("zx")
	urgent.Header.Priority = kinetic.PriorityHighest
	c.expect(kinetic.StatusNotAuthorized, urgent)
}

func TestIdentitiesAreReplaced(t *testing.T) {
	d := start(t)
	old, root := connect(t, d), connectTLS(t, d)
	old.ok(bare(kinetic.TypeNoop))
	old.expect(kinetic.StatusInvalidRequest, identities(admin)) // no TLS
	for _, m := range []message{
		identities(), identities(admin, admin), identities(acl(2, "")), identities(acl(2, "k", under(""))),
		identities(acl(2, "k", under("", 6))), identities(acl(2, "k", under("", 99))),
		identities(acl(2, "k", kinetic.Scope{Offset: -1, Permissions: []kinetic.Permission{0}})),
		security(kinetic.Security{ACLs: []kinetic.ACL{admin}, NewLockPIN: []byte("1")}),
		security(kinetic.Security{NewLockPIN: make([]byte, maxPINSize+1)}),
	} {
		root.expect(kinetic.StatusInvalidRequest, m)
	}
	root.expect(kinetic.StatusNoSuchHMACAlgorithm, identities(kinetic.ACL{Identity: 2, Key: []byte("k")}))
	root.ok(identities(acl(7, "seven", admin.Scopes...)))
	old.send(bare(kinetic.TypeNoop))
	old.cutOff(kinetic.StatusHMACFailure)

	d = restart(t, d)
	connect(t, d).as(7, "seven").ok(put("k", "", ""))
	old = connect(t, d)
	old.send(get("k"))
	old.cutOff(kinetic.StatusHMACFailure)
}

func TestLock(t *testing.T) {
	d := start(t)
	c := connectTLS(t, d)
	c.ok(put("k", "1", "x"))
	c.expect(kinetic.StatusInvalidRequest, pinOp(kinetic.PinLock, ""))
	c.expect(kinetic.StatusNotAuthorized, pinOp(kinetic.PinLock, "1234"))
	c.ok(security(kinetic.Security{NewLockPIN: []byte("1234"), Op: kinetic.SecurityLockPIN}))
	c.expect(kinetic.StatusNotAuthorized, security(kinetic.Security{NewLockPIN: []byte("5")}))
	c.expect(kinetic.StatusDeviceAlreadyUnlocked, pinOp(kinetic.PinUnlock, "1234"))
	c.ok(pinOp(kinetic.PinLock, "1234"))
	for range 2 { // locked by request, then by restarting
		for _, m := range []message{get("k"), setup(1), pinOp(kinetic.PinErase, "")} {
			c = connectTLS(t, d)
			c.send(m)
			c.cutOff(kinetic.StatusDeviceLocked)
		}
		c = connectTLS(t, d)
		c.expect(kinetic.StatusNotAuthorized, pinOp(kinetic.PinUnlock, "4321"))
		c.ok(pinOp(kinetic.PinUnlock, "1234"))
		c.holds("k", "1", "x")
		d = restart(t, d)
	}
}

func TestErase(t *testing.T) {
	d := start(t, capacity(8<<20))
	name, c := d.WWN(), connectTLS(t, d)
	c.ok(put("k", "1", string(make([]byte, 9000))))
	c.fence(9)
	c.ok(security(kinetic.Security{NewErasePIN: []byte("99")}))
	c.ok(identities(acl(7, "seven", admin.Scopes...)))
	d = restart(t, d)
	c = connectTLS(t, d)
	equal(t, "cluster version", c.clusterVersion, 9)
	c.expect(kinetic.StatusNotAuthorized, pinOp(kinetic.PinErase, ""))
	c.ok(pinOp(kinetic.PinSecureErase, "99"))
	for range 2 {
		c = connectTLS(t, d)
		equal(t, "cluster version", c.clusterVersion, 0)
		equal(t, "keys", c.keys("", ""), "")
		equal(t, "used", c.used(), 0)
		equal(t, "name", d.WWN(), name)
		d = restart(t, d)
	}
	connectTLS(t, d).ok(pinOp(kinetic.PinErase, "")) // the PIN went too
}
