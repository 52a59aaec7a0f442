package topology

import (
	"math"
	"net"
	"strconv"
)

const (
	// NoHTTP is the http of a member that is to have no such port.
	NoHTTP = "off"
	// httpStride keeps default HTTP ports clear of gossip and of a host's consecutive drives.
	httpStride = 1000
	// firstUserPort is the lowest that needs no privilege.
	firstUserPort = 1024
)

// httpPort is where a member's HTTP address is kept.
type httpPort struct {
	name, addr string
	http       *string
}

// httpPorts lists those of the servers and software drives. A nil cluster has none.
func (c *Cluster) httpPorts() (list []httpPort) {
	if c == nil {
		return nil
	}
	for _, site := range c.Regions {
		for i, s := range site.Servers {
			list = append(list, httpPort{s.Name, s.Addr, &site.Servers[i].HTTP})
		}
		for i, d := range site.Drives {
			if d.Software() {
				list = append(list, httpPort{d.Name, d.Addr, &site.Drives[i].HTTP})
			}
		}
	}
	return list
}

// assignHTTP fills in the addresses that the topology leaves open, none of which is
// taken. A member that has not moved keeps its own, as monitors are aimed at it.
func (c *Cluster) assignHTTP(old *Cluster, taken claims) {
	before := map[[2]string]string{}
	for _, p := range old.httpPorts() {
		before[[2]string{p.name, p.addr}] = *p.http
	}
	ports := c.httpPorts()
	for _, p := range ports {
		if was := before[[2]string{p.name, p.addr}]; *p.http == "" && taken.addr(p.name, was) == nil {
			*p.http = was
		}
	}
	// One stride at a time, so that a member that is pushed on takes nobody's usual port.
	for offset := httpStride; offset <= math.MaxUint16; offset += httpStride {
		for _, p := range ports {
			if *p.http == "" {
				p.try(offset, taken)
			}
		}
	}
}

// try takes the port that lies so far after the member's own, if it is free.
func (p httpPort) try(offset int, taken claims) {
	host, port, _ := net.SplitHostPort(p.addr)
	n, _ := strconv.Atoi(port)
	n = (n + offset) % (math.MaxUint16 + 1)
	if addr := net.JoinHostPort(host, strconv.Itoa(n)); n >= firstUserPort && taken.addr(p.name, addr) == nil {
		*p.http = addr
	}
}

func (c claims) http(who, addr string) error {
	if addr == "" || addr == NoHTTP {
		return nil
	}
	return c.addr("the HTTP port of "+who, addr)
}
