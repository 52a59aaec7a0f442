package leader

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash/crc32"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

// A label is a format number, a length, msgpack, an HMAC-SHA256 of those, and zeros.
const (
	labelKey    = "\x00label" // in no table
	labelFormat = 1
	labelHead   = 1 + 4
	// labelBlock is what its size is a multiple of. A full drive refuses only a record
	// that grows, so it can still be labelled.
	labelBlock = 2 << 10
)

// labelMAC ties a label to its cluster and its drive, and keeps clients from forging one.
func labelMAC(secret fleet.Secret, wwn string, signed []byte) []byte {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte("kinetickv/1/label/" + wwn + "\x00"))
	mac.Write(signed)
	return mac.Sum(nil)
}

func encodeLabel(secret fleet.Secret, label fsm.Label) ([]byte, error) {
	body, err := rpc.Marshal(&label)
	value := append(binary.BigEndian.AppendUint32([]byte{labelFormat}, uint32(len(body))), body...)
	value = append(value, labelMAC(secret, label.Drive.WWN, value)...)
	return append(value, make([]byte, labelBlock-len(value)%labelBlock)...), err
}

// decodeLabel returns nil for a label that cannot be believed.
func decodeLabel(secret fleet.Secret, wwn string, value []byte) *fsm.Label {
	if len(value) < labelHead || value[0] != labelFormat {
		return nil
	}
	end := labelHead + int64(binary.BigEndian.Uint32(value[1:]))
	if end+sha256.Size > int64(len(value)) || !hmac.Equal(value[end:end+sha256.Size], labelMAC(secret, wwn, value[:end])) {
		return nil
	}
	label := new(fsm.Label)
	if rpc.Unmarshal(value[labelHead:end], label) != nil {
		return nil
	}
	return label
}

// Label implements jobs.World.
func (l *Leader) Label(ctx context.Context, ref *rangetable.Drive, at rangetable.Epoch, label fsm.Label) error {
	err := l.writeLabel(ctx, ref, at, label)
	if errors.Is(err, kineticctl.ErrNoSpace) {
		err = l.writeLabel(ctx, ref, at, label.Brief())
	}
	if errors.Is(err, kineticctl.ErrNoSpace) {
		l.cfg.Log.Warn("drive has no room for its label, so a restore could not use it until its next fence", "drive", ref.Name)
		return nil // the fence must go on, or a full range could never split
	}
	return err
}

func (l *Leader) writeLabel(ctx context.Context, ref *rangetable.Drive, at rangetable.Epoch, label fsm.Label) error {
	value, err := encodeLabel(l.cfg.Access.Secret, label)
	if err != nil {
		return err
	}
	drive := l.Open(ref).Raw
	info, err := drive.Info(ctx)
	if err != nil {
		return err
	}
	record := kineticctl.Record{
		Key: []byte(labelKey), Value: value, Version: binary.BigEndian.AppendUint64(nil, uint64(label.Drive.Epoch)),
		Tag: binary.BigEndian.AppendUint32(nil, crc32.Checksum(value, crc32.MakeTable(crc32.Castagnoli))), Algorithm: kineticctl.CRC32C,
	}
	keepHigher := info.Extensions.KeepHigher // so that a deposed leader cannot put an older one back
	_, err = drive.Do(ctx, kineticctl.Request{Op: kineticctl.OpPut, ClusterVersion: int64(at), Record: record, KeepHigher: keepHigher, Force: !keepHigher})
	return err
}

// sight reads, and changes nothing on, whatever drive is at an address.
func (l *Leader) sight(ctx context.Context, addr string) (fsm.Sighting, error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	info, err := l.greet(ctx, addr)
	if err != nil {
		return fsm.Sighting{}, err
	}
	drive := kineticctl.New(l.cfg.Access.Admin(addr, info.WWN))
	defer drive.Close() //nolint:errcheck // nothing was written
	// Every request carries the epoch, so all that follows is true of that one.
	at := info.ClusterVersion
	capacity, err := drive.Capacity(ctx, at)
	if err != nil {
		return fsm.Sighting{}, err
	}
	v := fsm.Sighting{Addr: addr, WWN: info.WWN, Epoch: rangetable.Epoch(at), Capacity: capacity.Total}
	found, err := drive.Do(ctx, kineticctl.Request{Op: kineticctl.OpGet, ClusterVersion: at, Record: kineticctl.Record{Key: []byte(labelKey)}})
	if errors.Is(err, kineticctl.ErrNotFound) {
		found, err = drive.Do(ctx, kineticctl.Request{Op: kineticctl.OpList, ClusterVersion: at, Range: kineticctl.Range{Limit: 1}})
		v.Empty = len(found.Entries) == 0
	} else if err == nil {
		v.Label = decodeLabel(l.cfg.Access.Secret, info.WWN, found.Record.Value)
	}
	return v, err
}
