package server

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

const (
	maxDataTimeout = 10 * time.Minute
	// maxAlterTimeout is as long as an alter without a timeout waits for catch-ups.
	maxAlterTimeout = time.Hour
	// A page of a scan ends at maxScanItems, or after the item that takes it past
	// maxScanBytes, which leaves room in a frame for a largest one.
	maxScanItems = 1000
	maxScanBytes = 2 << 20
	itemOverhead = 128
)

// gateway is the client with which a server runs the data methods for callers.
type gateway struct {
	client atomic.Pointer[client.Client]
	drives *fleet.Fleet // for raise
}

func (s *Server) dataClient(ctx context.Context) (c *client.Client, err error) {
	if c = s.data.client.Load(); c != nil {
		return c, nil
	}
	// The address that it advertises may be one that only others can reach.
	own := []string{s.port.listener.Addr().String(), s.cfg.Advertise}
	if c, err = client.Open(ctx, client.Config{Servers: own, Cluster: s.cfg.Cluster.ID, CA: s.cfg.TLSCA, Token: s.login().Token}); err != nil {
		return nil, err
	}
	if !s.data.client.CompareAndSwap(nil, c) {
		err = c.Close() // another call was quicker
	}
	return s.data.client.Load(), err
}

// close is called once no call is running.
func (g *gateway) close() {
	g.drives.Close()
	if c := g.client.Load(); c != nil {
		_ = c.Close() // it never fails
	}
}

func (s *Server) registerData() {
	data(s, api.Get, get)
	data(s, api.GetNext, neighbour((*client.Table).GetNext))
	data(s, api.GetPrevious, neighbour((*client.Table).GetPrevious))
	data(s, api.Put, put)
	data(s, api.Delete, del)
	data(s, api.Scan, scan)
	data(s, api.TableCreate, createTable)
	data(s, api.TableList, listTables)
	data(s, api.TableAlter, alterTable)
	data(s, api.TableDrop, func(ctx context.Context, c *client.Client, args api.TableDropArgs) (api.Empty, error) {
		return api.Empty{}, c.DropTable(ctx, args.Name)
	})
	s.registerRaise()
}

// data registers a method that runs with its caller's rights.
func data[A interface{ Timeout() time.Duration }, R any](s *Server, method api.Method[A, R], run func(context.Context, *client.Client, A) (R, error)) {
	longest := maxDataTimeout
	if string(method) == string(api.TableAlter) {
		longest = maxAlterTimeout
	}
	rpc.Handle(s.rpc, string(method), func(ctx context.Context, args A) (result R, err error) {
		credential, err := s.rights(ctx)
		if err != nil {
			return result, err
		}
		if credential.ID != serverIdentity {
			ctx = api.OnBehalfOf(ctx, &credential)
		}
		if timeout := args.Timeout(); timeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, min(timeout, longest))
			defer cancel()
		}
		c, err := s.dataClient(ctx)
		if err == nil {
			result, err = run(ctx, c, args)
		}
		return result, dataError(err)
	})
}

var dataCodes = map[error]rpc.Code{
	client.ErrNotFound: rpc.CodeNotFound, client.ErrConflict: rpc.CodeConflict, client.ErrOutcomeUnknown: rpc.CodeOutcomeUnknown,
	client.ErrInvalid: rpc.CodeInvalid, client.ErrDenied: rpc.CodeDenied, client.ErrNoTable: rpc.CodeNoTable,
	client.ErrNoSpace: rpc.CodeNoSpace, client.ErrCorrupt: rpc.CodeCorrupt,
	client.ErrUnavailable: rpc.CodeUnavailable, client.ErrClosed: rpc.CodeUnavailable,
}

func dataError(err error) error {
	for class, code := range dataCodes {
		if errors.Is(err, class) {
			return rpc.Errorf(code, "%v", err)
		}
	}
	return err
}

func table(c *client.Client, name string) *client.Table {
	return c.Table(cmp.Or(name, client.DefaultTable))
}

func get(ctx context.Context, c *client.Client, args api.GetArgs) (api.GetResult, error) {
	item, err := table(c, args.Table).Get(ctx, args.Key, client.Consistency(args.Consistency))
	return api.GetResult{Value: item.Value, Version: string(item.Version), ExpiresMS: wireTime(item.Expires)}, err
}

func neighbour(find func(*client.Table, context.Context, []byte, ...client.ReadOption) (client.Item, error)) func(context.Context, *client.Client, api.GetArgs) (api.Item, error) {
	return func(ctx context.Context, c *client.Client, args api.GetArgs) (api.Item, error) {
		item, err := find(table(c, args.Table), ctx, args.Key, client.Consistency(args.Consistency))
		return wireItem(item), err
	}
}

func wireItem(item client.Item) api.Item {
	return api.Item{Key: item.Key, Value: item.Value, Version: string(item.Version), ExpiresMS: wireTime(item.Expires)}
}

func writeOptions(args api.DeleteArgs) (options []client.WriteOption) {
	if args.IfVersion != nil {
		options = append(options, client.IfVersion(client.Version(*args.IfVersion)))
	}
	if args.WaitAll {
		options = append(options, client.WaitAll())
	}
	return options
}

func put(ctx context.Context, c *client.Client, args api.PutArgs) (api.PutResult, error) {
	if args.Value == nil {
		return api.PutResult{}, rpc.Errorf(rpc.CodeInvalid, "put needs a value; an empty one is a bin or str of no bytes")
	}
	options := writeOptions(args.DeleteArgs)
	if args.IfAbsent {
		options = append(options, client.IfAbsent())
	}
	if args.TTLMS != nil {
		ttl, err := ttlOf(*args.TTLMS)
		if err != nil {
			return api.PutResult{}, err
		}
		options = append(options, client.TTL(ttl))
	}
	version, err := table(c, args.Table).Put(ctx, args.Key, *args.Value, options...)
	return api.PutResult{Version: string(version)}, err
}

func del(ctx context.Context, c *client.Client, args api.DeleteArgs) (api.Empty, error) {
	return api.Empty{}, table(c, args.Table).Delete(ctx, args.Key, writeOptions(args)...)
}

func scan(ctx context.Context, c *client.Client, args api.ScanArgs) (api.ScanResult, error) {
	limit := int(min(cmp.Or(args.Limit, maxScanItems), maxScanItems))
	// One more than the page is read, to tell whether there is more.
	items := table(c, args.Table).Scan(ctx, client.ScanOptions{
		Prefix: args.Prefix, Start: args.Start, End: args.End, After: args.After, Reverse: args.Reverse,
		Limit: limit + 1, KeysOnly: args.KeysOnly, Consistency: client.Consistency(args.Consistency),
	})
	page, size := api.ScanResult{Items: []api.Item{}}, 0
	for item, err := range items {
		if err != nil {
			return api.ScanResult{}, err
		}
		if page.More = len(page.Items) == limit || size >= maxScanBytes; page.More {
			break
		}
		page.Items, size = append(page.Items, wireItem(item)), size+len(item.Key)+len(item.Value)+itemOverhead
	}
	return page, nil
}
