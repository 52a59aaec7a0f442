package main

import (
	"cmp"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/topology"
)

// certSession is one run of a command on the directory that kkv init wrote.
type certSession struct {
	printer
	dir      string
	lifetime config.Duration
	cluster  *topology.Cluster
	issuer   *topology.Issuer
}

type certJSON struct {
	Name        string   `json:"name"`
	Kind        string   `json:"kind"`
	File        string   `json:"file"`
	Hosts       []string `json:"hosts"`
	Expires     int64    `json:"expires"`
	Fingerprint string   `json:"fingerprint"`
	Error       string   `json:"error,omitempty"`
}

func certsJSON(certs ...topology.Certificate) []certJSON {
	list := make([]certJSON, len(certs))
	for i, c := range certs {
		list[i] = certJSON{c.Name, c.Kind, c.File, orEmpty(c.Hosts), max(0, c.Expires.Unix()), c.Fingerprint, ""}
		if c.Err != nil {
			list[i].Error = c.Err.Error()
		}
	}
	return list
}

func newCertCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "cert",
		Short: "List, renew, issue and pin certificates",
		Long: `Work on the directory that "kkv init" wrote; the cluster need not be running. Copy the
files that change to their hosts, where they are picked up without a restart.`,
		Example: `  kkv cert list --dir out
  kkv cert renew --dir out --within 60d`,
	}
	cmd.AddCommand(newCertListCommand(), newCertRenewCommand(), newCertIssueCommand(), newCertPinCommand())
	return cmd
}

func addLifetimeFlag(cmd *cobra.Command, lifetime *config.Duration) {
	*lifetime = config.Duration(pki.DefaultLifetime)
	cmd.Flags().Var(lifetime, "lifetime", "how long a new certificate lasts")
}

// command gives cmd the flags of all cert commands, and makes it run body.
func (s *certSession) command(cmd *cobra.Command, body func(args []string) error) *cobra.Command {
	cmd.Flags().StringVar(&s.dir, "dir", "", "the `directory` that kkv init wrote")
	config.MarkPath(cmd.Flags(), "dir")
	s.addFlag(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) (err error) {
		if err := cmp.Or(requireFlags(cmd.Flags(), "dir"), refuseZero(cmd.Flags(), "lifetime", "within", "timeout")); err != nil {
			return err
		}
		switch s.cluster, err = topology.Existing(s.dir); {
		case err != nil:
			return err
		case s.cluster == nil:
			return usageError("%s has no %s, so kkv init did not write it", s.dir, topology.ClusterFile)
		case !s.cluster.Secure:
			return usageError("the cluster in %s is insecure, and has no certificates", s.dir)
		}
		if s.issuer, err = topology.OpenIssuer(s.dir); err != nil {
			return err
		}
		s.issuer.Lifetime = time.Duration(s.lifetime)
		s.attach(cmd.OutOrStdout())
		return body(args)
	}
	return cmd
}

func newCertListCommand() *cobra.Command {
	s := new(certSession)
	return s.command(&cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the certificates, the first to expire first",
		Example: "  kkv cert list --dir out",
		Args:    arguments(0, 0),
	}, func([]string) error {
		certs, err := s.issuer.List()
		if err != nil {
			return err
		}
		return s.result(certsJSON(certs...), func() {
			list := show.NewTable(s.out, "NAME", "KIND", "EXPIRES", "LEFT", "HOSTS")
			for _, c := range certs {
				if c.Err != nil {
					list.Row(c.Name, c.Kind, "-", "unreadable", c.Err.Error())
				} else {
					list.Row(orDash(c.Name), c.Kind, c.Expires.Format(time.DateOnly), daysLeft(c.Expires), orDash(strings.Join(c.Hosts, ",")))
				}
			}
			list.Flush()
		})
	})
}

func daysLeft(expires time.Time) string {
	left := time.Until(expires)
	if left <= 0 {
		return "expired"
	}
	return show.Count(int(left/(24*time.Hour)), "day")
}

func newCertRenewCommand() *cobra.Command {
	s := new(certSession)
	var within config.Duration
	cmd := s.command(&cobra.Command{
		Use:   "renew [NAME...]",
		Short: "Give members new keys and certificates",
		Long:  "Renew the certificates of the named servers and drives, or of all. The old ones stay valid until they expire.",
		Example: `  kkv cert renew --dir out --within 60d
  kkv cert renew us-east-s1 --dir out`,
	}, func(names []string) error {
		due, err := s.issued(names)
		if err != nil {
			return err
		}
		due = slices.DeleteFunc(due, func(c topology.Certificate) bool {
			return within != 0 && time.Until(c.Expires) > time.Duration(within)
		})
		return s.renew(due)
	})
	cmd.Flags().Var(&within, "within", "renew only those that expire within this long")
	addLifetimeFlag(cmd, &s.lifetime)
	return cmd
}

// issued returns the named members' certificates, or all members' if none is named.
func (s *certSession) issued(names []string) ([]topology.Certificate, error) {
	certs, err := s.issuer.List()
	if err != nil {
		return nil, err
	}
	certs = slices.DeleteFunc(certs, func(c topology.Certificate) bool {
		return !c.Issued() || (len(names) > 0 && !slices.Contains(names, c.Name))
	})
	for _, name := range names {
		if !slices.ContainsFunc(certs, func(c topology.Certificate) bool { return c.Name == name }) {
			return nil, exitWith(exitNotFound, "%s has no certificate of a server or drive named %q", s.dir, name)
		}
	}
	return certs, nil
}

func (s *certSession) renew(due []topology.Certificate) (err error) {
	listed := map[topology.Member][]string{}
	for _, role := range s.cluster.Roles() {
		listed[role.Member] = role.Hosts()
	}
	var names []string
	for _, c := range due {
		if c.Err != nil { // so its hosts are lost
			c.Hosts = listed[c.Member]
		}
		if err := s.issuer.Issue(c.Member, c.Hosts); err != nil {
			return err
		}
		names = append(names, c.Name)
	}
	if len(names) == 0 {
		return s.result(certsJSON(), func() { s.linef("No certificate is due.") })
	}
	renewed, err := s.issued(names)
	if err != nil {
		return err
	}
	return s.result(certsJSON(renewed...), func() {
		s.linef("Renewed %s. Copy each file to its host; none needs a restart.", show.Count(len(renewed), "certificate"))
		list := show.NewTable(s.out, "FILE", "EXPIRES", "HOSTS")
		for _, c := range renewed {
			list.Row(c.File, c.Expires.Format(time.DateOnly), orDash(strings.Join(c.Hosts, ",")))
		}
		list.Flush()
	})
}

func newCertIssueCommand() *cobra.Command {
	s := new(certSession)
	var hosts []string
	cmd := s.command(&cobra.Command{
		Use:   "issue NAME --host HOST",
		Short: "Make the folder of a software drive that joins later",
		Long: `Write a certificate and a config file for a "kkv drive --join" process. A new server
gets its own from the topology, by "kkv init".`,
		Example: "  kkv cert issue us-east-d7 --host 10.0.1.27 --dir out",
		Args:    arguments(1, 1),
	}, func(args []string) error { return s.issue(args[0], hosts) })
	cmd.Flags().StringSliceVar(&hosts, "host", nil, "`names` or IP addresses at which its HTTP port is reached")
	addLifetimeFlag(cmd, &s.lifetime)
	return cmd
}

func (s *certSession) issue(name string, hosts []string) error {
	fault := topology.CheckName("drive", name)
	for _, host := range hosts {
		fault = cmp.Or(fault, topology.CheckHost(host))
	}
	if fault != nil {
		return usageError("%w", fault)
	} else if len(hosts) == 0 {
		return usageError("--host is required, so that monitors can check the certificate")
	}
	certs, err := s.issued(nil)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(certs, func(c topology.Certificate) bool { return strings.EqualFold(c.Name, name) }) {
		return exitWith(exitConflict, "%s has a certificate already; use kkv cert renew, or another name", name)
	}
	m := topology.Member{Kind: topology.DriveKind, Name: name}
	if err := s.issuer.Issue(m, hosts); err != nil {
		return err
	}
	if err := s.cluster.SaveJoiner(s.dir, name); err != nil {
		return err
	}
	if certs, err = s.issued([]string{name}); err != nil {
		return err
	}
	return s.result(certsJSON(certs...)[0], func() {
		s.linef("Wrote %s. Copy it to the drive's host, keeping the files' modes, and run:", m.Folder(s.dir))
		s.linef("kkv drive --config %s --dir DIR --listen ADDR --join SERVERS --region REGION", shellWord(filepath.Join(m.Folder(s.dir), topology.ConfigFile)))
	})
}
