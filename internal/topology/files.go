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
	"strings"

	"go.yaml.in/yaml/v3"
)

// Save writes the secret, cluster.yaml and client.yaml, in that order, so that a
// cluster is never found without its secret.
func (c *Cluster) Save(dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	if err := c.saveSecret(dir); err != nil {
		return err
	}
	if err := WriteYAML(filepath.Join(dir, ClusterFile), "Written by kkv, for every server. Do not edit it.", c); err != nil {
		return err
	}
	cfg := c.ForClient("")
	return WriteYAML(filepath.Join(dir, ClientFile), "For --config or KKV_CONFIG. Set region to where the client runs.", struct {
		Servers         []string
		Cluster, Region string
	}{cfg.Servers, cfg.Cluster, cfg.Region})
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

// Role is a process to run: "kkv Command --config File", on the host of Addr.
type Role struct {
	Region, Command, Addr, File string
}

// SaveRoles writes a config file for each software drive and each server. Their
// paths are relative to them, so dir can be copied to any place on any host.
func (c *Cluster) SaveRoles(dir string) ([]Role, error) {
	var roles []Role
	var failure error
	save := func(region, command, name, addr, data string, keys map[string]string) {
		if keys["dir"] = cmp.Or(data, filepath.Join("data", name)); !filepath.IsAbs(keys["dir"]) && !strings.HasPrefix(data, "~/") {
			keys["dir"] = filepath.Join("..", keys["dir"])
		}
		role := Role{region, command, addr, filepath.Join(dir, command+"s", name+".yaml")}
		roles = append(roles, role)
		failure = cmp.Or(failure, os.MkdirAll(filepath.Dir(role.File), 0o755),
			WriteYAML(role.File, "For kkv "+command+" --config. Running kkv init again replaces this file.", keys))
	}
	for _, site := range c.Regions {
		for _, d := range site.Drives {
			keys := map[string]string{"listen": d.Addr}
			if d.Capacity != "" {
				keys["capacity"] = d.Capacity
			}
			if d.Capacity != "" || d.Dir != "" {
				save(site.Name, "drive", d.Name, d.Addr, d.Dir, keys)
			}
		}
		for _, s := range site.Servers {
			keys := c.Policy.Flags()
			keys["name"], keys["cluster-file"], keys["secret-file"] = s.Name, "../"+ClusterFile, "../"+SecretFile
			save(site.Name, "server", s.Name, s.Addr, s.Dir, keys)
		}
	}
	return roles, failure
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
