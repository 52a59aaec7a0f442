package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/topology"
)

func TestCredentials(t *testing.T) {
	admin, cluster := startShell(t, dev.Options{Secure: true, Regions: 3, Nodes: 1, Drives: 4, Ranges: 1})
	file := filepath.Join(t.TempDir(), "shop.token")
	admin.ok("table", "create", "orders")
	admin.ok("credential", "create", "shop", "--role=read-write", "--tables=orders", "--token-out", file)
	shop := admin.with("--token-file", file, "--region=eu-west")
	reader := strings.TrimSpace(admin.ok("credential", "create", "reader", "--role=read-only"))

	t.Run("rights", func(t *testing.T) {
		shop.in(t).ok("put", "--table=orders", "k", "v")
		shop.in(t).fails(exitFailed, "shop", "put", "k", "v")
		shop.in(t).fails(exitFailed, "shop", "credential", "create", "more", "--role=admin")
	})
	t.Run("a flag beats the variable, which beats the file", func(t *testing.T) {
		t.Setenv(tokenVariable, reader)
		admin.in(t).prints("v", "get", "--table=orders", "k")
		admin.in(t).fails(exitFailed, "read-only", "put", "--table=orders", "k", "w")
		shop.in(t).ok("put", "--table=orders", "k", "w")
		t.Setenv("KKV_TOKEN_FILE", file)
		admin.in(t).fails(exitUsage, "keep one", "get", "k")
	})
	t.Run("refusals", func(t *testing.T) {
		admin, unused := admin.in(t), filepath.Join(t.TempDir(), "token")
		admin.fails(exitUsage, "--role is required", "credential", "create", "x")
		admin.fails(exitUsage, "did you mean --tables", "credential", "create", "x", "--role=read-only", "--table=orders")
		admin.fails(exitUsage, "names no table", "credential", "create", "x", "--role=read-only", "--tables=")
		admin.fails(exitUsage, "must be a new file", "credential", "create", "x", "--role=admin", "--token-out", file)
		admin.fails(exitConflict, "shop", "credential", "create", "shop", "--role=admin", "--token-out", unused)
		if _, err := os.Stat(unused); err == nil {
			t.Error("a failure left a token's file behind")
		}
		admin.fails(exitNotFound, "nobody", "credential", "revoke", "nobody")
		admin.fails(exitConflict, "that you are using", "credential", "revoke", "admin")
	})
	t.Run("logins", func(t *testing.T) {
		bare := shell{t: t, flags: []string{"--servers", cluster.ClientConfig("").Servers[0]}}
		bare.fails(exitFailed, "TLS", "status")
		bare.fails(exitUsage, "needs --tls-ca", "status", "--token-file", file)
		bare = bare.with("--tls-ca", filepath.Join(cluster.Dir(), topology.CAFile))
		bare.fails(exitUsage, "needs a credential", "status")
		if got := bare.run("status", "--token-file", reader); got.code != exitUsage || strings.Contains(got.stderr, reader) {
			t.Errorf("a token in place of its file gave %+v", got)
		}
		saved := filepath.Join(t.TempDir(), "token")
		check(t, os.WriteFile(saved, []byte("\ufeff"+reader+"\r\n\r\n"), 0o600))
		bare.prints("w", "get", "--table=orders", "k", "--token-file", saved)
		check(t, os.Chmod(saved, 0o644))
		bare.fails(exitUsage, "chmod 600", "status", "--token-file", saved)
	})

	admin.mentions("Every region and drive refuses it", "credential", "revoke", "shop")
	shop.fails(exitFailed, "revoked", "get", "--table=orders", "k")
	states := func(flags ...string) (list []string) {
		for _, c := range jsonOf[[]credentialJSON](admin.with(flags...), "credential", "list") {
			list = append(list, c.Name+" "+string(c.Role)+" "+strings.Join(c.Tables, ","))
		}
		return list
	}
	want := []string{"admin admin ", "reader read-only ", "shop read-write orders"}
	if valid, all := states(), states("--all"); !slices.Equal(valid, want[:2]) || !slices.Equal(all, want) {
		t.Errorf("the list is %q, and with --all %q", valid, all)
	}

	check(t, cluster.Kill("eu-west-d1"))
	admin.await("a revocation that names the drive that is away", func() bool {
		got := admin.run("credential", "revoke", "reader", "--timeout=1s")
		if got.code == exitOK {
			t.Fatalf("it did not wait for the drive: %s", got.stdout)
		}
		return got.code == exitUnknown && strings.Contains(got.stderr, "eu-west-d1")
	})
	check(t, cluster.Restart("eu-west-d1"))
	admin.ok("credential", "revoke", "reader", "--timeout=50s")
}
