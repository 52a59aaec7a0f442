package pki

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"
)

// reloadEvery is how often a keyring in use looks at its files.
const reloadEvery = time.Second

// ErrUntrusted means that a peer's certificate was refused.
var ErrUntrusted = errors.New("untrusted certificate")

// Files names a node's PEM files. A client has only CA.
type Files struct {
	// CA holds the cluster's CA; two of them while it is being replaced. Any other
	// certificate in it is a hardware drive's own, and is trusted as that drive.
	CA        string
	Cert, Key string
	// Log, if set, hears of reloads.
	Log *slog.Logger
}

// Keyring follows its files, so new connections use renewed certificates. Files
// that do not make a sound set, as in the middle of a renewal, are not taken.
// A nil Keyring is that of a cluster without TLS, and its configs are nil.
type Keyring struct {
	files Files

	mu      sync.Mutex
	current *material
	checked time.Time
	stamp   string // of the files when they were last read
}

type material struct {
	roots  *x509.CertPool
	pinned map[string]bool // by raw certificate
	own    tls.Certificate // empty in a client
	expiry time.Time
}

// Load reads the files. It returns nil if none is named.
func Load(files Files) (k *Keyring, err error) {
	switch {
	case files.CA+files.Cert+files.Key == "":
		return nil, nil
	case files.CA == "" || (files.Cert == "") != (files.Key == ""):
		return nil, errors.New("a TLS certificate needs its key, and the CA's file")
	}
	k = &Keyring{files: files, checked: time.Now(), stamp: files.stamp()}
	if k.current, err = files.read(); err != nil {
		return nil, err
	}
	return k, nil
}

func (f Files) stamp() (stamp string) {
	for _, path := range []string{f.CA, f.Cert, f.Key} {
		if info, err := os.Stat(path); err == nil {
			stamp += fmt.Sprintln(info.ModTime().UnixNano(), info.Size(), info.Mode())
		}
	}
	return stamp
}

func (f Files) read() (*material, error) {
	data, err := readFile(f.CA)
	if err != nil {
		return nil, fmt.Errorf("reading the CA file: %w", err)
	}
	certs, err := ParseCertificates(data)
	if err != nil {
		return nil, fmt.Errorf("the CA file %s: %w", f.CA, err)
	}
	m := &material{roots: x509.NewCertPool(), pinned: map[string]bool{}}
	for _, cert := range certs {
		// A drive's own certificate often claims to be a CA's. Ours forbid intermediates.
		if cert.IsCA && cert.MaxPathLenZero {
			m.roots.AddCert(cert)
		} else {
			m.pinned[string(cert.Raw)] = true
		}
	}
	if f.Cert != "" {
		err = m.readOwn(f)
	}
	return m, err
}

func (m *material) readOwn(f Files) error {
	cert, err := readFile(f.Cert)
	if err != nil {
		return fmt.Errorf("reading the certificate: %w", err)
	}
	key, err := ReadSecret(f.Key)
	if err != nil {
		return fmt.Errorf("reading the certificate's key: %w", err)
	}
	if m.own, err = tls.X509KeyPair(cert, key); err != nil {
		return fmt.Errorf("%s and %s: %w", f.Cert, f.Key, err)
	}
	if _, err := m.verify(m.own.Leaf); err != nil {
		return fmt.Errorf("%s, checked against %s: %w", f.Cert, f.CA, err)
	}
	m.expiry = m.own.Leaf.NotAfter
	return nil
}

func (k *Keyring) material() *material {
	k.mu.Lock()
	defer k.mu.Unlock()
	if time.Since(k.checked) < reloadEvery {
		return k.current
	}
	k.checked = time.Now()
	stamp := k.files.stamp()
	if stamp == k.stamp {
		return k.current
	}
	fresh, err := k.files.read()
	if k.stamp = stamp; err == nil {
		k.current = fresh
	}
	switch log := k.files.Log; {
	case log == nil:
	case err != nil:
		log.Warn("keeping the old certificates", "error", err)
	default:
		log.Info("certificates reloaded", "expires", fresh.expiry)
	}
	return k.current
}

// Expiry returns when the keyring's own certificate ends, or else the zero time.
func (k *Keyring) Expiry() time.Time {
	if k == nil {
		return time.Time{}
	}
	return k.material().expiry
}

// Role returns what the keyring's own certificate makes it, if anything.
func (k *Keyring) Role() Role {
	if k == nil || k.files.Cert == "" {
		return ""
	}
	return roleOf(k.material().own.Leaf)
}

func (m *material) verify(cert *x509.Certificate) (Role, error) {
	if m.pinned[string(cert.Raw)] {
		return Drive, nil
	}
	if _, err := cert.Verify(x509.VerifyOptions{Roots: m.roots}); err != nil {
		return "", fmt.Errorf("%w: %w", ErrUntrusted, err)
	}
	return roleOf(cert), nil
}

func roleOf(cert *x509.Certificate) Role {
	for _, role := range []Role{Server, Drive} {
		if slices.Contains(cert.Subject.OrganizationalUnit, string(role)) {
			return role
		}
	}
	return ""
}

// RoleOf returns the role of a connection's peer: none, if it showed no certificate
// or is not trusted.
func (k *Keyring) RoleOf(state tls.ConnectionState) (role Role) {
	if k != nil && len(state.PeerCertificates) > 0 {
		role, _ = k.material().verify(state.PeerCertificates[0])
	}
	return role
}

// Server returns the config of a listener that asks for no certificate.
func (k *Keyring) Server() *tls.Config {
	if k == nil {
		return nil
	}
	// A resumed session would outlast the certificates that it began with.
	return &tls.Config{
		MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true,
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &k.material().own, nil },
	}
}

// Mutual is Server that also invites a certificate, for RoleOf to judge.
func (k *Keyring) Mutual() *tls.Config {
	cfg := k.Server()
	if cfg != nil {
		cfg.ClientAuth = tls.RequestClientCert
	}
	return cfg
}

// Client returns the config for dialling a peer that must have that role.
func (k *Keyring) Client(peer Role) *tls.Config {
	if k == nil {
		return nil
	}
	return &tls.Config{
		MinVersion:           tls.VersionTLS12,
		InsecureSkipVerify:   true, // only the check of the host name; see VerifyConnection
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &k.material().own, nil },
		VerifyConnection: func(state tls.ConnectionState) error {
			role, err := k.material().verify(state.PeerCertificates[0])
			if err == nil && role != peer {
				err = fmt.Errorf("%w: it is not a %s's", ErrUntrusted, peer)
			}
			return err
		},
	}
}
