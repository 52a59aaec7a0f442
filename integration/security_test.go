package integration

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/gossip"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/server"
)

func TestSecurity(t *testing.T) {
	t.Parallel()
	awaitTurn(t)
	// No purge changes an epoch between a look at a row and a request to its drive.
	r := newSecureRig(t, dev.Options{Drives: 4, Policy: server.Policy{DeadAfter: time.Hour, PurgeAfter: time.Hour}})
	_, err := r.admin.Put(t.Context(), []byte("0k"), []byte("v"), client.WaitAll())
	sure(t, err)
	t.Run("every port refuses strangers", r.testStrangers)
	t.Run("Raft and gossip refuse strangers", r.testPeers)
	t.Run("a reader cannot write", r.testReadOnly)
	t.Run("tables", r.testTables)
	t.Run("no client administers a drive", r.testDrivePowers)
	t.Run("a reader has a record raised", r.testRaise)
	t.Run("a drive that was away", r.testAbsentDrive)
	t.Run("a split", r.testSplit)
	t.Run("certificates reload", r.testReload)
	t.Run("secrets", r.testSecrets)
}

func wantDenied(t *testing.T, what string, err error) {
	t.Helper()
	if rpc.CodeOf(err) != rpc.CodeDenied && !errors.Is(err, client.ErrDenied) && !errors.Is(err, kineticctl.ErrDenied) {
		t.Errorf("%s: got %v, want a refusal", what, err)
	}
}

func callOn[A, R any](t *testing.T, pool *rpc.Pool, m dev.Member, method api.Method[A, R], args A) (R, error) {
	return rpc.Call[R](t.Context(), pool, m.Addr, string(method), args)
}

func failureOf[R any](_ R, err error) error { return err }

var (
	getOnPort = api.GetArgs{Key: []byte("0k")}
	putOnPort = api.PutArgs{DeleteArgs: api.DeleteArgs{Key: []byte("0k")}, Value: &[]byte{'x'}}
)

func getOnDrive(table uint32, key string) kineticctl.Request {
	return kineticctl.Request{Op: kineticctl.OpGet, Record: kineticctl.Record{Key: driveKey(table, key)}}
}

func putOnDrive(table uint32, key string) kineticctl.Request {
	return kineticctl.Request{Op: kineticctl.OpPut, Force: true, Record: kineticctl.Record{Key: driveKey(table, key)}}
}

func (r *secureRig) testStrangers(t *testing.T) {
	revoked := r.grant(t, "leaver", fsm.Admin)
	running, connected := r.open(t, revoked), r.pool(t, revoked)
	sure(t, failureOf(running.Get(t.Context(), []byte("0k"))))
	for _, m := range r.of(dev.Server) {
		sure(t, failureOf(callOn(t, connected, m, api.Get, getOnPort)))
	}
	if pending := r.spread(t, r.revoke(t, "leaver"), securePatience); len(pending) > 0 {
		t.Fatal(pending)
	}
	wantDenied(t, "a running client's put", failureOf(running.Put(t.Context(), []byte("0k"), nil)))

	other, plain := fleet.Secret(rand.Text()), rpc.NewPool()
	defer plain.Close()
	for _, m := range r.of(dev.Server) {
		wantDenied(t, "an open connection to "+m.Name, failureOf(callOn(t, connected, m, api.Get, getOnPort)))
		wantDenied(t, "no TLS on "+m.Name, failureOf(callOn(t, plain, m, api.Hello, api.Header{})))
	}
	conn, err := tls.Dial("tcp", r.of(dev.Server)[0].Addr, unchecked())
	sure(t, err)
	defer conn.Close()
	sure(t, errors.Join(conn.SetDeadline(time.Now().Add(securePatience)), failureOf(conn.Write([]byte("\x94\x00\x01\xa5hello\x90")))))
	if reply, _ := io.ReadAll(conn); !bytes.Contains(reply, []byte("denied")) {
		t.Errorf("a call without a login got %q", reply)
	}
	for who, token := range map[string]string{
		"nobody": "", "a revoked admin": revoked,
		"another cluster's admin": other.Token(fsm.FirstAdmin), "another cluster's server": other.Token(fleet.ClientIdentity),
	} {
		for _, m := range r.Members() {
			what := who + " on " + m.Name
			if status := r.httpStatus(t, m, "/metrics", token); status != http.StatusUnauthorized {
				t.Errorf("%s: /metrics gave %d", what, status)
			}
			if m.Kind == dev.Server {
				wantDenied(t, what, failureOf(callOn(t, r.pool(t, token), m, api.Hello, api.Header{})))
			} else { // for nobody, that is the factory key
				wantDenied(t, what, failureOf(onDrive(t.Context(), r.drive(t, m.Addr, token), getOnDrive(1, "0k"))))
			}
		}
	}
}

// testPeers gives the stranger everything but the one thing that is checked.
func (r *secureRig) testPeers(t *testing.T) {
	m, cluster := r.of(dev.Server)[0], r.ClientConfig("").Cluster
	conn, err := tls.Dial("tcp", m.Addr, unchecked())
	sure(t, err)
	defer conn.Close()
	token := sha256.Sum256(fmt.Appendf(r.secret.GossipKey(), "raft/%s/%s", cluster, m.Region))
	sure(t, errors.Join(conn.SetDeadline(time.Now().Add(securePatience)), failureOf(conn.Write(append([]byte{0xc1}, token[:]...)))))
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("Raft kept a connection that has no certificate: %v", err)
	}

	stranger, err := gossip.Start(gossip.Config{
		Cluster: cluster, Key: fleet.Secret(rand.Text()).GossipKey(), Listen: "127.0.0.1:0", Fast: true,
		Self: gossip.Member{Name: "stranger", Region: "nowhere", Addr: "127.0.0.1:1"}, Seeds: []string{r.gossip[m.Name]},
	})
	sure(t, err)
	defer func() { sure(t, stranger.Close()) }()
	testutil.Eventually(t, securePatience, "the server refuses the stranger's gossip", func() error {
		log, err := os.ReadFile(filepath.Join(r.Dir(), "logs", m.Name+".log"))
		return errors.Join(err, unless(bytes.Contains(log, []byte("decrypt")), "its log does not say so"))
	})
}

func (r *secureRig) testReadOnly(t *testing.T) {
	token, m := r.grant(t, "reader", fsm.ReadOnly), r.of(dev.Server)[0]
	kv, pool := r.open(t, token), r.pool(t, token)
	sure(t, errors.Join(failureOf(kv.Get(t.Context(), []byte("0k"))), failureOf(callOn(t, pool, m, api.Get, getOnPort))))
	wantDenied(t, "the client's put", failureOf(kv.Put(t.Context(), []byte("0k"), nil)))
	wantDenied(t, "the port's put", failureOf(callOn(t, pool, m, api.Put, putOnPort)))
	wantDenied(t, "the port's delete", failureOf(callOn(t, pool, m, api.Delete, putOnPort.DeleteArgs)))
	wantDenied(t, "a new table", failureOf(callOn(t, pool, m, api.TableCreate, api.TableCreateArgs{Name: "t"})))
	wantDenied(t, "an alter", failureOf(callOn(t, pool, m, api.TableAlter, api.TableAlterArgs{Name: "default", TTLMS: new(uint64(1))})))
	wantDenied(t, "a fence of the catalogue", failureOf(callOn(t, pool, m, api.FenceCatalogue, api.CatalogueArgs{})))
	elsewhere := api.Header{Region: apSouth}
	wantDenied(t, "a new admin", failureOf(callOn(t, pool, m, api.CredentialCreate, api.CredentialCreateArgs{Header: elsewhere, Name: "x", Role: fsm.Admin})))
	wantDenied(t, "an admin posing as a server", failureOf(api.Ask(t.Context(), r.caller, usEast, api.PeerSurvey, api.Header{})))
	if hello, err := callOn(t, pool, m, api.Hello, elsewhere); err != nil || !bytes.Equal(hello.DriveKey, pki.DriveKey(token)) {
		t.Errorf("a hello that was passed on gave identity %d: %v", hello.DriveIdentity, err)
	}
	for _, ref := range r.row(t, "0k").Drives {
		d := r.drive(t, ref.Addr, token)
		sure(t, failureOf(onDrive(t.Context(), d, getOnDrive(1, "0k"))))
		wantDenied(t, "a put on "+ref.Name, failureOf(onDrive(t.Context(), d, putOnDrive(1, "0k"))))
	}
	for _, m := range []dev.Member{m, r.of(dev.Drive)[0]} {
		got := []int{
			r.httpStatus(t, m, "/metrics", token), r.httpStatus(t, m, "/debug/pprof/heap", token),
			r.httpStatus(t, m, "/debug/pprof/heap", r.Login().Token),
		}
		if !slices.Equal(got, []int{http.StatusOK, http.StatusForbidden, http.StatusOK}) {
			t.Errorf("%s answered a reader's scrape, its profile and an admin's with %v", m.Name, got)
		}
	}
}

func (r *secureRig) testTables(t *testing.T) {
	orders, err := r.admin.CreateTable(t.Context(), "orders", client.TableOptions{Hashed: true})
	sure(t, err)
	token, m := r.grant(t, "shop", fsm.ReadWrite, "orders"), r.of(dev.Server)[1]
	kv, pool := r.open(t, token), r.pool(t, token)
	sure(t, failureOf(kv.Table("orders").Put(t.Context(), []byte("a"), []byte("1"), client.IfAbsent())))
	found := 0
	for _, err := range kv.Table("orders").Scan(t.Context(), client.ScanOptions{}) {
		sure(t, err)
		found++
	}
	sure(t, unless(found == 1, "the scan found %d keys", found))
	sure(t, failureOf(callOn(t, pool, m, api.Get, api.GetArgs{Table: "orders", Key: []byte("a")})))
	wantDenied(t, "another table", failureOf(kv.Get(t.Context(), []byte("0k"))))
	wantDenied(t, "another table on the port", failureOf(callOn(t, pool, m, api.Get, getOnPort)))
	wantDenied(t, "a scan of it", failureOf(callOn(t, pool, m, api.Scan, api.ScanArgs{})))
	wantDenied(t, "a raise in it", failureOf(callOn(t, pool, m, api.Raise, api.RaiseArgs{Table: 1, Key: "0k"})))
	wantDenied(t, "an alter of its own table", failureOf(callOn(t, pool, m, api.TableAlter, api.TableAlterArgs{Name: "orders", Mode: new("eventual")})))
	wantDenied(t, "a drop", failureOf(callOn(t, pool, m, api.TableDrop, api.TableDropArgs{Name: "orders"})))

	d := r.drive(t, r.row(t, "0k").Drives[0].Addr, token)
	wantDenied(t, "another table on a drive", failureOf(onDrive(t.Context(), d, getOnDrive(1, "0k"))))
	wantDenied(t, "the catalogue on a drive", failureOf(onDrive(t.Context(), d, putOnDrive(0, "catalogue"))))
	page, _ := onDrive(t.Context(), d, kineticctl.Request{Op: kineticctl.OpList})
	for _, entry := range page.Entries {
		if !bytes.HasPrefix(entry.Key, driveKey(orders.ID, "")[:5]) {
			t.Errorf("a drive listed %q", entry.Key)
		}
	}

	sure(t, errors.Join(r.admin.DropTable(t.Context(), "orders"), failureOf(r.admin.CreateTable(t.Context(), "orders", client.TableOptions{}))))
	wantDenied(t, "a later table of the name", failureOf(kv.Table("orders").Get(t.Context(), []byte("a"))))
	// The server still has the old table cached.
	successor := r.pool(t, r.grant(t, "new-shop", fsm.ReadOnly, "orders"))
	if _, err := callOn(t, successor, m, api.Get, api.GetArgs{Table: "orders", Key: []byte("a")}); rpc.CodeOf(err) != rpc.CodeNotFound {
		t.Errorf("a credential for the later table got %v", err)
	}
}

func (r *secureRig) testDrivePowers(t *testing.T) {
	r.awaitCalm(t)
	row, ctx := r.row(t, "0k"), t.Context()
	d, epoch := r.drive(t, row.Drives[0].Addr, r.Login().Token), int64(row.Epoch)
	record := kineticctl.Record{Key: driveKey(1, "0k")}
	wantDenied(t, "a fence", d.SetClusterVersion(ctx, epoch, epoch+1))
	wantDenied(t, "an ACL", d.SetACL(ctx, epoch, fleet.Access{Secret: r.secret}.ACLs(nil)))
	wantDenied(t, "a delete", failureOf(onDrive(ctx, d, kineticctl.Request{Op: kineticctl.OpDelete, Force: true, Record: record})))
	wantDenied(t, "a range delete", d.DeleteRange(ctx, epoch, kineticctl.Range{}))
	wantDenied(t, "a push", failureOf(d.Push(ctx, epoch, kineticctl.Push{Addr: row.Drives[1].Addr, TLS: true, Keys: [][]byte{record.Key}})))
	wantDenied(t, "an erase", d.Erase(ctx, nil))
	wantDenied(t, "an erase with the PIN", d.Erase(ctx, r.secret.ErasePIN()))
	sure(t, failureOf(onDrive(ctx, d, getOnDrive(1, "0k"))))

	// A server's certificate gets the factory key as far as the ACLs, which lack it.
	keyring, err := pki.Load(r.of(dev.Server)[0].TLS)
	sure(t, err)
	for _, m := range r.of(dev.Drive) {
		factory := kineticctl.New(kineticctl.Config{Addr: m.Addr, TLS: keyring.Client(pki.Drive)})
		wantDenied(t, "the factory key on "+m.Name, failureOf(factory.ClusterVersion(ctx)))
		sure(t, factory.Close())
	}
}

// testRaise takes a write from two copies, as if its writer had died after the first.
func (r *secureRig) testRaise(t *testing.T) {
	kv, row := r.open(t, r.grant(t, "auditor", fsm.ReadOnly)), r.row(t, "0r")
	var drives []*kineticctl.Drive
	for _, ref := range row.Drives {
		drives = append(drives, r.drive(t, ref.Addr, r.Login().Token))
	}
	reads := map[string]func() (client.Item, error){
		"get":  func() (client.Item, error) { return kv.Get(t.Context(), []byte("0r")) },
		"scan": func() (client.Item, error) { return kv.GetNext(t.Context(), []byte("0q")) },
	}
	for name, read := range reads {
		sure(t, failureOf(r.admin.Put(t.Context(), []byte("0r"), []byte("old"), client.WaitAll())))
		old, err := onDrive(t.Context(), drives[0], getOnDrive(1, "0r"))
		sure(t, err)
		version, err := r.admin.Put(t.Context(), []byte("0r"), []byte(name), client.WaitAll())
		sure(t, err)
		// The nearest drive falls behind; any two then have the new record on one at least.
		old.Record.Key = driveKey(1, "0r")
		sure(t, failureOf(onDrive(t.Context(), drives[0], kineticctl.Request{Op: kineticctl.OpPut, Force: true, Record: old.Record})))
		testutil.Eventually(t, securePatience, "the reader's "+name+" has the copy raised", func() error {
			if item, err := read(); err != nil || string(item.Value) != name || item.Version != version {
				t.Fatalf("%s gave %+v: %v", name, item, err)
			}
			now, err := onDrive(t.Context(), drives[0], getOnDrive(1, "0r"))
			return errors.Join(err, unless(string(now.Record.Value) == name, "it has %q", now.Record.Value))
		})
	}
}

func (r *secureRig) testAbsentDrive(t *testing.T) {
	token, away := r.grant(t, "thief", fsm.ReadWrite), r.row(t, "0k").Drives[1]
	sure(t, failureOf(r.admin.CreateTable(t.Context(), "brief", client.TableOptions{})))
	sure(t, r.Kill(away.Name))
	revoked := r.revoke(t, "thief")
	testutil.Eventually(t, securePatience, "only the drive lacks the revocation", func() error {
		pending := r.spread(t, revoked, time.Second)
		return unless(len(pending) == 1 && strings.HasSuffix(pending[0], ": drive "+away.Name), "%q", pending)
	})
	sure(t, r.admin.DropTable(t.Context(), "brief")) // which gives the range a new epoch
	request := getOnDrive(1, "0k")
	request.ClusterVersion = int64(r.row(t, "0k").Epoch)
	sure(t, r.Restart(away.Name))
	d := r.drive(t, away.Addr, token)
	for end := time.Now().Add(securePatience); ; {
		_, err := d.Do(t.Context(), request)
		if errors.Is(err, kineticctl.ErrDenied) {
			return
		}
		if err == nil || time.Now().After(end) {
			t.Fatalf("at the new epoch the revoked key got %v", err)
		}
	}
}

func (r *secureRig) awaitCalm(t *testing.T) {
	t.Helper()
	testutil.Eventually(t, securePatience, "the cluster is healthy and idle", func() error {
		status, err := r.Status(t.Context())
		return errors.Join(err, unless(status.Healthy && status.Jobs == 0, "%d jobs, %q", status.Jobs, status.Problems))
	})
}

// testSplit shows that drives push to each other, and that new ones know the credentials.
func (r *secureRig) testSplit(t *testing.T) {
	kv := r.open(t, r.grant(t, "app", fsm.ReadWrite))
	before := r.row(t, "0k")
	testutil.Eventually(t, securePatience, "the owner takes the order", func() error {
		return failureOf(api.Tell(t.Context(), r.caller, usEast, api.RangeSplit, api.RangeArgs{KeyArgs: api.KeyArgs{Key: "0"}}))
	})
	testutil.Eventually(t, securePatience, "the range has split", func() error {
		row := r.row(t, "0k")
		return unless(row.Span != before.Span && len(row.Targets) == 0, "%+v", row)
	})
	r.awaitCalm(t)
	sure(t, failureOf(kv.Put(t.Context(), []byte("0s"), nil, client.WaitAll())))
	item, err := kv.Get(t.Context(), []byte("0k"))
	sure(t, errors.Join(err, unless(string(item.Value) == "v", "the key has %q", item.Value)))
}

func (r *secureRig) testReload(t *testing.T) {
	issuer, err := topology.OpenIssuer(r.Dir())
	sure(t, err)
	for _, m := range []dev.Member{r.of(dev.Server)[0], r.of(dev.Drive)[0]} {
		sure(t, issuer.Issue(topology.Member{Kind: m.Kind, Name: m.Name}, []string{"renewed.example"}))
		for _, addr := range []string{m.Addr, m.HTTP} {
			testutil.Eventually(t, securePatience, addr+" of "+m.Name+" shows its new certificate", func() error {
				conn, err := tls.Dial("tcp", addr, unchecked())
				if err != nil {
					return err
				}
				defer conn.Close()
				return conn.ConnectionState().PeerCertificates[0].VerifyHostname("renewed.example")
			})
		}
	}
}

func private(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return unless(info.Mode().Perm()&0o077 == 0, "%s has mode %v", path, info.Mode())
}

func (r *secureRig) testSecrets(t *testing.T) {
	secrets := []string{r.Login().Token, hex.EncodeToString(r.secret), string(r.secret.DriveKey(fleet.AdminIdentity)), "PRIVATE KEY", "kkv1."}
	holders := 0
	sure(t, filepath.WalkDir(r.Dir(), func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			if err == nil && slices.ContainsFunc(r.Members(), func(m dev.Member) bool { return m.Dir == path }) {
				return cmp.Or(private(path), fs.SkipDir)
			}
			return err
		}
		data, err := os.ReadFile(path)
		if err != nil || !slices.ContainsFunc(secrets, func(secret string) bool { return bytes.Contains(data, []byte(secret)) }) {
			return err
		}
		holders++
		public := slices.Contains([]string{".log", ".json", ".yaml"}, filepath.Ext(path))
		return errors.Join(private(path), unless(!public, "%s holds a secret", path))
	}))
	sure(t, unless(holders > 2, "only %d files hold secrets", holders))
}
