package client

import (
	"context"
	"net"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/wan"
)

type dialer = func(ctx context.Context, addr string) (net.Conn, error)

// slowDown is for `kkv dev --latency`. It replaces the atlas's caller by one whose
// connections are delayed, and returns that and a like dialer for drives.
func (a *atlas) slowDown(login api.Login, hello api.HelloResult) (*api.Caller, dialer) {
	a.latency.Store(&hello.Latency)
	home, _ := a.find(a.home)
	login.Connect = func(ctx context.Context, addr string) (net.Conn, error) {
		return a.latency.Load().Dial(ctx, wan.Place{Latitude: home.Latitude, Longitude: home.Longitude}, addr)
	}
	a.caller.Close()
	a.caller = login.NewCaller(hello.Cluster)
	a.caller.Learn(hello.Regions...)
	return a.caller, func(ctx context.Context, addr string) (net.Conn, error) {
		if _, known := a.latency.Load().Find(addr); !known {
			a.refresh(ctx) // the drive is new
		}
		return login.Connect(ctx, addr)
	}
}
