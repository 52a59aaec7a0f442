package main

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/server"
)

type serverCommand struct {
	cfg                     server.Config
	clusterFile, secretFile string
	policy                  *policyFlags
	role                    roleFlags
	// offline, if set, is run on the finished config in place of the server.
	offline func(cmd *cobra.Command, args []string, cfg server.Config) error
}

func newServerCommand() *cobra.Command { return new(serverCommand).command() }

func (s *serverCommand) command() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "server",
		Short: "Run a metadata server",
		Long: `Run one metadata server of a cluster that "kkv init" laid out. Once all of a region's
servers are up, they form its Raft group and enrol its drives by themselves.`,
		Example: `  kkv server --config out/servers/us-east-s1/config.yaml
  kkv server --config /etc/kkv/servers/us-east-s1/config.yaml --dir /var/lib/kkv --log-format json`,
		Args: arguments(0, 0),
		RunE: s.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&s.cfg.Name, "name", "", "this server's name in the cluster file")
	flags.StringVar(&s.cfg.Dir, "dir", "", "`directory` for the Raft log and snapshots")
	flags.StringVar(&s.clusterFile, "cluster-file", "", "the cluster.yaml `file` that kkv init wrote")
	flags.StringVar(&s.secretFile, "secret-file", "", "the cluster's secret `file` (default: \"secret\" beside the cluster file)")
	flags.StringVar(&s.cfg.Listen, "listen", "", "`address` to bind for msgpack and Raft (default: --advertise)")
	flags.StringVar(&s.cfg.Advertise, "advertise", "", "`address` at which others reach that port (default: from the cluster file)")
	flags.StringVar(&s.cfg.GossipListen, "gossip-listen", "", "`address` to bind for gossip, TCP and UDP (default: --gossip-advertise)")
	flags.StringVar(&s.cfg.GossipAdvertise, "gossip-advertise", "", "`address` at which others reach that port (default: from the cluster file)")
	flags.BoolVar(&s.cfg.Fast, "fast", false, "use the timeouts and the impatient defaults of kkv dev")
	flags.Lookup("fast").Hidden = true
	config.MarkPath(flags, "dir", "cluster-file", "secret-file")
	s.policy = addPolicyFlags(cmd)
	s.role.add(cmd)
	return cmd
}

func (s *serverCommand) run(cmd *cobra.Command, args []string) (err error) {
	if err := requireFlags(cmd.Flags(), "name", "dir", "cluster-file"); err != nil {
		return err
	}
	if err := cmp.Or(s.role.check(cmd.Flags()), checkAdvertised("advertise", s.cfg.Advertise), checkAdvertised("gossip-advertise", s.cfg.GossipAdvertise)); err != nil {
		return err
	}
	if s.cfg.Policy, err = s.policy.policy(); err != nil {
		return err
	}
	s.cfg.Logger, s.cfg.HTTPListen, s.cfg.MaxConnections = s.role.logger(cmd), s.role.http, s.role.maxConnections
	s.cfg.LatencyFile = s.role.latencyFile
	s.cfg.TLSCA, s.cfg.TLSCert, s.cfg.TLSKey, s.cfg.Insecure = s.role.tls.CA, s.role.tls.Cert, s.role.tls.Key, s.role.insecure
	cluster, err := topology.Load(s.clusterFile, cmp.Or(s.secretFile, filepath.Join(filepath.Dir(s.clusterFile), topology.SecretFile)))
	if err != nil {
		return err
	}
	region, self, ok := cluster.Server(s.cfg.Name)
	if !ok {
		return usageError("%s has no server named %q", s.clusterFile, s.cfg.Name)
	}
	if cluster.Secure && !s.role.secure() {
		return usageError("cluster %s is secure, so its servers need --tls-ca, --tls-cert and --tls-key", cluster.ID)
	} else if s.role.tls.Cert != "" && !s.role.secure() {
		return usageError("--tls-cert needs --tls-ca")
	}
	s.cfg.Cluster = cluster.ForServer()
	if s.offline != nil {
		return s.offline(cmd, args, s.cfg)
	}
	srv, err := server.Start(s.cfg)
	if err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "serving on %s: server %s of region %s in cluster %s%s\n",
		cmp.Or(s.cfg.Listen, s.cfg.Advertise, self.Addr), self.Name, region, cluster.ID, s.role.servingHTTP())
	select {
	case <-cmd.Context().Done():
	case <-srv.Done():
		err = srv.Err()
	}
	return errors.Join(err, srv.Close())
}

func checkAdvertised(flag, addr string) error {
	if _, err := topology.CheckAddr(addr); err != nil && addr != "" {
		return usageError("--%s: %w", flag, err)
	}
	return nil
}
