package topology

import (
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// The kinds of process. Each is also the name of its command.
const (
	ServerKind = "server"
	DriveKind  = "drive"
)

const (
	// ConfigFile is in each member's folder.
	ConfigFile = "config.yaml"
	// inventoryFile has a line for each role, "KIND NAME HOST", for scripts that deploy them.
	inventoryFile = "members.txt"
)

// Member names a process. Its folder has all that it needs, and no other's secrets.
type Member struct{ Kind, Name string }

// Folder returns the member's folder within a cluster's directory.
func (m Member) Folder(dir string) string { return filepath.Join(dir, m.Kind+"s", m.Name) }

// Role is a process that the topology lists. HTTP is empty if it has no such port.
type Role struct {
	Member
	Region, Addr, HTTP string

	data string
	keys map[string]string // of its config file
}

// Hosts returns the names by which others reach it, Addr's first.
func (r Role) Hosts() (hosts []string) {
	for _, addr := range []string{r.Addr, r.HTTP} {
		if host, _, err := net.SplitHostPort(addr); err == nil && !slices.Contains(hosts, host) {
			hosts = append(hosts, host)
		}
	}
	return hosts
}

// Roles lists the software drives and the servers, region by region.
func (c *Cluster) Roles() (roles []Role) {
	add := func(r Role) {
		if r.HTTP == NoHTTP {
			r.HTTP = ""
		}
		roles = append(roles, r)
	}
	for _, site := range c.Regions {
		for _, d := range site.Drives {
			if d.Software() {
				add(Role{Member{DriveKind, d.Name}, site.Name, d.Addr, d.HTTP, d.Dir, map[string]string{"listen": d.Addr, "capacity": d.Capacity}})
			}
		}
		for _, s := range site.Servers {
			keys := c.Policy.Flags()
			keys["name"], keys["cluster-file"], keys["secret-file"] = s.Name, ClusterFile, SecretFile
			add(Role{Member{ServerKind, s.Name}, site.Name, s.Addr, s.HTTP, s.Dir, keys})
		}
	}
	return roles
}

// SaveRoles writes each role's folder, but for its certificates: see Issuer. Paths in
// it are relative to it, so it can be copied to any place on any host.
func (c *Cluster) SaveRoles(dir string) error {
	var inventory []byte
	for _, role := range c.Roles() {
		if err := c.saveRole(role, role.Folder(dir)); err != nil {
			return err
		}
		inventory = fmt.Appendln(inventory, role.Kind, role.Name, role.Hosts()[0])
	}
	return WriteFile(filepath.Join(dir, inventoryFile), inventory, 0o644)
}

func (c *Cluster) saveRole(r Role, folder string) error {
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return err
	}
	if r.Kind == ServerKind {
		if err := c.saveSecret(folder); err != nil {
			return err
		}
		if err := c.saveCluster(folder); err != nil {
			return err
		}
	}
	data := cmp.Or(r.data, filepath.Join("data", r.Name))
	if !filepath.IsAbs(data) && !strings.HasPrefix(data, "~/") {
		data = filepath.Join("..", "..", data)
	}
	r.keys["dir"], r.keys["http"] = data, r.HTTP
	return c.saveConfig(folder, "For kkv "+r.Kind+" --config. Running kkv init again replaces this file.", r.keys)
}

// SaveJoiner gives a drive that the topology does not list a config file, unless it has one.
func (c *Cluster) SaveJoiner(dir, name string) error {
	folder := Member{DriveKind, name}.Folder(dir)
	if exists(filepath.Join(folder, ConfigFile)) {
		return nil
	}
	return c.saveConfig(folder, "For kkv drive --config. Add dir, listen, join and region, here or as flags.", map[string]string{"name": name})
}

func (c *Cluster) saveConfig(folder, comment string, keys map[string]string) error {
	document := map[string]string{"insecure": "yes"}
	if c.Secure {
		document = map[string]string{"tls-ca": CAFile, "tls-cert": IdentityFile, "tls-key": IdentityFile}
	}
	for key, value := range keys {
		if value != "" {
			document[key] = value
		}
	}
	return WriteYAML(filepath.Join(folder, ConfigFile), comment, document)
}
