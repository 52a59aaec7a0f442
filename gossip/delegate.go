package gossip

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"time"

	"github.com/hashicorp/memberlist"
)

// metadata is what a member publishes beside its name. It never changes while
// the member runs.
type metadata struct {
	Cluster   string  `json:"cluster"`
	Region    string  `json:"region"`
	Latitude  float64 `json:"lat"`
	Longitude float64 `json:"lon"`
	Addr      string  `json:"addr"`
}

// encodeMeta checks the size, since memberlist panics on too much.
func encodeMeta(cluster string, m Member) ([]byte, error) {
	data, err := json.Marshal(metadata{cluster, m.Region, m.Latitude, m.Longitude, m.Addr})
	if len(data) > memberlist.MetaMaxSize {
		return nil, fmt.Errorf("the cluster id, region and address take %d bytes, and the limit is %d", len(data), memberlist.MetaMaxSize)
	}
	return data, err
}

// member copies a node out of memberlist, or says why it is not one of ours.
func (n *Node) member(node *memberlist.Node) (Member, error) {
	var m metadata
	if err := json.Unmarshal(node.Meta, &m); err != nil {
		return Member{}, fmt.Errorf("unreadable metadata: %w", err)
	}
	if m.Cluster != n.cluster {
		return Member{}, fmt.Errorf("it belongs to cluster %q, and this is %q", m.Cluster, n.cluster)
	}
	return Member{Name: node.Name, Region: m.Region, Latitude: m.Latitude, Longitude: m.Longitude, Addr: m.Addr}, nil
}

// delegate takes memberlist's callbacks, which keeps them off Node's API.
type delegate struct{ node *Node }

func (d delegate) NodeMeta(int) []byte                  { return d.node.meta }
func (d delegate) GetBroadcasts(int, int) [][]byte      { return nil }
func (d delegate) NotifyMsg(data []byte)                { d.node.receive(data) }
func (d delegate) LocalState(bool) []byte               { return d.node.digest().encode() }
func (d delegate) MergeRemoteState(data []byte, _ bool) { d.node.receive(data) }

// NotifyAlive vets every member, however the news of it came.
func (d delegate) NotifyAlive(peer *memberlist.Node) error {
	_, err := d.node.member(peer)
	if err == nil && !d.node.roster.hasRoom(peer.Name) {
		err = fmt.Errorf("the cluster has its limit of %d members", maxMembers)
	}
	return d.refuse(peer, err)
}

// NotifyMerge refuses a whole join that would bring in a stranger.
func (d delegate) NotifyMerge(peers []*memberlist.Node) error {
	for _, peer := range peers {
		if _, err := d.node.member(peer); err != nil {
			return d.refuse(peer, err)
		}
	}
	return nil
}

func (d delegate) refuse(peer *memberlist.Node, cause error) error {
	if cause != nil {
		d.node.log.warnRarely("refused a gossip member", "name", peer.Name, "peer", peer.Address(), "cause", cause)
	}
	return cause
}

func (d delegate) NotifyJoin(peer *memberlist.Node)   { d.record(peer, true) }
func (d delegate) NotifyUpdate(peer *memberlist.Node) { d.record(peer, true) }

func (d delegate) NotifyLeave(peer *memberlist.Node) {
	d.record(peer, false)
	select {
	case d.node.lost <- struct{}{}:
	default:
	}
}

func (d delegate) record(peer *memberlist.Node, alive bool) {
	m, err := d.node.member(peer)
	if err != nil {
		return // NotifyAlive admits no such member
	}
	m.Alive = alive
	d.node.roster.set(m, peer.Address())
	d.node.log.Debug("gossip member changed", "name", m.Name, "region", m.Region, "alive", alive)
}

// NotifyConflict hears of a living name at a second address. Most often the
// member has moved, and memberlist takes the new address only once the old one
// is declared dead. Remembering it gets it joined right then.
func (d delegate) NotifyConflict(existing, other *memberlist.Node) {
	d.node.roster.remember(other.Address())
	d.node.log.warnRarely("one gossip name is at two addresses; the second is accepted when the first is dead",
		"name", other.Name, "first", existing.Address(), "second", other.Address())
}

// ackSize covers a fingerprint of the claims and a count of living members.
const ackSize = 8 + 4

// AckPayload rides on the answer to every probe.
func (d delegate) AckPayload() []byte {
	ack := binary.BigEndian.AppendUint64(make([]byte, 0, ackSize), d.node.claims.fingerprint())
	return binary.BigEndian.AppendUint32(ack, uint32(d.node.roster.livingCount()))
}

// NotifyPingComplete mends what the answer shows to differ. A peer that knows
// fewer members may have restarted too quickly to be missed, and without seeds.
func (d delegate) NotifyPingComplete(peer *memberlist.Node, _ time.Duration, ack []byte) {
	switch {
	case len(ack) < ackSize:
	case int(binary.BigEndian.Uint32(ack[8:])) < d.node.roster.livingCount():
		d.node.tasks.add(task{kind: taskJoin, addr: peer.Address()}) // a join swaps digests too
	case binary.BigEndian.Uint64(ack) != d.node.claims.fingerprint():
		d.node.tasks.add(task{kind: taskSendDigest, addr: peer.Address()})
	}
}
