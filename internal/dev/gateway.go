package dev

// gatewayPorts are those of a cluster's S3 gateway.
type gatewayPorts struct {
	Port int `yaml:"port"`
	HTTP int `yaml:"http"`
}

// placeGateway takes back the gateway's ports, or finds some if it is wanted for the first
// time. They have a block of their own, as the seats' blocks are filled in order.
func (l *layout) placeGateway(p ports, wanted bool) (err error) {
	if l.Gateway != nil {
		return patiently(func() error {
			return layout{Seats: []seat{{Name: "the S3 gateway", Port: l.Gateway.Port, HTTP: l.Gateway.HTTP}}}.reclaim(p)
		})
	}
	if !wanted {
		return nil
	}
	l.Gateway = new(gatewayPorts)
	if l.Gateway.Port, err = p.after(0); err == nil {
		l.Gateway.HTTP, err = p.after(l.Gateway.Port)
	}
	return err
}

// GatewayAddrs returns where the cluster's S3 gateway is to listen, for S3 and for its
// metrics, or nothing if it has none. The caller runs it: the object library's own
// tests start clusters, so this package cannot import it.
func (c *Cluster) GatewayAddrs() (s3, http string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if g := c.layout.Gateway; g != nil {
		return loopback(g.Port), loopback(g.HTTP)
	}
	return "", ""
}
