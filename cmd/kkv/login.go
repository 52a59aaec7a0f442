package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/topology"
)

// tokenVariable has no flag, as other users can read a process's arguments.
const tokenVariable = "KKV_TOKEN"

// clientConfig settles which servers to ask, and as whom.
func (s *session) clientConfig() (cfg client.Config, err error) {
	if err := s.findServers(); err != nil {
		return cfg, err
	}
	cfg = client.Config{Servers: s.servers, Cluster: s.cluster, Region: s.region, Timeout: time.Duration(s.timeout), CA: s.ca}
	if cfg.Token, err = s.token(); err != nil {
		return cfg, usageError("%w", err)
	}
	switch {
	case cfg.CA == "" && cfg.Token != "":
		return cfg, usageError("a token is sent only over TLS, so it needs --tls-ca")
	case cfg.CA != "" && cfg.Token == "":
		return cfg, usageError("a secure cluster needs a credential: pass --token-file, or set %s", tokenVariable)
	}
	return cfg, nil
}

// login is clientConfig for calls straight to servers.
func (s *session) login() (api.Login, error) {
	cfg, err := s.clientConfig()
	if err != nil || cfg.CA == "" {
		return api.Login{}, err
	}
	keys, err := pki.Load(pki.Files{CA: cfg.CA})
	if err != nil {
		return api.Login{}, usageError("--tls-ca: %w", err)
	}
	return api.Login{TLS: keys.Client(pki.Server), Token: cfg.Token}, nil
}

// typed reports whether a flag was on the command line, rather than in a variable or a file.
func (s *session) typed(name string) (found bool) {
	s.cmd.Flags().Visit(func(flag *pflag.Flag) { found = found || flag.Name == name })
	return found
}

// token keeps to the usual order: a flag, a variable, the config file.
func (s *session) token() (string, error) {
	typed := s.typed("token-file")
	if token := strings.TrimSpace(os.Getenv(tokenVariable)); token != "" && !typed {
		if rival := config.Variable("token-file"); os.Getenv(rival) != "" {
			return "", fmt.Errorf("both %s and %s are set; keep one", tokenVariable, rival)
		}
		return token, nil
	}
	if s.tokenFile == "" {
		return "", nil
	}
	token, err := topology.ReadToken(s.tokenFile)
	if errors.Is(err, os.ErrNotExist) && typed { // the path is left out, in case it is a token
		return "", fmt.Errorf("--token-file names no file; a token itself goes in %s", tokenVariable)
	}
	return token, err
}
