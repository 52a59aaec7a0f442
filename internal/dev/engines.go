package dev

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/kinetickv/kinetickv/internal/drive"
)

// storage returns the engine of a region's drives: the regions take turns.
func (l layout) storage(region string) drive.Storage {
	if len(l.Engines) == 0 {
		return drive.Storage{}
	}
	turn := slices.IndexFunc(cities, func(c city) bool { return c.region == region })
	s := drive.Storage{Engine: l.Engines[turn%len(l.Engines)]}
	if s.Engine == drive.RedisEngine {
		s.Redis = l.Redis
	}
	return s
}

func storageFlags(s drive.Storage) (argv []string) {
	for _, flag := range [][2]string{
		{"--engine", s.Engine}, {"--redis-addr", s.Redis.Addr}, {"--redis-user", s.Redis.User},
		{"--redis-password-file", s.Redis.PasswordFile}, {"--redis-tls-ca", s.Redis.CA},
	} {
		if flag[1] != "" {
			argv = append(argv, flag[:]...)
		}
	}
	return argv
}

// takeRedis lets the options replace the Redis settings of an earlier run.
func (l *layout) takeRedis(r drive.Redis) (err error) {
	for _, path := range []*string{&r.PasswordFile, &r.CA} {
		if *path != "" {
			if *path, err = filepath.Abs(*path); err != nil {
				return err
			}
		}
	}
	old := l.Redis
	l.Redis = drive.Redis{Addr: cmp.Or(r.Addr, old.Addr), User: cmp.Or(r.User, old.User), PasswordFile: cmp.Or(r.PasswordFile, old.PasswordFile), CA: cmp.Or(r.CA, old.CA)}
	s := drive.Storage{Redis: l.Redis}
	if slices.Contains(l.Engines, drive.RedisEngine) {
		s.Engine = drive.RedisEngine
	}
	if err := s.Check(); err != nil {
		return ShapeError{err}
	}
	return nil
}

// inMemory reports whether every drive has the memory engine.
func (l layout) inMemory() bool {
	return len(l.Engines) > 0 && !slices.ContainsFunc(l.Engines, func(name string) bool { return name != drive.MemoryEngine })
}

// InMemory reports whether every drive has the memory engine. Such a cluster allows
// volatile copies without being asked, and each Start founds it anew.
func (c *Cluster) InMemory() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.layout.inMemory()
}

// forget removes the members' directories. Servers that remembered ranges on drives
// which have all been wiped could never serve again.
func (l layout) forget(dir string) error {
	for _, s := range l.Seats {
		if err := os.RemoveAll(filepath.Join(dir, "data", filepath.Base(s.Name))); err != nil {
			return fmt.Errorf("clear the last run of a cluster in memory: %w", err)
		}
	}
	return nil
}
