package topology

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/kinetickv/kinetickv/internal/pki"
)

// The files of a secure cluster.
const (
	// CAFile is public. Every member's folder has a copy.
	CAFile = "ca.pem"
	// CAKeyFile and TokenFile are in no member's folder.
	CAKeyFile = "ca.key"
	TokenFile = "admin.token"
	// IdentityFile is a member's certificate and key, together so that one rename renews both.
	IdentityFile = "tls.pem"
)

// TLS returns where the member's certificates are within a cluster's directory.
func (m Member) TLS(dir string) pki.Files {
	own := filepath.Join(m.Folder(dir), IdentityFile)
	return pki.Files{CA: filepath.Join(m.Folder(dir), CAFile), Cert: own, Key: own}
}

func (m Member) role() pki.Role {
	if m.Kind == ServerKind {
		return pki.Server
	}
	return pki.Drive
}

// saveAuthority makes a CA only at the founding: a second would part new members from old.
func (c *Cluster) saveAuthority(dir string) error {
	cert, key := filepath.Join(dir, CAFile), filepath.Join(dir, CAKeyFile)
	if exists(filepath.Join(dir, ClusterFile)) {
		return nil
	}
	if exists(cert) || exists(key) {
		return fmt.Errorf("%s already has a %s or %s that is not this cluster's; use a new directory", dir, CAFile, CAKeyFile)
	}
	ca, err := pki.NewAuthority(c.ID)
	if err != nil {
		return err
	}
	if err := WriteFile(key, ca.Key, 0o600); err != nil {
		return err
	}
	return WriteFile(cert, ca.Cert, 0o644)
}

// Issuer keeps the certificates in a secure cluster's directory. It reads the CA's key
// only to sign, so that can be kept elsewhere the rest of the time.
type Issuer struct {
	// Lifetime is that of the certificates that it issues.
	Lifetime time.Duration

	dir       string
	trusted   []byte // the CA file
	authority *pki.Authority
}

// OpenIssuer reads a directory's CA file.
func OpenIssuer(dir string) (*Issuer, error) {
	path := filepath.Join(dir, CAFile)
	trusted, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s is missing; restore it from a backup, or from any member's folder", path)
	} else if err != nil {
		return nil, err
	}
	if _, err := pki.ParseCertificates(trusted); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return &Issuer{Lifetime: pki.DefaultLifetime, dir: dir, trusted: trusted}, nil
}

// Ensure is Issue, unless the member has a valid certificate for these hosts.
func (i *Issuer) Ensure(m Member, hosts []string) (issued bool, err error) {
	if err := i.share(m); err != nil {
		return false, err
	}
	keys, err := pki.Load(m.TLS(i.dir))
	if err == nil && keys.Role() == m.role() {
		held := i.held(m)
		unnamed := func(host string) bool { return held.cert.VerifyHostname(host) != nil }
		if held.cert != nil && held.cert.Subject.CommonName == m.Name && !slices.ContainsFunc(hosts, unnamed) {
			return false, nil
		}
	}
	return true, i.Issue(m, hosts)
}

// Issue gives a member a new key and certificate.
func (i *Issuer) Issue(m Member, hosts []string) error {
	if err := i.loadAuthority(); err != nil {
		return fmt.Errorf("a certificate for %s needs the CA's key: %w", m.Name, err)
	}
	pair, err := i.authority.Issue(m.role(), m.Name, hosts, cmp.Or(i.Lifetime, pki.DefaultLifetime))
	if err != nil {
		return fmt.Errorf("issue a certificate for %s: %w", m.Name, err)
	}
	if err := i.share(m); err != nil {
		return err
	}
	return WriteFile(m.TLS(i.dir).Cert, slices.Concat(pair.Cert, pair.Key), 0o600)
}

func (i *Issuer) loadAuthority() error {
	if i.authority != nil {
		return nil
	}
	key, err := pki.ReadSecret(filepath.Join(i.dir, CAKeyFile))
	if err == nil {
		i.authority, err = pki.LoadAuthority(i.trusted, key)
	}
	return err
}

// share brings a member's copy of the CA file up to date.
func (i *Issuer) share(m Member) error {
	if err := os.MkdirAll(m.Folder(i.dir), 0o755); err != nil {
		return err
	}
	return WriteFile(m.TLS(i.dir).CA, i.trusted, 0o644)
}
