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
	logLevel                string
}

func newServerCommand() *cobra.Command {
	s := new(serverCommand)
	cmd := &cobra.Command{
		Use:   "server",
		Short: "Run a metadata server",
		Long: `Run one metadata server of a cluster that "kkv init" laid out. Once all of a region's
servers are up, they form its Raft group and enrol its drives by themselves.`,
		Example: `  kkv server --config out/servers/us-east-s1.yaml
  kkv server --name us-east-s1 --dir /var/lib/kkv --cluster-file /etc/kkv/cluster.yaml`,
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
	flags.BoolVar(&s.cfg.Fast, "fast", false, "use timeouts for loopback instead of a WAN, as kkv dev does")
	config.MarkPath(flags, "dir", "cluster-file", "secret-file")
	s.policy = addPolicyFlags(cmd)
	addLogLevelFlag(cmd, &s.logLevel)
	return cmd
}

func (s *serverCommand) run(cmd *cobra.Command, _ []string) (err error) {
	if err := requireFlags(cmd.Flags(), "name", "dir", "cluster-file"); err != nil {
		return err
	}
	if err := cmp.Or(checkAdvertised("advertise", s.cfg.Advertise), checkAdvertised("gossip-advertise", s.cfg.GossipAdvertise)); err != nil {
		return err
	}
	if s.cfg.Policy, err = s.policy.policy(); err != nil {
		return err
	}
	s.cfg.Logger = roleLogger(cmd, s.logLevel)
	cluster, err := topology.Load(s.clusterFile, cmp.Or(s.secretFile, filepath.Join(filepath.Dir(s.clusterFile), topology.SecretFile)))
	if err != nil {
		return err
	}
	region, self, ok := cluster.Server(s.cfg.Name)
	if !ok {
		return usageError("%s has no server named %q", s.clusterFile, s.cfg.Name)
	}
	s.cfg.Cluster = cluster.ForServer()
	srv, err := server.Start(s.cfg)
	if err != nil {
		return err
	}
	fmt.Fprintf(cmd.OutOrStdout(), "serving on %s: server %s of region %s in cluster %s\n",
		cmp.Or(s.cfg.Listen, s.cfg.Advertise, self.Addr), self.Name, region, cluster.ID)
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
