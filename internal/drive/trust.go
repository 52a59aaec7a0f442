package drive

import (
	"crypto/subtle"
	"crypto/tls"
	"fmt"
	"time"

	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/internal/pki"
)

// This file is what changes when a drive has a cluster's CA.

func (d *Drive) loadTLS() (err error) {
	if d.cfg.TLSCA == "" {
		cert, err := d.dir.certificate(d.cfg)
		d.tls = &tls.Config{Certificates: []tls.Certificate{cert}, MinVersion: tls.VersionTLS12}
		return err
	}
	d.keyring, err = pki.Load(pki.Files{CA: d.cfg.TLSCA, Cert: d.cfg.TLSCert, Key: d.cfg.TLSKey, Log: d.cfg.Logger})
	if err == nil && d.keyring.Role() != pki.Drive {
		return fmt.Errorf("%q is not a drive's", d.cfg.TLSCert)
	}
	d.tls = d.keyring.Mutual()
	return err
}

// peerTLS is for pushing. Without a CA only the HMAC authenticates the peer.
func (d *Drive) peerTLS() *tls.Config {
	if d.keyring != nil {
		return d.keyring.Client(pki.Drive)
	}
	return &tls.Config{InsecureSkipVerify: true, MinVersion: tls.VersionTLS12}
}

// isStranger reports whether a connection is barred from what Kinetic leaves open to
// anyone: the factory key, and PINs, which are empty on a new drive.
func (d *Drive) isStranger(socket *tls.Conn) bool {
	return d.keyring != nil && d.keyring.RoleOf(socket.ConnectionState()) != pki.Server
}

// CertificateExpiry is the zero time unless the drive has a CA.
func (d *Drive) CertificateExpiry() time.Time { return d.keyring.Expiry() }

// Authenticate checks a credential's token against the drive's ACLs, in which only
// an admin may read logs.
func (d *Drive) Authenticate(token string) (admin, ok bool) {
	identity, _ := pki.TokenIdentity(token)
	a := d.settings.Load().accounts[identity]
	if a == nil || subtle.ConstantTimeCompare(a.Key, pki.DriveKey(token)) != 1 {
		return false, false
	}
	return grant{scopes: a.Scopes, permission: kinetic.PermGetLog, secure: true}.any(), true
}
