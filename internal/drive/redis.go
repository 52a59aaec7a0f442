package drive

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
	"github.com/kinetickv/kinetickv/internal/drive/engine/redisdb"
	"github.com/kinetickv/kinetickv/internal/pki"
)

// Redis says how to reach the server of the redis engine. It holds no secret.
type Redis struct {
	Addr         string `yaml:"addr,omitempty"` // host:port
	User         string `yaml:"user,omitempty"`
	PasswordFile string `yaml:"password-file,omitempty"`
	// CA, if set, is the PEM file that verifies the server, which is then spoken to by TLS.
	CA string `yaml:"tls-ca,omitempty"`
}

// Check reports what is wrong with r. It does not repeat an address that may hold a password.
func (r Redis) Check() error {
	switch _, port, err := net.SplitHostPort(r.Addr); {
	case r.Addr == "":
		return errors.New("the redis engine needs --redis-addr")
	case err != nil || port == "" || strings.ContainsAny(r.Addr, "@/"):
		return errors.New("--redis-addr is not host:port; a password goes in --redis-password-file")
	case r.User != "" && r.PasswordFile == "":
		return errors.New("--redis-user needs --redis-password-file")
	}
	return nil
}

func (r Redis) options() (redisdb.Options, error) {
	opts := redisdb.Options{Addr: r.Addr, User: r.User}
	if r.PasswordFile != "" {
		text, err := pki.ReadSecret(r.PasswordFile)
		if err != nil {
			return opts, fmt.Errorf("--redis-password-file: %w", err)
		}
		if opts.Password = strings.TrimRight(string(text), "\r\n"); opts.Password == "" {
			return opts, fmt.Errorf("--redis-password-file: %s is empty", r.PasswordFile)
		}
	}
	if r.CA != "" {
		pem, err := os.ReadFile(r.CA)
		if err != nil {
			return opts, fmt.Errorf("--redis-tls-ca: %w", err)
		}
		if opts.TLS = (&tls.Config{RootCAs: x509.NewCertPool()}); !opts.TLS.RootCAs.AppendCertsFromPEM(pem) {
			return opts, fmt.Errorf("--redis-tls-ca: %s holds no certificate", r.CA)
		}
	}
	return opts, r.Check()
}

// redisLabel is what the directory remembers of the drive's data in Redis.
type redisLabel struct {
	Addr string `json:"addr"`
	redisdb.Memo
}

func (d *Drive) openRedis() (engine.Engine, error) {
	opts, err := d.cfg.Storage.Redis.options()
	if err != nil {
		return nil, err
	}
	last := d.dir.label.Redis
	opts.Name, opts.Memo = d.WWN(), last.Memo
	opts.Remember = func(memo redisdb.Memo) error {
		d.dir.label.Redis = redisLabel{opts.Addr, memo}
		return d.dir.saveLabel()
	}
	// A mistyped address must not cost the cluster a copy.
	if d.dir.label.Ready && last.Addr != opts.Addr {
		if moved, err := redisdb.Holds(opts); err != nil {
			return nil, err
		} else if !moved {
			return nil, fmt.Errorf("its data was in the Redis at %s, and is not at %s; empty the directory to start a new drive there", last.Addr, opts.Addr)
		}
		if err := opts.Remember(last.Memo); err != nil {
			return nil, err
		}
	}
	db, wiped, err := redisdb.Open(opts)
	if err != nil {
		return nil, err
	}
	d.medium.remote = db
	d.noteResumed(wiped)
	return db, nil
}
