package topology

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/pki"
)

// Save writes the secret, a secure cluster's CA and first token, cluster.yaml and
// client.yaml, in that order, so that a cluster is never found without its keys.
func (c *Cluster) Save(dir string) error {
	steps := []func(string) error{c.saveSecret, c.saveCluster, c.saveClient}
	if c.Secure {
		steps = slices.Insert(steps, 1, c.saveAuthority, c.saveToken)
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	for _, step := range steps {
		if err := step(dir); err != nil {
			return err
		}
	}
	return nil
}

func (c *Cluster) saveCluster(dir string) error {
	return WriteYAML(filepath.Join(dir, ClusterFile), "Written by kkv, for every server. Do not edit it.", c)
}

func (c *Cluster) saveClient(dir string) error {
	cfg := c.ForClient("")
	settings := struct {
		Servers         []string
		Cluster, Region string
		CA              string `yaml:"tls-ca,omitempty"`
		Token           string `yaml:"token-file,omitempty"`
	}{Servers: cfg.Servers, Cluster: cfg.Cluster, Region: cfg.Region}
	if c.Secure {
		settings.CA, settings.Token = CAFile, TokenFile
	}
	return WriteYAML(filepath.Join(dir, ClientFile), "For --config or KKV_CONFIG. Set region to where the client runs.", settings)
}

// AdminToken returns the token of the credential that a secure cluster starts with.
func (c *Cluster) AdminToken() string { return fleet.Secret(c.secret).Token(fsm.FirstAdmin) }

// saveToken leaves a file alone: whoever revoked the first token may have put another there.
func (c *Cluster) saveToken(dir string) error {
	path := filepath.Join(dir, TokenFile)
	if exists(path) {
		return nil
	}
	return WriteFile(path, []byte(c.AdminToken()+"\n"), 0o600)
}

// ReadToken returns the token in a file that only its owner can read.
func ReadToken(path string) (string, error) {
	text, err := readPrivate(path)
	if err != nil {
		return "", err
	}
	words := strings.Fields(string(text))
	if len(words) != 1 {
		return "", fmt.Errorf("%s must hold one token, and nothing else", path)
	}
	return words[0], nil
}

// readPrivate reads a secret however an editor saved it. A pipe is read only once.
func readPrivate(path string) ([]byte, error) {
	if info, err := os.Stat(path); err != nil || info.Mode().IsRegular() {
		if _, err := pki.ReadSecret(path); err != nil {
			return nil, err
		}
	}
	return config.ReadText(path)
}

// exists is also true if it cannot tell, so that nothing is replaced in doubt.
func exists(path string) bool {
	_, err := os.Lstat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

// saveSecret never replaces a secret: it may be the only way into a cluster's drives.
func (c *Cluster) saveSecret(dir string) error {
	path := filepath.Join(dir, SecretFile)
	old, err := readSecret(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return WriteFile(path, []byte(hex.EncodeToString(c.secret)+"\n"), 0o600)
	case err == nil && !bytes.Equal(old, c.secret):
		return fmt.Errorf("%s is the secret of another cluster; restore its %s, or use a new directory", path, ClusterFile)
	}
	return err
}

// WriteYAML is WriteFile for a document under a one-line comment.
func WriteYAML[T any](path, comment string, document T) error {
	text := bytes.NewBufferString("# " + comment + "\n")
	encoder := yaml.NewEncoder(text)
	encoder.SetIndent(2)
	if err := errors.Join(encoder.Encode(document), encoder.Close()); err != nil {
		return fmt.Errorf("encode %s: %w", path, err)
	}
	return WriteFile(path, text.Bytes(), 0o644)
}

// WriteFile replaces a file durably. Readers see the old contents or the new.
func WriteFile(path string, data []byte, mode fs.FileMode) error {
	if old, err := os.ReadFile(path); err == nil && bytes.Equal(old, data) {
		return nil
	}
	f, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = cmp.Or(err, f.Chmod(mode), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
