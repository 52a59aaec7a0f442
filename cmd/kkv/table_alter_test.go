package main

import (
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/s3/access"
)

func checkModes(sh shell) {
	sh = sh.with("--table", "carts")
	sh.mentions("with mode eventual and a time to live of 1d", "table", "create", "carts", "--mode", "eventual", "--ttl", "24h")
	if list := sh.ok("table", "list"); !regexp.MustCompile(`carts +ordered +eventual +1d +\d+ +ready\ndefault +ordered +quorum +- `).MatchString(list) {
		sh.t.Errorf("the list is\n%s", list)
	}
	version := strings.TrimSpace(sh.ok("put", "k", "v"))
	sh.prints("v", "get", "k", "--consistency", "strong", "--region", "ap-south")
	sh.fails(exitUsage, "needs mode quorum or chain: in mode eventual", "put", "k", "w", "--if-absent")
	sh.fails(exitUsage, "needs mode quorum or chain: in mode eventual", "del", "k", "--if-version", version)

	if got := jsonOf[tableJSON](sh, "table", "alter", "carts", "--mode", "chain"); got.Mode != client.Chain || got.NextMode != "" || got.TTL != 86400 {
		sh.t.Errorf("altered to %+v", got)
	}
	sh.ok("put", "k", "w", "--if-version", version)
	sh.await("locate to name the tail", func() bool {
		at := jsonOf[locationJSON](sh, "locate", "k")
		return at.Tail == at.Drives[2].Name && strings.Contains(sh.ok("locate", "k"), at.Tail+", for chain tables")
	})
	sh.mentions("mode chain and no time to live", "table", "alter", "carts", "--ttl", "0")
	sh.ok("table", "drop", "carts")
	sh.await("the tail to go", func() bool { return jsonOf[locationJSON](sh.with("--table", "default"), "locate", "k").Tail == "" })

	sh.fails(exitNotFound, "no such table", "table", "alter", "carts", "--mode", "chain")
	sh.fails(exitUsage, "not one of quorum, chain, primary, eventual", "table", "alter", "default", "--mode", "")
	for _, own := range []string{access.Table, "kkv.objects", "kkv.parts"} {
		sh.fails(exitUsage, "would be lost", "table", "alter", own, "--ttl", "1h")
		sh.fails(exitUsage, "would be lost", "table", "create", own, "--mode", "primary")
	}
	shell{t: sh.t}.mentions("quorum\nchain\nprimary\neventual\n", "__complete", "table", "alter", "x", "--mode", "")
}

func checkExpiry(sh shell) {
	sh = sh.with("--table", "leases")
	sh.ok("table", "create", "leases", "--ttl", "1h")
	before := time.Now().Unix()
	sh.ok("put", "default", "v")
	sh.ok("put", "longer", "v", "--ttl", "2h")
	sh.ok("put", "never", "v", "--ttl", "0")
	sh.ok("put", "brief", "v", "--ttl", "1ms")
	sh.await("the key to expire", func() bool { return sh.run("get", "brief").code == exitNotFound })
	items := jsonOf[[]itemJSON](sh, "scan")
	if len(items) != 3 || items[2].Expires != 0 || jsonOf[itemJSON](sh, "get", "default").Expires != items[0].Expires {
		sh.t.Fatalf("got %+v", items)
	}
	for i, lives := range []int64{3600, 7200} {
		if put := items[i].Expires - lives; put < before || put > time.Now().Unix() {
			sh.t.Errorf("%s was put at %d, and expires at %d", *items[i].Key, before, items[i].Expires)
		}
	}
	sh.ok("put", "brief", "again", "--if-absent")
	sh.fails(exitConflict, "condition failed", "put", "longer", "again", "--if-absent")
	sh.fails(exitUsage, "not a duration", "put", "k", "v", "--ttl", "60")
}

func checkSharedSettings(sh shell) {
	settings, err := os.ReadFile(sh.flags[1])
	check(sh.t, err)
	path := sh.flags[1] + ".shared"
	check(sh.t, os.WriteFile(path, append(settings, "\nttl: 1h\n"...), 0o600))
	sh.t.Setenv("KKV_MODE", "eventual")
	sh.flags = []string{"--config", path, "--table", "plain"}
	for _, verb := range []string{"create", "alter"} {
		got := sh.run("table", verb, "plain")
		if !strings.Contains(got.stdout, "mode quorum and no time to live") ||
			!strings.Contains(got.stderr, "ignoring KKV_MODE") || !strings.Contains(got.stderr, "--ttl counts only on the command line") {
			sh.t.Errorf("%s gave %+v", verb, got)
		}
	}
	sh.ok("put", "k", "v")
	if got := jsonOf[itemJSON](sh, "get", "k"); got.Expires != 0 {
		sh.t.Errorf("a file's ttl made a key expire at %d", got.Expires)
	}
	sh.t.Setenv("KKV_RECURSIVE", "true")
	sh.fails(exitUsage, "pass --recursive", "object", "rm", "photos")
}
