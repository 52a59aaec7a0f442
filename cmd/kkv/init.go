package main

import (
	"cmp"
	"fmt"
	"io"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/server"
)

type initCommand struct {
	file, dir string
	keyLimit  int
	example   bool
	policy    *policyFlags
}

func newInitCommand() *cobra.Command {
	c := new(initCommand)
	cmd := &cobra.Command{
		Use:   "init",
		Short: "Write a cluster's configuration from a topology",
		Long: `Write a cluster's id, secret and first ranges, and a config file for each server and
software drive. It starts nothing, and prints the commands that do.

Run it again on the same directory after changing the topology, as when adding a region.
The id, secret, key limit, region ids and first ranges stay, and so do the policy flags
that are not given again.`,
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
	config.MarkPath(flags, "topology", "dir")
	c.policy = addPolicyFlags(cmd)
	return cmd
}

func (c *initCommand) settings(cmd *cobra.Command) (s topology.Settings, err error) {
	if err := cmp.Or(requireFlags(cmd.Flags(), "topology", "dir"), refuseZero(cmd.Flags(), "key-limit")); err != nil {
		return s, err
	}
	if s.Policy, err = c.policy.policy(); err != nil {
		return s, err
	}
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
	cluster, err := topology.Plan(old, t, settings)
	if err != nil {
		return usageError("%w", err)
	}
	if err := cluster.Save(c.dir); err != nil {
		return err
	}
	roles, err := cluster.SaveRoles(c.dir)
	if err != nil {
		return err
	}
	c.report(cmd.OutOrStdout(), old, cluster, roles)
	return nil
}

func (c *initCommand) report(w io.Writer, old, cluster *topology.Cluster, roles []topology.Role) {
	if old == nil {
		fmt.Fprintf(w, "Wrote the new cluster %s to %s.\n", cluster.ID, show.Text(c.dir))
	} else {
		fmt.Fprintf(w, "Updated cluster %s in %s. Members that already run need no restart.\n", cluster.ID, show.Text(c.dir))
		reportRegionChanges(w, old, cluster)
	}
	fmt.Fprintln(w, "Copy that directory to the hosts, the secret to the servers' hosts only, and run:")
	region := ""
	for _, role := range roles {
		if role.Region != region {
			region = role.Region
			fmt.Fprintf(w, "\n# %s\n", region)
		}
		fmt.Fprintf(w, "kkv %s --config %s  # %s\n", role.Command, shellWord(role.File), role.Addr)
	}
	fmt.Fprintf(w, "\n# anywhere\nkkv status --config %s\n", shellWord(filepath.Join(c.dir, topology.ClientFile)))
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
