package topology

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/internal/pki"
)

// The kinds of certificate that are no member's.
const (
	AuthorityKind = "ca"
	PinnedKind    = "pinned"
)

// Certificate describes one that a cluster's directory holds.
type Certificate struct {
	Member
	File        string
	Hosts       []string
	Expires     time.Time
	Fingerprint string
	// Err says why a member's file cannot be read.
	Err error

	cert *x509.Certificate
}

// Issued reports whether it is a member's, and so can be renewed.
func (c Certificate) Issued() bool { return c.Kind == ServerKind || c.Kind == DriveKind }

func describe(m Member, file string, cert *x509.Certificate) Certificate {
	c := Certificate{Member: m, File: file, Hosts: slices.Clone(cert.DNSNames), Expires: cert.NotAfter, cert: cert}
	for _, ip := range cert.IPAddresses {
		c.Hosts = append(c.Hosts, ip.String())
	}
	c.Fingerprint = strings.ReplaceAll(fmt.Sprintf("% x", sha256.Sum256(cert.Raw)), " ", ":")
	return c
}

// isAuthority tells a CA as a pki.Keyring does.
func isAuthority(cert *x509.Certificate) bool { return cert.IsCA && cert.MaxPathLenZero }

func (i *Issuer) held(m Member) Certificate {
	file := m.TLS(i.dir).Cert
	var certs []*x509.Certificate
	text, err := os.ReadFile(file)
	if err == nil {
		certs, err = pki.ParseCertificates(text)
	}
	if err != nil {
		return Certificate{Member: m, File: file, Err: err}
	}
	return describe(m, file, certs[0])
}

// List returns every certificate in the directory, the first to expire first.
func (i *Issuer) List() (list []Certificate, err error) {
	trusted, _ := pki.ParseCertificates(i.trusted) // checked when it was opened
	for _, cert := range trusted {
		m := Member{PinnedKind, cert.Subject.CommonName}
		if isAuthority(cert) {
			m.Kind = AuthorityKind
		}
		list = append(list, describe(m, filepath.Join(i.dir, CAFile), cert))
	}
	for _, kind := range []string{ServerKind, DriveKind} {
		folders, err := os.ReadDir(Member{Kind: kind}.Folder(i.dir))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		for _, folder := range folders {
			if m := (Member{kind, folder.Name()}); folder.IsDir() && exists(m.TLS(i.dir).CA) {
				list = append(list, i.held(m))
			}
		}
	}
	slices.SortFunc(list, func(a, b Certificate) int {
		return cmp.Or(a.Expires.Compare(b.Expires), strings.Compare(a.Name, b.Name))
	})
	return list, nil
}

// Fetch returns the certificate that a hardware drive shows, which nothing vouches for yet.
func Fetch(ctx context.Context, addr string) (Certificate, error) {
	dialer := tls.Dialer{Config: &tls.Config{MinVersion: tls.VersionTLS12, InsecureSkipVerify: true}} // nothing is sent
	conn, err := dialer.DialContext(ctx, "tcp", addr)
	if err != nil {
		return Certificate{}, fmt.Errorf("no TLS at %s (a drive's TLS port is usually 8443): %w", addr, err)
	}
	defer conn.Close()
	cert := conn.(*tls.Conn).ConnectionState().PeerCertificates[0]
	return describe(Member{PinnedKind, cert.Subject.CommonName}, "", cert), nil
}

// Pin adds a fetched certificate to the CA file and to every member's copy of that. It
// is safe to repeat, and reports whether the certificate was new.
func (i *Issuer) Pin(c Certificate) (added bool, err error) {
	list, err := i.List()
	if err != nil {
		return false, err
	}
	signed := func(ca Certificate) bool {
		return ca.Kind == AuthorityKind && c.cert.CheckSignatureFrom(ca.cert) == nil
	}
	switch {
	case isAuthority(c.cert):
		return false, errors.New("its certificate is shaped like a cluster's CA, so whoever has its key could make servers' certificates")
	case slices.ContainsFunc(list, signed):
		return false, errors.New("its certificate is from this cluster's CA, and is trusted already")
	}
	if added = !slices.ContainsFunc(list, func(o Certificate) bool { return o.Fingerprint == c.Fingerprint }); added {
		block := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: c.cert.Raw})
		i.trusted = slices.Concat(bytes.TrimSpace(i.trusted), []byte("\n"), block)
	}
	if err := WriteFile(filepath.Join(i.dir, CAFile), i.trusted, 0o644); err != nil {
		return false, err
	}
	for _, held := range slices.DeleteFunc(list, func(c Certificate) bool { return !c.Issued() }) {
		if err := i.share(held.Member); err != nil {
			return false, err
		}
	}
	return added, nil
}
