package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"regexp"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/s3"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/topology"
)

// devS3File is what S3 clients need to reach the gateway of `kkv dev --s3`.
const devS3File = "s3.env"

var devKeyLine = regexp.MustCompile(`(?m)^AWS_ACCESS_KEY_ID=(\w+)$`)

// startDevGateway runs a development cluster's gateway in this process, and writes devS3File.
func startDevGateway(ctx context.Context, cluster *dev.Cluster, log *slog.Logger) (gateway *s3.Gateway, err error) {
	cfg := s3.Config{Client: cluster.ClientConfig(""), Domains: []string{"localhost"}, Logger: log}
	cfg.Listen, cfg.HTTPListen = cluster.GatewayAddrs()
	path := filepath.Join(cluster.Dir(), devS3File)
	variables, err := devKey(ctx, cfg.Client, path)
	if err != nil {
		return nil, err
	}
	if cfg.Client.CA != "" {
		if cfg.TLSCert, err = certifyGateway(cluster.Dir(), "dev", []string{"127.0.0.1", "localhost"}, pki.DefaultLifetime); err != nil {
			return nil, err
		}
		cfg.TLSKey, variables = cfg.TLSCert, variables+"AWS_CA_BUNDLE="+cfg.Client.CA+"\n"
	}
	if gateway, err = s3.Start(ctx, cfg); err != nil {
		return nil, err
	}
	if err := topology.WriteFile(path, fmt.Appendf(nil, "AWS_ENDPOINT_URL=%s\n%s", gateway.URL(), variables), 0o600); err != nil {
		gateway.Close()
		return nil, err
	}
	return gateway, nil
}

// devKey returns the variables of the key that the file names, or else of a new one for all buckets.
func devKey(ctx context.Context, cfg client.Config, path string) (string, error) {
	kv, err := client.Open(ctx, cfg)
	if err != nil {
		return "", err
	}
	defer func() { _ = kv.Close() }() // it reports nothing
	keys, id := access.Open(kv, nil), ""
	old, _ := os.ReadFile(path)
	if line := devKeyLine.FindSubmatch(old); line != nil {
		id = string(line[1])
	}
	key, secret, err := keys.Get(ctx, id)
	if errors.Is(err, client.ErrNotFound) {
		key, secret, err = keys.Create(ctx, access.Key{Name: "dev", Buckets: []string{"*"}})
	}
	return keyVariables(key.ID, secret), err
}
