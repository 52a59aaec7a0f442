package gossip

import (
	"encoding/json"
	"net/netip"

	"github.com/hashicorp/memberlist"

	"github.com/kinetickv/kinetickv/rangetable"
)

// Claims can outgrow a packet, so they travel over TCP, one to a message.
// The claimant sends a new one to every living member. Whoever misses it pulls:
// a node sends its digest when it joins, and whenever the answer to a probe
// shows another fingerprint, and is sent the claims that it lacks.

// maxMessage leaves room for base64 and punctuation around the largest claim.
const maxMessage = 2 * maxClaimBytes

// message is JSON, so that later versions can add to it.
type message struct {
	Digest *digest    `json:"digest,omitempty"`
	Claim  *wireClaim `json:"claim,omitempty"`
}

// digest lists the claims that the node at From holds.
type digest struct {
	From     netip.AddrPort    `json:"from"`
	Versions map[string]uint64 `json:"versions"`
}

// wireClaim holds bounds as bytes, since JSON would mangle binary strings.
type wireClaim struct {
	Region  string      `json:"region"`
	Version uint64      `json:"version"`
	Spans   [][2][]byte `json:"spans"`
}

func (c claim) wire(region string) *wireClaim {
	w := &wireClaim{region, c.version, make([][2][]byte, len(c.spans))}
	for i, s := range c.spans {
		w.Spans[i] = [2][]byte{[]byte(s.Start), []byte(s.End)}
	}
	return w
}

func (w *wireClaim) claim() claim {
	spans := make([]rangetable.Span, len(w.Spans))
	for i, s := range w.Spans {
		spans[i] = rangetable.Span{Start: rangetable.Key(s[0]), End: rangetable.Key(s[1])}
	}
	spans, _ = normalize(spans)
	return claim{w.Version, spans}
}

func (m message) encode() []byte {
	data, _ := json.Marshal(m) // cannot fail: strings, integers and bytes
	return data
}

func (n *Node) digest() message {
	return message{Digest: &digest{n.addr, n.claims.versions()}}
}

func (n *Node) send(addr string, m message) {
	to, err := netip.ParseAddrPort(addr)
	if err == nil {
		err = n.list.SendReliable(&memberlist.Node{Addr: to.Addr().AsSlice(), Port: to.Port()}, m.encode())
	}
	if err != nil {
		n.log.Debug("gossip message not delivered", "peer", addr, "error", err)
	}
}

// receive keeps no reference to data, and does not block.
func (n *Node) receive(data []byte) {
	var m message
	if len(data) > maxMessage || json.Unmarshal(data, &m) != nil {
		n.log.warnRarely("ignored a malformed or oversized gossip message", "bytes", len(data))
		return
	}
	if c := m.Claim; c != nil && c.Region != "" && len(c.Region) <= maxName && n.claims.wants(c.Region, c.Version) {
		n.claims.put(c.Region, c.claim())
	}
	if m.Digest == nil || !m.Digest.From.IsValid() {
		return
	}
	for region, ours := range n.claims.versions() {
		if theirs, held := m.Digest.Versions[region]; !held || theirs < ours {
			n.tasks.add(task{kind: taskSendClaim, addr: m.Digest.From.String(), region: region})
		}
	}
}
