package dev

import (
	"cmp"
	"path/filepath"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/topology"
)

func (s seat) member() topology.Member { return topology.Member{Kind: s.Kind, Name: s.Name} }

// secure sees that the seats have valid certificates, and that the cluster has its
// admin's login. The caller holds c.mu, or has not shared c yet.
func (c *Cluster) secure(seats []seat) error {
	issuer, err := topology.OpenIssuer(c.opts.Dir)
	if err != nil {
		return err
	}
	for _, s := range seats {
		if _, err := issuer.Ensure(s.member(), []string{cmp.Or(s.Host, "127.0.0.1"), "localhost"}); err != nil {
			return err
		}
	}
	keys, err := pki.Load(pki.Files{CA: filepath.Join(c.opts.Dir, topology.CAFile)})
	if err != nil {
		return err
	}
	token, err := topology.ReadToken(filepath.Join(c.opts.Dir, topology.TokenFile))
	c.login = api.Login{TLS: keys.Client(pki.Server), Token: token}
	return err
}

// Login returns an admin's login, or the zero one if the cluster is not secure.
func (c *Cluster) Login() api.Login {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.login
}
