package server

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
)

// A rebuilt group's log parts ways with the old group's, and Raft cannot tell the two
// apart: two servers that were given up for lost could come back, win an election and
// overwrite the survivor. So each rebuild starts a higher lineage. No Raft traffic
// passes between lineages, and a server that meets a higher one stops.

// lineageKey holds the lineage of the log, beside Raft's own keys. It starts at 0.
var lineageKey = []byte("kinetickv.lineage")

func (s *storage) readLineage() (uint64, error) {
	lineage, err := s.log.GetUint64(lineageKey)
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		return 0, nil
	}
	return lineage, err
}

// meetLineage stops a server whose group has been rebuilt without it.
func (s *Server) meetLineage(own, theirs uint64) error {
	if theirs > own && s.ctx.Err() == nil {
		s.fail(fmt.Errorf("region %s was rebuilt or restored without this server, so its log is obsolete; empty %s and start it again", s.region.Name, s.cfg.Dir))
	}
	if theirs != own {
		return errors.New("one of the two servers was left out when the region was rebuilt")
	}
	return nil
}

// lineageStream is the port, with both ends of a connection first trading lineages.
type lineageStream struct {
	raft.StreamLayer
	server *Server
	own    uint64
}

func (l lineageStream) trade(conn net.Conn, timeout time.Duration) error {
	number := binary.BigEndian.AppendUint64(nil, l.own)
	err := conn.SetDeadline(time.Now().Add(timeout))
	if err == nil {
		_, err = conn.Write(number)
	}
	if err == nil {
		_, err = io.ReadFull(conn, number)
	}
	if err != nil {
		return err
	}
	return errors.Join(l.server.meetLineage(l.own, binary.BigEndian.Uint64(number)), conn.SetDeadline(time.Time{}))
}

func (l lineageStream) Dial(addr raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	conn, err := l.StreamLayer.Dial(addr, timeout)
	if err != nil {
		return nil, err
	}
	if err := l.trade(conn, timeout); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// Accept leaves the trade to the first read, so that a slow peer holds up no other.
func (l lineageStream) Accept() (net.Conn, error) {
	conn, err := l.StreamLayer.Accept()
	if err != nil {
		return nil, err
	}
	return tradingConn{conn, sync.OnceValue(func() error { return l.trade(conn, transportTimeout) })}, nil
}

type tradingConn struct {
	net.Conn
	trade func() error
}

func (c tradingConn) Read(b []byte) (int, error) {
	if err := c.trade(); err != nil {
		return 0, err
	}
	return c.Conn.Read(b)
}
