package client

import (
	"context"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

// permit refuses what the credential does not allow. For a user's client that only
// saves asking the drives, which enforce the same. For a server's it is the guard.
func (c *Client) permit(ctx context.Context, table replica.TableID, write bool) error {
	for _, credential := range [...]*fsm.Credential{c.credential, api.Behalf(ctx)} {
		if credential != nil && !credential.MayUse(uint32(table), write) {
			return fmt.Errorf("%w: %s", ErrDenied, credential.Refusal(write))
		}
	}
	return nil
}

// raiseFor is the replica.Store.Delegate of a table that this client may only read.
func (c *Client) raiseFor(ctx context.Context, row *rangetable.Row, table replica.TableID, key rangetable.Key) (replica.Record, error) {
	var failures []error
	asked := map[string]bool{}
	for _, region := range holders(row, c.atlas.home) {
		if asked[region] || !row.Involves(region) || ctx.Err() != nil {
			continue
		}
		asked[region] = true
		ask, cancel := context.WithTimeout(ctx, lookupTimeout)
		record, err := api.Ask(ask, c.caller, region, api.Raise, api.RaiseArgs{Table: uint32(table), Key: key})
		if cancel(); err == nil {
			return replica.Record{Version: record.Version, Value: record.Value}, nil
		}
		failures = append(failures, err)
	}
	return replica.Record{}, errors.Join(append(failures, ctx.Err())...)
}

// revoked returns the servers' refusal of this client, once drives have refused it.
// A drive's alone proves nothing: it may have been wiped.
func (c *Client) revoked(ctx context.Context, failure *replica.QuorumError) error {
	if c.credential == nil || !failure.Has(kineticctl.ErrDenied) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, helloTimeout)
	defer cancel()
	if _, err := api.Ask(ctx, c.caller, c.atlas.home, api.Hello, api.Header{}); rpc.CodeOf(err) == rpc.CodeDenied {
		return err
	}
	return nil
}
