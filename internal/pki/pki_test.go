package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func write(t *testing.T, path string, data []byte) {
	t.Helper()
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
}

func filesOf(t *testing.T, trusted []byte, pair Pair) Files {
	t.Helper()
	dir := t.TempDir()
	f := Files{CA: filepath.Join(dir, "ca"), Cert: filepath.Join(dir, "cert"), Key: filepath.Join(dir, "key")}
	write(t, f.CA, trusted)
	write(t, f.Cert, pair.Cert)
	write(t, f.Key, pair.Key)
	return f
}

func node(t *testing.T, ca *Authority, role Role) *Keyring {
	t.Helper()
	return must(Load(filesOf(t, ca.Cert, must(ca.Issue(role, "node", nil, time.Hour)))))
}

// shake returns what the listener saw, and the dialler's verdict.
func shake(listener, dialler *tls.Config) (tls.ConnectionState, error) {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	defer l.Close()
	seen := make(chan tls.ConnectionState)
	go func() {
		conn := tls.Server(must(l.Accept()), listener)
		defer conn.Close()
		_ = conn.Handshake()
		seen <- conn.ConnectionState()
	}()
	conn, err := tls.Dial("tcp", l.Addr().String(), dialler)
	if err == nil {
		defer conn.Close()
	}
	return <-seen, err
}

func TestPeersAreJudgedByAuthorityAndRole(t *testing.T) {
	ours, theirs := must(NewAuthority("a")), must(NewAuthority("a"))
	server, drive := node(t, ours, Server), node(t, ours, Drive)
	expired := must(ours.Issue(Server, "old", nil, -time.Minute))
	for name, listener := range map[string]*tls.Config{
		"a drive":           drive.Server(),
		"another cluster's": node(t, theirs, Server).Server(),
		"an expired one":    {Certificates: []tls.Certificate{must(tls.X509KeyPair(expired.Cert, expired.Key))}},
	} {
		if _, err := shake(listener, drive.Client(Server)); !errors.Is(err, ErrUntrusted) {
			t.Errorf("%s passed for a server: %v", name, err)
		}
	}
	if state, err := shake(server.Mutual(), drive.Client(Server)); err != nil || server.RoleOf(state) != Drive {
		t.Errorf("a drive is taken for %q: %v", server.RoleOf(state), err)
	}
	intruder := node(t, theirs, Server).Client(Server)
	intruder.VerifyConnection = nil
	if state, _ := shake(server.Mutual(), intruder); server.RoleOf(state) != "" {
		t.Error("another cluster's server has a role here")
	}
}

func TestPinnedCertificateIsADriveAndNoAuthority(t *testing.T) {
	ours := must(NewAuthority("a"))
	own := must(sign(&x509.Certificate{NotAfter: time.Now().Add(time.Hour), IsCA: true, BasicConstraintsValid: true, MaxPathLen: -1}, nil))
	hardware := must(LoadAuthority(own.Cert, own.Key))
	files := filesOf(t, append(ours.Cert, own.Cert...), Pair{})
	client := must(Load(Files{CA: files.CA}))
	forged := must(hardware.Issue(Server, "forged", nil, time.Hour))
	for _, c := range []struct {
		pair    Pair
		as      Role
		trusted bool
	}{{own, Drive, true}, {own, Server, false}, {forged, Server, false}} {
		_, err := shake(&tls.Config{Certificates: []tls.Certificate{must(tls.X509KeyPair(c.pair.Cert, c.pair.Key))}}, client.Client(c.as))
		if (err == nil) != c.trusted {
			t.Errorf("as a %s: %v", c.as, err)
		}
	}
}

func TestReloadTakesOnlyASoundSet(t *testing.T) {
	ca := must(NewAuthority("a"))
	files := filesOf(t, ca.Cert, must(ca.Issue(Server, "s", nil, time.Hour)))
	k, renewed := must(Load(files)), must(ca.Issue(Server, "s", nil, 100*time.Hour))
	left := func() time.Duration {
		k.checked = time.Time{}
		return time.Until(k.Expiry())
	}
	if write(t, files.Cert, append(renewed.Cert, '\n')); left() > time.Hour {
		t.Fatal("a certificate was taken without its key")
	}
	if write(t, files.Key, append(renewed.Key, '\n')); left() < 99*time.Hour {
		t.Fatal("the renewed certificate was not taken")
	}
}

func TestLoadNamesTheCause(t *testing.T) {
	ca := must(NewAuthority("a"))
	pair := must(ca.Issue(Server, "s", nil, time.Hour))
	open := filesOf(t, ca.Cert, pair)
	if err := os.Chmod(open.Key, 0o644); err != nil {
		t.Fatal(err)
	}
	for words, files := range map[string]Files{
		"chmod 600":          open,
		"no PEM certificate": filesOf(t, []byte("text"), pair),
		"unknown authority":  filesOf(t, must(NewAuthority("b")).Cert, pair),
		"expired":            filesOf(t, ca.Cert, must(ca.Issue(Server, "s", nil, -time.Minute))),
		"needs its key":      {CA: open.CA, Cert: open.Cert},
	} {
		if _, err := Load(files); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want an error with %q", err, words)
		}
	}
}

func TestLoopback(t *testing.T) {
	for addr, want := range map[string]bool{
		"127.0.0.1:1": true, "[::1]:1": true, "localhost:1": true,
		":1": false, "0.0.0.0:1": false, "[::]:1": false, "10.0.0.1:1": false, "localhost.example:1": false,
	} {
		if Loopback(addr) != want {
			t.Errorf("Loopback(%q) is %v", addr, !want)
		}
	}
}
