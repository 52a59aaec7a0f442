//go:build system

package integration

import (
	"maps"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/drive"
)

func TestSystemNewerFormatInRedisStaysUntouched(t *testing.T) {
	r, ctx := startRedis(t, durableRedis), t.Context()
	cfg := drive.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Storage: drive.Storage{Engine: drive.RedisEngine, Redis: r.Redis}}
	d, err := drive.Open(cfg)
	sure(t, err)
	sure(t, d.Close())
	hash := "kkv:{" + d.WWN() + "}:values"
	stamp, err := r.client.HGet(ctx, hash, "").Result()
	sure(t, err)
	sure(t, r.client.HSet(ctx, hash, "", "2"+strings.TrimPrefix(stamp, "1")).Err())
	fields, err := r.client.HGetAll(ctx, hash).Result()
	sure(t, err)
	files := digests(t, cfg.Dir)

	if d, err = drive.Open(cfg); err == nil {
		sure(t, d.Close())
	}
	if err == nil || !strings.Contains(err.Error(), "format") {
		t.Errorf("opening gave %v", err)
	}
	if !maps.Equal(fields, r.client.HGetAll(ctx, hash).Val()) || !maps.Equal(files, digests(t, cfg.Dir)) {
		t.Error("the refusal changed Redis or the directory")
	}
}
