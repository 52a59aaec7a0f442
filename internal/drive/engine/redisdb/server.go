package redisdb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// headroomShare is the reciprocal of the part of Redis's memory that drives leave free.
const headroomShare = 10

// server is what Redis says of itself.
type server struct {
	run  string // changes with each start
	risk string // why it may lose an acknowledged write, if it may
	// rewriting means that its append-only file is being written anew.
	rewriting bool
}

// settle allows for an append-only file that has just been switched on, which holds
// nothing until its first rewrite has ended.
func (s *server) settle(wasDurable bool) {
	if s.rewriting && !wasDurable {
		s.risk = cmp.Or(s.risk, "its append-only file is not complete yet")
	}
}

// info returns the fields of some sections of INFO.
func (d *DB) info(sections ...string) (map[string]string, error) {
	fields := map[string]string{}
	for _, section := range sections { // Redis 6 takes one at a time
		text, err := d.client.Info(context.Background(), section).Result()
		if err != nil {
			return nil, err
		}
		for line := range strings.Lines(text) {
			if name, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
				fields[name] = value
			}
		}
	}
	return fields, nil
}

func (d *DB) inspect() (server, error) {
	config, err := d.client.ConfigGet(context.Background(), "*append*").Result()
	_, hidden := errors.AsType[redis.Error](err)
	if err != nil && !hidden {
		return server{}, err
	}
	info, err := d.info("server", "persistence", "memory")
	if err != nil {
		return server{}, err
	}
	s := server{run: info["run_id"], rewriting: info["aof_rewrite_in_progress"] == "1" || info["aof_rewrite_scheduled"] == "1"}
	switch policy := info["maxmemory_policy"]; {
	case len(strings.Fields(s.run)) != 1:
		return s, errors.New("its INFO has no run_id, so a restart would go unnoticed")
	case hidden:
		s.risk = "it refuses CONFIG GET, so its settings are unknown"
	case config["appendonly"] != "yes":
		s.risk = "appendonly is not yes"
	case config["appendfsync"] != "always":
		s.risk = "appendfsync is not always"
	case config["no-appendfsync-on-rewrite"] == "yes":
		s.risk = "no-appendfsync-on-rewrite is yes"
	case info["maxmemory"] != "0" && strings.HasPrefix(policy, "allkeys"):
		s.risk = fmt.Sprintf("maxmemory-policy is %q", policy)
	}
	return s, nil
}

// Space implements engine.Engine. All that share the server share its room.
func (d *DB) Space() (engine.Space, error) {
	view, err := d.View() // a drive that cannot serve must fail its leader's probe
	if err != nil {
		return engine.Space{}, err
	}
	view.Release()
	info, err := d.info("memory")
	if err != nil {
		return engine.Space{}, d.failed(err)
	}
	number := func(name string) int64 {
		n, _ := strconv.ParseInt(info[name], 10, 64) // 0 if it is not told
		return n
	}
	limit := cmp.Or(number("maxmemory"), number("total_system_memory"))
	if limit <= 0 {
		return engine.Unbounded, nil
	}
	return engine.Space{Free: max(limit-number("used_memory"), 0), Headroom: limit / headroomShare}, nil
}
