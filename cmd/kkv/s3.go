package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/heap"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/s3"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/topology"
)

// gatewayDrain is how long a gateway that is told to stop lets its requests finish.
const gatewayDrain = 20 * time.Second

type s3Command struct {
	cfg      s3.Config
	memory   config.Size
	sealFile string
	cluster  session // only its settings are used
	role     roleFlags
}

func newS3Command() *cobra.Command {
	g := &s3Command{memory: s3.DefaultMemory}
	cmd := &cobra.Command{
		Use:   "s3",
		Short: "Run an S3 gateway, and manage its access keys",
		Long: `Serve the cluster's objects over the S3 protocol. A gateway holds no state, so run as
many as you like behind any load balancer. In a secure cluster it needs a certificate, from
"kkv s3 cert" or any other CA, and a read-write credential.

Without --tls-ca it listens only on loopback, unless it is told to be --insecure.`,
		Example: `  kkv s3 --servers 127.0.0.1:7100 --listen 127.0.0.1:9000
  kkv s3 --config out/gateways/gw1/config.yaml
  kkv s3 key create backups --buckets 'backup-*'`,
		Args: arguments(0, 0),
		RunE: g.run,
	}
	g.cluster = session{cmd: cmd, timeout: config.Duration(defaultTimeout)}
	flags := cmd.Flags()
	flags.StringVar(&g.cfg.Listen, "listen", "127.0.0.1:9000", "`address` to bind for S3, as host:port")
	flags.StringSliceVar(&g.cfg.Domains, "domain", []string{"localhost"}, "`names` under which BUCKET.NAME addresses a bucket")
	flags.Var(&g.memory, "memory", "what the gateway should stay within; transfers beyond it wait")
	flags.StringSliceVar(&g.cluster.servers, "servers", nil, "`addresses` of metadata servers; one that answers is enough (default: from ./"+devClientFile+")")
	flags.StringVar(&g.cluster.cluster, "cluster", "", "refuse servers whose cluster has another `id`")
	flags.StringVar(&g.cluster.region, "region", "", "`name` of the region that it is in (default: that of the first server to answer)")
	flags.StringVar(&g.cluster.tokenFile, "token-file", "", "`file` with its credential's token (default: the token in "+tokenVariable+")")
	flags.Var(&g.cluster.timeout, "timeout", "how long one read or write of the store keeps trying")
	config.MarkPath(flags, "token-file")
	addSealFlag(cmd, &g.sealFile)
	g.role.add(cmd)
	cmd.AddCommand(newS3KeyCommand(), newS3CertCommand())
	return cmd
}

func addSealFlag(cmd *cobra.Command, path *string) {
	cmd.Flags().StringVar(path, "seal-file", "", "`file` with the secret that keeps access keys' secrets out of the store")
	config.MarkPath(cmd.Flags(), "seal-file")
}

func (g *s3Command) run(cmd *cobra.Command, _ []string) error {
	if err := g.configure(cmd); err != nil {
		return err
	}
	heap.Hold(g.cfg.Memory)
	ctx := cmd.Context()
	gateway, err := s3.Start(ctx, g.cfg)
	if err != nil && errors.Is(err, ctx.Err()) {
		return nil // interrupted while it started
	} else if err != nil {
		return exitError{exitFailed, err} // not the code of some call that it made
	}
	defer gateway.Close()
	g.role.http = gateway.HTTPAddr()
	fmt.Fprintf(cmd.OutOrStdout(), "serving on %s: S3%s\n", gateway.URL(), g.role.servingHTTP())
	<-ctx.Done()
	drain, cancel := context.WithTimeout(context.WithoutCancel(ctx), gatewayDrain)
	defer cancel()
	gateway.Drain(drain)
	return nil
}

func (g *s3Command) configure(cmd *cobra.Command) (err error) {
	if err := g.cluster.findServers(); err != nil { // first, as it may set other flags
		return err
	}
	if g.role.secure() && g.role.tls.Cert == "" {
		return usageError("--tls-ca needs --tls-cert and --tls-key; kkv s3 cert writes them")
	}
	if err := cmp.Or(g.role.check(cmd.Flags()), g.check()); err != nil {
		return err
	}
	g.cluster.ca = g.role.tls.CA
	if g.cfg.Client, err = g.cluster.clientConfig(); err != nil {
		return err
	}
	if g.cfg.Seal, err = access.ReadSeal(g.sealFile); err != nil {
		return usageError("--seal-file: %w", err)
	}
	g.cfg.HTTPListen, g.cfg.TLSCert, g.cfg.TLSKey = g.role.http, g.role.tls.Cert, g.role.tls.Key
	g.cfg.Memory, g.cfg.MaxConns, g.cfg.Logger = int64(g.memory), g.role.maxConnections, g.role.logger(cmd)
	return nil
}

func (g *s3Command) check() error {
	if _, _, err := net.SplitHostPort(g.cfg.Listen); err != nil {
		return usageError("--listen %q is not host:port", g.cfg.Listen)
	}
	if g.memory < s3.MinMemory {
		return usageError("--memory must be at least %v", config.Size(s3.MinMemory))
	}
	for i, domain := range g.cfg.Domains {
		if err := topology.CheckHost(domain); err != nil {
			return usageError("--domain: %w", err)
		}
		g.cfg.Domains[i] = strings.ToLower(domain)
	}
	return cmp.Or(g.checkExposure("listen", g.cfg.Listen), g.checkExposure("http", g.role.http))
}

func (g *s3Command) checkExposure(flag, addr string) error {
	if addr == "" || pki.Loopback(addr) || g.role.secure() || g.role.insecure {
		return nil
	}
	return usageError("--%s %s is not on loopback, so it needs --tls-ca, --tls-cert and --tls-key, or else --insecure", flag, addr)
}
