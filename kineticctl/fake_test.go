package kineticctl_test

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/kinetickv/kinetickv/internal/kinetic"
	"github.com/kinetickv/kinetickv/internal/kinetic/kinetictest"
)

type (
	session = kinetictest.Session
	request = kinetictest.Request
)

// fake is a drive in memory with the habits of Seagate's simulator, or of its
// firmware. It ignores permissions.
type fake struct {
	*kinetictest.Server
	firmware bool
	wwn      string
	limits   kinetic.Limits

	mu       sync.Mutex
	version  int64
	keys     map[int64][]byte // by identity
	erasePIN []byte
	records  map[string]stored
	batches  map[*session][]*request
	// unflushed holds the connections with WRITEBACK writes that could be lost.
	unflushed map[*session]bool
	// hook, unless nil, sees each request first, under mu, and may swallow it.
	hook func(*session, *request) (handled bool)
}

type stored struct {
	kinetic.KeyValue
	value []byte
}

var (
	fakes     sync.Map // by port, for pushes
	fakeCount atomic.Int64
)

func newFake(t *testing.T, firmware bool) *fake {
	f := &fake{
		firmware: firmware, wwn: fmt.Sprint("fake-", fakeCount.Add(1)),
		keys:    map[int64][]byte{1: []byte(kinetic.FactoryKey)},
		records: map[string]stored{}, batches: map[*session][]*request{}, unflushed: map[*session]bool{},
		limits: kinetic.Limits{
			MaxKeySize: 4096, MaxValueSize: 1 << 20, MaxVersionSize: 2048, MaxTagSize: kinetic.NoLimit,
			MaxOutstandingReads: kinetic.NoLimit, MaxOutstandingWrites: kinetic.NoLimit,
			MaxMessageSize: kinetic.NoLimit, MaxKeyRangeCount: 200, MaxOperationsPerBatch: 15,
		},
	}
	if firmware {
		f.limits = kinetic.Limits{
			MaxKeySize: 1024, MaxValueSize: 1 << 20, MaxVersionSize: 2048, MaxTagSize: 128,
			MaxOutstandingReads: 30, MaxOutstandingWrites: 20, MaxMessageSize: 1 << 20,
			MaxKeyRangeCount: 800, MaxPinSize: 32, MaxDeletesPerBatch: 24000,
		}
	}
	serve := func(secure *tls.Config, tlsPort int) *kinetictest.Server {
		return kinetictest.Serve(t, kinetictest.Script{
			TLS: secure,
			Greet: func(c *kinetic.Command) {
				f.locked(func() { *c.Body.GetLog.Limits = f.limits })
				c.Body.GetLog.Configuration = &kinetic.Configuration{Vendor: "Seagate", WorldWideName: []byte(f.wwn), TLSPort: int32(tlsPort)}
			},
			Handle: func(s *session, r *request) { f.handle(s, r, secure != nil) },
		})
	}
	f.Server = serve(nil, serve(selfSigned(t), 0).Port)
	fakes.Store(f.Port, f)
	t.Cleanup(func() { fakes.Delete(f.Port) })
	return f
}

func selfSigned(t *testing.T) *tls.Config {
	public, private, _ := ed25519.GenerateKey(nil)
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, public, private)
	if err != nil {
		t.Fatal(err)
	}
	return &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}, MaxVersion: tls.VersionTLS12}
}

func (f *fake) locked(do func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	do()
}

func (f *fake) setHook(hook func(*session, *request) bool) { f.locked(func() { f.hook = hook }) }

func (f *fake) handle(s *session, r *request, secure bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.hook != nil && f.hook(s, r) {
		return
	}
	key, known := f.keys[r.Frame.Identity]
	out := kinetic.Reply{Command: r.Reply(kinetic.StatusSuccess)}
	var code kinetic.StatusCode
	switch signed := known && kinetic.NewSigner(r.Frame.Identity, key).Verify(&r.Frame); {
	case !signed && f.firmware:
		s.Fatal(kinetic.StatusHMACFailure)
		return
	case !known:
		s.Send(kinetic.Frame{Auth: kinetic.AuthHMAC})
		return
	case !signed:
		code = kinetic.StatusHMACFailure
	case r.Header.ClusterVersion.V != f.version:
		code, out.Header.ClusterVersion = kinetic.StatusVersionFailure, kinetic.Some(f.version)
	case r.Header.BatchID.Set && r.Body.KeyValue != nil:
		f.batches[s] = append(f.batches[s], r)
		return
	case r.Header.Type == kinetic.TypeSecurity && !secure:
		code = kinetic.StatusInvalidRequest
	default:
		code = f.execute(s, r, &out)
	}
	if changed, ok := f.keys[r.Frame.Identity]; ok && f.firmware {
		key = changed // which key signs the reply to SECURITY is unspecified, so try both
	}
	out.Status.Code.V = code
	s.Send(kinetic.NewSigner(r.Frame.Identity, key).Sign(&out.Command, out.Value))
}

func (f *fake) execute(s *session, r *request, out *kinetic.Reply) kinetic.StatusCode {
	switch r.Header.Type {
	case kinetic.TypeNoop, kinetic.TypeStartBatch:
	case kinetic.TypeFlush:
		delete(f.unflushed, s)
	case kinetic.TypePut, kinetic.TypeDelete:
		if r.Body.KeyValue.Sync == kinetic.SyncWriteBack {
			f.unflushed[s] = true
		}
		return f.write(r, f.records)
	case kinetic.TypeGet, kinetic.TypeGetVersion, kinetic.TypeGetNext, kinetic.TypeGetPrevious:
		return f.read(r, out)
	case kinetic.TypeGetKeyRange, kinetic.TypeMediaScan:
		return f.list(r, out)
	case kinetic.TypeSetup:
		if f.firmware && r.Body.Setup.Op != kinetic.SetupClusterVersion {
			return kinetic.StatusInvalidRequest
		}
		f.version = r.Body.Setup.NewClusterVersion.V
	case kinetic.TypeSecurity:
		return f.secure(r.Body.Security)
	case kinetic.TypePush:
		return f.push(r.Body.P2P, out)
	case kinetic.TypeEndBatch:
		return f.commit(s, out)
	default:
		if f.firmware {
			return kinetic.StatusInvalidRequest
		}
		out.Header.Type = 0
	}
	return kinetic.StatusSuccess
}

// write checks a PUT or DELETE against the drive, and applies it to records.
func (f *fake) write(r *request, records map[string]stored) kinetic.StatusCode {
	kv, put := r.Body.KeyValue, r.Header.Type == kinetic.TypePut
	old, exists := f.records[string(kv.Key)]
	switch {
	case kv.Sync == 0 || f.firmware && put && kv.Tag == nil:
		return kinetic.StatusInvalidRequest
	case !kv.Force && !put && !exists:
		return kinetic.StatusNotFound
	case !kv.Force && !bytes.Equal(kv.DBVersion, old.DBVersion):
		return kinetic.StatusVersionMismatch
	case put:
		records[string(kv.Key)] = stored{kinetic.KeyValue{Key: kv.Key, DBVersion: kv.NewVersion, Tag: kv.Tag, Algorithm: kv.Algorithm}, r.Frame.Value}
	default:
		delete(records, string(kv.Key))
	}
	return kinetic.StatusSuccess
}

func (f *fake) read(r *request, out *kinetic.Reply) kinetic.StatusCode {
	key := string(r.Body.KeyValue.Key)
	if t := r.Header.Type; t == kinetic.TypeGetNext || t == kinetic.TypeGetPrevious {
		keys := slices.Sorted(maps.Keys(f.records))
		i, found := slices.BinarySearch(keys, key)
		if t == kinetic.TypeGetPrevious {
			i--
		} else if found {
			i++
		}
		if i < 0 || i == len(keys) {
			return kinetic.StatusNotFound
		}
		key = keys[i]
	}
	record, ok := f.records[key]
	if !ok {
		return kinetic.StatusNotFound
	}
	if out.Body.KeyValue = &record.KeyValue; !r.Body.KeyValue.MetadataOnly && r.Header.Type != kinetic.TypeGetVersion {
		out.Value = record.value
	}
	return kinetic.StatusSuccess
}

func (f *fake) list(r *request, out *kinetic.Reply) kinetic.StatusCode {
	span := r.Body.Range
	start, end := string(span.StartKey), string(span.EndKey)
	switch {
	case !f.firmware && span.MaxReturned.V == 0:
		return kinetic.StatusInternalError
	case span.MaxReturned.V > int32(f.limits.MaxKeyRangeCount), max(len(start), len(end)) > int(f.limits.MaxKeySize),
		f.firmware && end != "" && start > end:
		return kinetic.StatusInvalidRequest
	}
	keys := slices.Sorted(maps.Keys(f.records))
	if span.Reverse {
		slices.Reverse(keys)
	}
	found, scan := &kinetic.Range{}, r.Header.Type == kinetic.TypeMediaScan
	for _, k := range keys {
		above := k > start || k == start && span.StartInclusive
		below := k < end || k == end && span.EndInclusive || end == "" && f.firmware
		if above && below && len(found.Keys) < int(span.MaxReturned.V) {
			if scan {
				found.EndKey = []byte(k)
			}
			if !scan || string(f.records[k].Tag) == badTag {
				found.Keys = append(found.Keys, []byte(k))
			}
		}
	}
	if scan && !f.firmware {
		found.EndKey = span.EndKey
	}
	if scan || len(found.Keys) > 0 {
		out.Body.Range = found
	}
	return kinetic.StatusSuccess
}

func (f *fake) secure(s *kinetic.Security) kinetic.StatusCode {
	if f.firmware && s.Op == 0 {
		return kinetic.StatusInvalidRequest
	}
	if s.NewErasePIN != nil {
		if !bytes.Equal(s.OldErasePIN, f.erasePIN) {
			return kinetic.StatusNotAuthorized
		}
		f.erasePIN = s.NewErasePIN
	} else if f.firmware {
		clear(f.keys) // the simulator merges
	}
	for _, acl := range s.ACLs {
		f.keys[acl.Identity] = acl.Key
	}
	return kinetic.StatusSuccess
}

func (f *fake) push(p *kinetic.P2POperation, out *kinetic.Reply) kinetic.StatusCode {
	found, ok := fakes.Load(int(p.Peer.Port))
	if !ok {
		return kinetic.StatusRemoteConnectionError
	}
	peer := found.(*fake)
	peer.mu.Lock()
	defer peer.mu.Unlock()
	overall, reply := kinetic.StatusSuccess, &kinetic.P2POperation{AllSucceeded: kinetic.Some(true)}
	for _, op := range p.Operations {
		record, have := f.records[string(op.Key)]
		_, clash := peer.records[string(op.Key)]
		code := kinetic.StatusSuccess
		switch {
		case !have:
			code = kinetic.StatusNotFound
		case peer.version != 0:
			code = kinetic.StatusVersionFailure
		case clash && (f.firmware || op.Version != nil):
			code = kinetic.StatusVersionMismatch
		default:
			peer.records[string(op.Key)] = record
		}
		if f.firmware {
			op = kinetic.Operation{}
			if have && code != kinetic.StatusSuccess {
				overall = kinetic.StatusNestedOperationErrors
			}
		}
		op.Status = kinetic.NewStatus(code, "some words about what became of this key")
		reply.Operations = append(reply.Operations, op)
	}
	out.Body.P2P = reply
	return overall
}

func (f *fake) commit(s *session, out *kinetic.Reply) kinetic.StatusCode {
	members, next := f.batches[s], maps.Clone(f.records)
	delete(f.batches, s)
	out.Body.Batch = &kinetic.Batch{}
	for _, m := range members {
		out.Body.Batch.Sequences = append(out.Body.Batch.Sequences, m.Header.Sequence.V)
		if code := f.write(m, next); code != kinetic.StatusSuccess {
			if out.Body.Batch.FailedSequence = m.Header.Sequence; f.firmware {
				return code
			}
			return kinetic.StatusInvalidBatch
		}
	}
	f.records = next
	return kinetic.StatusSuccess
}
