// Package pki makes and checks a cluster's certificates.
//
// A peer is trusted for its role, not for its host name: servers come back on new
// addresses, and drives are known by their world wide names. Host names are in the
// certificates all the same, for browsers and Prometheus.
package pki

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"time"
)

// Role is what a certificate's holder is. It is the subject's organisational unit.
type Role string

// The roles. Clients have tokens instead.
const (
	Server Role = "kkv-server"
	Drive  Role = "kkv-drive"
)

const (
	// DefaultLifetime is that of a node's certificate.
	DefaultLifetime = 365 * 24 * time.Hour
	authorityYears  = 30
	// backdate lets a host whose clock is slow use a new certificate.
	backdate = 24 * time.Hour
)

// Pair is a certificate and its private key, as PEM.
type Pair struct{ Cert, Key []byte }

// Authority is a cluster's CA.
type Authority struct {
	Pair
	cert *x509.Certificate
	key  crypto.PrivateKey
}

// NewAuthority makes the CA of a new cluster.
func NewAuthority(cluster string) (*Authority, error) {
	pair, err := sign(&x509.Certificate{
		Subject:  pkix.Name{Organization: []string{"Kinetic KV"}, CommonName: "CA of cluster " + cluster},
		NotAfter: time.Now().AddDate(authorityYears, 0, 0), KeyUsage: x509.KeyUsageCertSign,
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
	}, nil)
	if err != nil {
		return nil, err
	}
	return LoadAuthority(pair.Cert, pair.Key)
}

// LoadAuthority reads a CA. Its certificate must be the first in certPEM.
func LoadAuthority(certPEM, keyPEM []byte) (*Authority, error) {
	pair, err := tls.X509KeyPair(certPEM, keyPEM)
	if err != nil {
		return nil, fmt.Errorf("reading the CA: %w", err)
	}
	if !pair.Leaf.IsCA {
		return nil, errors.New("reading the CA: the first certificate is not a CA's")
	}
	return &Authority{Pair: Pair{encode("CERTIFICATE", pair.Leaf.Raw), keyPEM}, cert: pair.Leaf, key: pair.PrivateKey}, nil
}

// Issue makes a key and a certificate for a node. hosts are names or IP addresses.
func (a *Authority) Issue(role Role, name string, hosts []string, lifetime time.Duration) (Pair, error) {
	template := &x509.Certificate{
		Subject:  pkix.Name{OrganizationalUnit: []string{string(role)}, CommonName: name},
		NotAfter: time.Now().Add(lifetime), KeyUsage: x509.KeyUsageDigitalSignature, BasicConstraintsValid: true,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return sign(template, a)
}

// sign completes a certificate for a new key. Without an issuer it signs itself.
func sign(template *x509.Certificate, issuer *Authority) (Pair, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return Pair{}, err
	}
	if issuer == nil {
		issuer = &Authority{cert: template, key: key}
	}
	template.NotBefore = time.Now().Add(-backdate)
	cert, err := x509.CreateCertificate(rand.Reader, template, issuer.cert, &key.PublicKey, issuer.key)
	if err != nil {
		return Pair{}, err
	}
	encoded, err := x509.MarshalPKCS8PrivateKey(key)
	return Pair{encode("CERTIFICATE", cert), encode("PRIVATE KEY", encoded)}, err
}

func encode(kind string, der []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})
}
