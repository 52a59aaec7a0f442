package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/topology"
	"github.com/kinetickv/kinetickv/server"
)

// newcomers starts servers that only their own copy of the cluster file has. They take
// the ports of another cluster, which keeps those from anything else.
func newcomers(t *testing.T, cluster *dev.Cluster, names ...string) (added []server.Member) {
	t.Helper()
	_, vacant := startShell(t, dev.Options{Regions: 1, Nodes: len(names), Drives: 3})
	ports, err := topology.Existing(vacant.Dir())
	check(t, err)
	plan, err := topology.Existing(cluster.Dir())
	check(t, err)
	layout := plan.ForServer()
	for i, seat := range ports.ForServer().Regions[0].Servers {
		check(t, vacant.Kill(seat.Name))
		added = append(added, server.Member{Name: names[i], Addr: seat.Addr, Gossip: seat.Gossip})
	}
	layout.Regions[0].Servers = append(layout.Regions[0].Servers, added...)
	for _, name := range names {
		s, err := server.Start(server.Config{Name: name, Dir: t.TempDir(), Cluster: layout, Fast: true})
		check(t, err)
		t.Cleanup(func() { check(t, s.Close()) })
	}
	return added
}

// awaitVoters waits until a region has just these servers, as its leader sees it.
func (sh shell) awaitVoters(region string, want ...string) {
	sh.t.Helper()
	sh.await("the voters "+strings.Join(want, ", "), func() bool {
		var have []string
		for _, s := range jsonOf[[]listedServer](sh, "server", "list") {
			if s.Region == region && (s.Role == "voter" || s.Role == "leader") {
				have = append(have, s.Name)
			} else if s.Region == region {
				return false
			}
		}
		return slices.Equal(have, want)
	})
}

func TestEveryServerOfARegionIsReplaced(t *testing.T) {
	t.Parallel()
	const region, s1, s2, s3, s4, s5 = "us-east", "us-east-s1", "us-east-s2", "us-east-s3", "us-east-s4", "us-east-s5"
	sh, cluster := startShell(t, dev.Options{Regions: 2, Drives: 3})
	sh = sh.with("--timeout", "30s")
	sh.ok("put", "key", "kept")
	added := newcomers(t, cluster, s4, s5)
	// On a busy machine an election may get in the way of any of these.
	lead := func(name string) {
		sh.await(name+" leads", func() bool {
			return sh.run("server", "transfer", name).code == exitOK && jsonOf[api.StatusResult](sh, "status").Leaders[region] == name
		})
	}
	remove := func(args ...string) {
		sh.await(args[2]+" is out", func() bool { return slices.Contains([]int{exitOK, exitNotFound}, sh.run(args...).code) })
	}

	sh.mentions("Dry run", "server", "add", s4, added[0].Addr, "--region", region, "--dry-run")
	sh.mentions("Dry run", "server", "replace", s1, s4, added[0].Addr, "--dry-run")
	sh.mentions("leaving 2", "server", "remove", s2, "--dry-run")
	sh.fails(exitUsage, "region eu-west has a server named", "server", "add", "eu-west-s1", added[0].Addr, "--region", region)
	sh.fails(exitUsage, "a name of its own", "server", "add", "a\x1b[2Jb", added[0].Addr, "--region", region)
	sh.fails(exitNotFound, "no server is named", "server", "remove", s4)
	sh.awaitVoters(region, s1, s2, s3)

	lead(s2)
	check(t, cluster.Kill(s3))
	sh.fails(exitConflict, "would lose its quorum", "server", "remove", s1)
	sh.fails(exitConflict, "is down", "server", "transfer", s3)

	// First one that is down, then the leader, then a follower.
	sh.await("the leader misses "+s3, func() bool { return strings.Contains(sh.run("status").stdout, s3+" does not answer") })
	sh.ok("server", "replace", s3, s4, added[0].Addr)
	lead(s2)
	remove("server", "replace", s2, s5, added[1].Addr)
	sh.awaitVoters(region, s1, s4, s5)
	lead(s4)
	remove("server", "remove", s1)
	check(t, cluster.Restart(s3))
	for _, name := range []string{s1, s2, s3} {
		sh.await(name+" stops", func() bool {
			err := cluster.Crashed(name)
			return err != nil && strings.Contains(err.Error(), "has been removed")
		})
	}
	// The client's file names none of the region's servers that are left.
	sh.awaitVoters(region, s4, s5)
	sh.prints("kept", "get", "key", "--region", region)
	sh.ok("table", "create", "brief")
	sh.ok("table", "drop", "brief") // which needs every region's leader
	sh.settle()
}

func TestSnapshotFilesAreChecked(t *testing.T) {
	t.Parallel()
	sh, cluster := startShell(t, dev.Options{Regions: 2, Nodes: 1, Drives: 3})
	_, other := startShell(t, dev.Options{Regions: 1, Nodes: 1, Drives: 3})
	dir := t.TempDir()
	east, short := filepath.Join(dir, "east.snap"), filepath.Join(dir, "short.snap")
	saved := jsonOf[snapshotJSON](sh, "snapshot", "save", east, "--region", "us-east")
	if info, err := os.Stat(east); err != nil || info.Mode().Perm() != 0o600 || saved.Drives != 3 || saved.Rows != 2 {
		t.Fatalf("saved %+v as %v, %v", saved, info, err)
	}
	sh.fails(exitFailed, "left as it is", "snapshot", "save", east, "--region", "eu-west")
	bare := shell{t: t}
	if got := jsonOf[snapshotJSON](bare, "snapshot", "verify", east); got != saved {
		t.Errorf("saved %+v, and verified %+v", saved, got)
	}
	whole, err := os.ReadFile(east)
	check(t, err)
	check(t, os.WriteFile(short, whole[:len(whole)-1], 0o600))
	bare.fails(exitFailed, "cut short", "snapshot", "verify", short)
	bare.fails(exitFailed, "not of eu-west", "snapshot", "verify", east, "--region", "eu-west")
	bare.fails(exitFailed, "another cluster", "snapshot", "verify", east, "--cluster", "other")

	target := filepath.Join(dir, "data")
	on := func(c *dev.Cluster, name string) shell {
		return bare.with("--name", name, "--dir", target, "--cluster-file", filepath.Join(c.Dir(), topology.ClusterFile))
	}
	on(cluster, "us-east-s1").fails(exitFailed, "cut short", "snapshot", "restore", short)
	on(cluster, "eu-west-s1").fails(exitFailed, "belongs to eu-west", "snapshot", "restore", east)
	on(other, "us-east-s1").fails(exitFailed, "another cluster", "snapshot", "restore", east)
	on(cluster, "us-east-s1").fails(exitFailed, "is running", "snapshot", "restore", east, "--dry-run")
	check(t, cluster.Kill("us-east-s1"))
	on(cluster, "us-east-s1").mentions("Dry run", "snapshot", "restore", east, "--dry-run")
	if _, err := os.Stat(target); err == nil {
		t.Error("a refusal or a dry run made the directory")
	}
	sh.fails(exitConflict, "not recovering", "server", "resume", "--region", "eu-west", "--without", "us-east")
}
