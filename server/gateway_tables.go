package server

import (
	"context"
	"math"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

// This file is the port's methods for tables. Each change writes the catalogue, which
// the client permits only to a caller that may write every table.

const maxTTLMS = uint64(math.MaxInt64 / time.Millisecond)

func ttlOf(ms uint64) (time.Duration, error) {
	if ms > maxTTLMS {
		return 0, rpc.Errorf(rpc.CodeInvalid, "ttl_ms is %d, and the limit is %d; 0 is for ever", ms, maxTTLMS)
	}
	return time.Duration(ms) * time.Millisecond, nil
}

// wireDuration rounds up, since 0 stands for never.
func wireDuration(d time.Duration) uint64 {
	const ms = uint64(time.Millisecond)
	return (uint64(d) + ms - 1) / ms
}

func wireTime(t time.Time) uint64 {
	if t.IsZero() {
		return 0
	}
	return wireDuration(time.Duration(t.UnixNano()))
}

func wireTable(info client.TableInfo) api.TableInfo {
	return api.TableInfo{
		Name: info.Name, ID: info.ID, Hashed: info.Hashed,
		Mode: string(info.Mode), NextMode: string(info.NextMode), TTLMS: wireDuration(info.TTL), Dropping: info.Dropping,
	}
}

func createTable(ctx context.Context, c *client.Client, args api.TableCreateArgs) (api.TableInfo, error) {
	ttl, err := ttlOf(args.TTLMS)
	if err != nil {
		return api.TableInfo{}, err
	}
	info, err := c.CreateTable(ctx, args.Name, client.TableOptions{Hashed: args.Hashed, Mode: client.Mode(args.Mode), TTL: ttl})
	return wireTable(info), err
}

func alterTable(ctx context.Context, c *client.Client, args api.TableAlterArgs) (api.TableInfo, error) {
	change := client.TableChange{Mode: (*client.Mode)(args.Mode)}
	if args.Mode != nil && *args.Mode == "" { // which the client would take for quorum
		return api.TableInfo{}, rpc.Errorf(rpc.CodeInvalid, "mode is empty; leave it out to keep the table's")
	}
	if args.TTLMS != nil {
		ttl, err := ttlOf(*args.TTLMS)
		if err != nil {
			return api.TableInfo{}, err
		}
		change.TTL = &ttl
	}
	info, err := c.AlterTable(ctx, args.Name, change)
	return wireTable(info), err
}

func listTables(ctx context.Context, c *client.Client, _ api.DataArgs) (result api.TableListResult, err error) {
	tables, err := c.Tables(ctx)
	for _, info := range tables {
		result.Tables = append(result.Tables, wireTable(info))
	}
	return result, err
}
