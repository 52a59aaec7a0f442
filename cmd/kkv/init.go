package main

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/server"
)

type initCommand struct {
	file, dir         string
	keyLimit          int
	example, insecure bool
	lifetime          config.Duration
	policy            *policyFlags
}

func newInitCommand() *cobra.Command {
	c := new(initCommand)
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Write a cluster's configuration from a topology",
		Long: `Write a cluster's id, secret and first ranges, its CA and first admin's token, and a
folder for each server and software drive, with its config file and certificate. It
starts nothing, and prints what to copy where and what to run.

Run it again on the same directory after changing the topology, as when adding a region.
The id, secret, CA, valid certificates, key limit, region ids and first ranges stay, and
so do the policy flags that are not given again.`,
		Example: `  kkv init --example > topology.yaml
  kkv init --topology topology.yaml --dir out`,
		Args: arguments(0, 0),
		RunE: c.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&c.file, "topology", "", "YAML `file` of regions, servers and drives")
	flags.StringVar(&c.dir, "dir", "", "`directory` to write to")
	flags.IntVar(&c.keyLimit, "key-limit", server.DefaultKeyLimit, "most `bytes` in a key, for good; 1000 suits drives that stop at 1,024")
	flags.BoolVar(&c.example, "example", false, "print a commented topology, and do nothing else")
	flags.BoolVar(&c.insecure, "insecure", false, "found a cluster with no TLS and no login, for good")
	addLifetimeFlag(cmd, &c.lifetime)
	config.MarkPath(flags, "topology", "dir")
	c.policy = addPolicyFlags(cmd)
	return cmd
}

func (c *initCommand) settings(cmd *cobra.Command) (s topology.Settings, err error) {
	if err := cmp.Or(requireFlags(cmd.Flags(), "topology", "dir"), refuseZero(cmd.Flags(), "key-limit", "lifetime")); err != nil {
		return s, err
	}
	if s.Policy, err = c.policy.policy(); err != nil {
		return s, err
	}
	s.Secure = !c.insecure
	if s.NoJobRate = c.policy.noJobRate(); cmd.Flags().Changed("key-limit") {
		s.KeyLimit = c.keyLimit
	}
	return s, nil
}

func (c *initCommand) run(cmd *cobra.Command, _ []string) error {
	if c.example {
		_, err := io.WriteString(cmd.OutOrStdout(), topology.Example)
		return err
	}
	settings, err := c.settings(cmd)
	if err != nil {
		return err
	}
	t, err := topology.Read(c.file)
	if err != nil {
		return err
	}
	if dev.IsDir(c.dir) {
		return usageError("%s belongs to kkv dev; use another --dir", c.dir)
	}
	old, err := topology.Existing(c.dir)
	if err != nil {
		return err
	}
	if old != nil && cmd.Flags().Changed("insecure") && old.Secure == c.insecure {
		return usageError("cluster %s was founded with --insecure=%v, which cannot change; export its tables to a new cluster", old.ID, !old.Secure)
	}
	cluster, err := topology.Plan(old, t, settings)
	if err != nil {
		return usageError("%w", err)
	}
	issued, err := c.save(cluster)
	if err != nil {
		return err
	}
	c.report(cmd.OutOrStdout(), old, cluster, issued)
	return nil
}

// save returns the members that got a new certificate.
func (c *initCommand) save(cluster *topology.Cluster) (issued []string, err error) {
	if err := cluster.Save(c.dir); err != nil {
		return nil, err
	}
	if err := cluster.SaveRoles(c.dir); err != nil || !cluster.Secure {
		return nil, err
	}
	issuer, err := topology.OpenIssuer(c.dir)
	if err != nil {
		return nil, err
	}
	issuer.Lifetime = time.Duration(c.lifetime)
	for _, role := range cluster.Roles() {
		if fresh, err := issuer.Ensure(role.Member, role.Hosts()); err != nil {
			return nil, err
		} else if fresh {
			issued = append(issued, role.Name)
		}
	}
	return issued, nil
}

func (c *initCommand) report(w io.Writer, old, cluster *topology.Cluster, issued []string) {
	if old == nil {
		fmt.Fprintf(w, "Wrote the new cluster %s to %s.\n", cluster.ID, show.Text(c.dir))
	} else {
		fmt.Fprintf(w, "Updated cluster %s in %s. Members that already run need no restart.\n", cluster.ID, show.Text(c.dir))
		reportRegionChanges(w, old, cluster)
		if len(issued) > 0 {
			fmt.Fprintf(w, "Issued certificates for %s.\n", strings.Join(issued, ", "))
		}
	}
	scheme, clients := "http", topology.ClientFile
	if cluster.Secure {
		scheme, clients = "https", fmt.Sprintf("%s, %s and %s", topology.ClientFile, topology.CAFile, topology.TokenFile)
		fmt.Fprintf(w, "Back that directory up and keep it private. No host needs %s.\n", topology.CAKeyFile)
	} else {
		fmt.Fprintln(w, "It is insecure: whoever reaches its ports can read, write and administer it.")
	}
	fmt.Fprintln(w, "Copy each member's folder under servers/ or drives/ to its own host only, keeping the files' modes, and run:")
	region := ""
	for _, role := range cluster.Roles() {
		if role.Region != region {
			region = role.Region
			fmt.Fprintf(w, "\n# %s\n", region)
		}
		where := role.Addr
		if role.HTTP != "" {
			where += ", " + scheme + "://" + role.HTTP
		}
		fmt.Fprintf(w, "kkv %s --config %s  # %s\n", role.Kind, shellWord(filepath.Join(role.Folder(c.dir), topology.ConfigFile)), where)
	}
	c.reportHardware(w, cluster)
	fmt.Fprintf(w, "\n# anywhere, with %s\nkkv status --config %s\n", clients, shellWord(filepath.Join(c.dir, topology.ClientFile)))
}

func (c *initCommand) reportHardware(w io.Writer, cluster *topology.Cluster) {
	heading := "\n# here, before copying: trust each hardware drive, at its TLS port\n"
	for _, site := range cluster.Regions {
		for _, d := range site.Drives {
			if cluster.Secure && !d.Software() {
				fmt.Fprintf(w, "%skkv cert pin %s --dir %s  # %s\n", heading, shellWord(d.Addr), shellWord(c.dir), d.Name)
				heading = ""
			}
		}
	}
}

func reportRegionChanges(w io.Writer, old, cluster *topology.Cluster) {
	for _, site := range cluster.Regions {
		switch {
		case old.Has(site.Name):
		case old.Had(site.Name):
			fmt.Fprintf(w, "Region %s is back, with its id %d. If it was retired or evicted, it needs a new name.\n", site.Name, site.ID)
		default:
			fmt.Fprintf(w, "Added region %s, with id %d and no ranges.\n", site.Name, site.ID)
		}
	}
	for _, site := range old.Regions {
		if !cluster.Has(site.Name) {
			fmt.Fprintf(w, "Removed region %s from the files. That moves no data: the cluster must have retired or evicted it.\n", site.Name)
		}
	}
}

var plainShellWord = regexp.MustCompile(`^[\w@%+=:,./-]+$`)

// shellWord quotes a path for a command that the user will paste.
func shellWord(s string) string {
	if plainShellWord.MatchString(s) {
		return s
	}
	return "'" + strings.ReplaceAll(show.Lines(s), "'", `'\''`) + "'"
}
