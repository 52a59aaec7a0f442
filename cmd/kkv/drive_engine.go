package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/drive"
)

// addRedisFlags is for drive and dev. No flag takes the password itself.
func addRedisFlags(cmd *cobra.Command, r *drive.Redis) {
	flags := cmd.Flags()
	flags.StringVar(&r.Addr, "redis-addr", "", "with --engine redis: the server's `address`, as host:port; drives may share one")
	flags.StringVar(&r.User, "redis-user", "", "with --engine redis: the `name` to log in with (default: Redis's default user)")
	flags.StringVar(&r.PasswordFile, "redis-password-file", "", "with --engine redis: a `file` with the password, which only you can read")
	flags.StringVar(&r.CA, "redis-tls-ca", "", "with --engine redis: use TLS, and verify the server with this PEM `file`")
	config.MarkPath(flags, "redis-password-file", "redis-tls-ca")
}

func memoryBudget(plan []logicalDrive) (total int64) {
	for _, l := range plan {
		total += l.cfg.MemoryBudget()
	}
	return total
}

func describeEngine(d *drive.Drive) string {
	if risk := d.Risk(); risk != "" {
		return fmt.Sprintf("on %s (volatile: %s)", d.Traits().Name, risk)
	}
	return fmt.Sprintf("on %s (durable)", d.Traits().Name)
}
