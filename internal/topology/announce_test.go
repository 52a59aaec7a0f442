package topology

import (
	"context"
	"log/slog"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/rpc"
)

func TestAnnounceRetriesUntilAccepted(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	s := rpc.NewServer(nil)
	defer s.Close()
	rpc.Handle(s, string(api.Hello), func(context.Context, api.Header) (api.HelloResult, error) {
		return api.HelloResult{Cluster: "c", Region: "a", Regions: []fsm.Region{{Name: "a"}}}, nil
	})
	slot := fsm.Slot{Name: "d", Addr: "127.0.0.1:1"}
	var calls atomic.Int32
	rpc.Handle(s, string(api.DriveAdd), func(_ context.Context, args api.DriveAddArgs) (api.DriveInfo, error) {
		if args.Slot != slot || !args.Rejoin || args.Region != "a" {
			t.Errorf("announced %+v", args)
		}
		if calls.Add(1) < 3 {
			return api.DriveInfo{}, rpc.Errorf(rpc.CodeUnavailable, "no leader")
		}
		return api.DriveInfo{Name: args.Name}, nil
	})
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			go s.ServeConn(conn)
		}
	}()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	Announce(ctx, api.Login{}, []string{l.Addr().String()}, "a", slot, slog.New(slog.DiscardHandler))
	if calls.Load() != 3 || ctx.Err() != nil {
		t.Errorf("it ended after %d calls, with %v", calls.Load(), ctx.Err())
	}
}
