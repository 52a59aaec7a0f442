package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/topology"
)

// gatewayRole gives a certificate no rights in the cluster: a gateway has a token, like any client.
const gatewayRole pki.Role = "kkv-gateway"

const gatewayTokenFile = "gateway.token"

func newS3CertCommand() *cobra.Command {
	s := new(certSession)
	var hosts, domains []string
	cmd := s.command(&cobra.Command{
		Use:   "cert NAME --host HOST",
		Short: "Make a gateway's folder, or renew its certificate",
		Long: `Write gateways/NAME in the directory that "kkv init" wrote: a certificate from the
cluster's CA, and a config file unless there is one. Run it again to renew the certificate,
which a gateway picks up without a restart.`,
		Example: "  kkv s3 cert gw1 --host s3.example.com,10.0.1.31 --domain s3.example.com --dir out",
		Args:    arguments(1, 1),
	}, func(args []string) error { return issueGateway(s, args[0], hosts, domains) })
	cmd.Flags().StringSliceVar(&hosts, "host", nil, "`names` or IP addresses at which it is reached")
	cmd.Flags().StringSliceVar(&domains, "domain", nil, "`names` under which BUCKET.NAME addresses a bucket")
	addLifetimeFlag(cmd, &s.lifetime)
	return cmd
}

func issueGateway(s *certSession, name string, hosts, domains []string) error {
	fault := topology.CheckName("gateway", name)
	for _, host := range slices.Concat(hosts, domains) {
		fault = cmp.Or(fault, topology.CheckHost(host))
	}
	if fault != nil {
		return usageError("%w", fault)
	} else if len(hosts) == 0 {
		return usageError("--host is required, so that clients can check the certificate")
	}
	for _, domain := range domains {
		hosts = append(hosts, "*."+domain)
	}
	file, err := certifyGateway(s.dir, name, hosts, time.Duration(s.lifetime))
	if err != nil {
		return err
	}
	folder := filepath.Dir(file)
	if err := saveGatewayConfig(filepath.Join(folder, topology.ConfigFile), s.cluster.ForClient(""), domains); err != nil {
		return err
	}
	result := struct {
		Name  string   `json:"name"`
		File  string   `json:"file"`
		Hosts []string `json:"hosts"`
	}{name, file, hosts}
	return s.result(result, func() {
		s.linef("Wrote %s. A new gateway also needs a credential:", folder)
		s.linef("kkv credential create %s --role read-write --token-out %s", name, shellWord(filepath.Join(folder, gatewayTokenFile)))
	})
}

// certifyGateway writes a new certificate and key into a gateway's folder, and returns their file.
func certifyGateway(dir, name string, hosts []string, lifetime time.Duration) (string, error) {
	trusted, unreadCert := os.ReadFile(filepath.Join(dir, topology.CAFile))
	key, unreadKey := pki.ReadSecret(filepath.Join(dir, topology.CAKeyFile))
	if err := cmp.Or(unreadCert, unreadKey); err != nil {
		return "", fmt.Errorf("a certificate for %s needs the CA and its key: %w", name, err)
	}
	authority, err := pki.LoadAuthority(trusted, key)
	if err != nil {
		return "", err
	}
	pair, err := authority.Issue(gatewayRole, name, hosts, lifetime)
	if err != nil {
		return "", err
	}
	folder := filepath.Join(dir, "gateways", name)
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return "", err
	}
	if err := topology.WriteFile(filepath.Join(folder, topology.CAFile), trusted, 0o644); err != nil {
		return "", err
	}
	file := filepath.Join(folder, topology.IdentityFile)
	return file, topology.WriteFile(file, slices.Concat(pair.Cert, pair.Key), 0o600)
}

// saveGatewayConfig leaves a file that is there alone, as it is the operator's to edit.
func saveGatewayConfig(path string, cluster client.Config, domains []string) error {
	if _, err := os.Stat(path); err == nil {
		return nil
	}
	return topology.WriteYAML(path, "For kkv s3 --config. Set region to where the gateway runs.", struct {
		Listen, HTTP    string
		Domain          []string `yaml:",omitempty"`
		Servers         []string
		Cluster, Region string
		CA              string `yaml:"tls-ca"`
		Cert            string `yaml:"tls-cert"`
		Key             string `yaml:"tls-key"`
		Token           string `yaml:"token-file"`
	}{
		":9000", ":9001", domains, cluster.Servers, cluster.Cluster, cluster.Region,
		topology.CAFile, topology.IdentityFile, topology.IdentityFile, gatewayTokenFile,
	})
}
