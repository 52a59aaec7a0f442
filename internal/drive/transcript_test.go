package drive

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// The ports that the recorded pushes name.
const (
	recordedPeerPort = 9224
	recordedDeadPort = 9299
)

// recordedKeys are the keys that may have signed a recorded request.
var recordedKeys = []string{kinetic.FactoryKey, "secret-2", "wrongkey"}

// TestTranscripts replays conversations recorded with Seagate's simulator, from
// the folder in KKV_TEST_TRANSCRIPTS. Every reply must equal the recorded one,
// as amended by the quirks table.
func TestTranscripts(t *testing.T) {
	dir := os.Getenv("KKV_TEST_TRANSCRIPTS")
	if dir == "" {
		t.Skip("KKV_TEST_TRANSCRIPTS is not set")
	}
	files, err := filepath.Glob(filepath.Join(dir, "*.jsonl"))
	must(t, err)
	unused := map[string]bool{}
	for where := range quirks {
		unused[where] = true
	}
	for _, file := range files {
		name := strings.TrimSuffix(filepath.Base(file), ".jsonl")
		lines := readTranscript(t, file)
		for i := range lines {
			delete(unused, fmt.Sprintf("%s:%d", name, i+1))
		}
		for mode, isStandard := range map[string]bool{"extended": false, "standard": true} {
			t.Run(name+"/"+mode, func(t *testing.T) {
				p := replay{t: t, dir: dir, standard: isStandard, drives: map[string]*Drive{}, deadPort: holdClosedPort(t)}
				p.run(name)
			})
		}
	}
	if len(unused) > 0 {
		t.Errorf("the transcripts lack the lines that these quirks name: %v", unused)
	}
}

type line struct {
	From, Hex, Note string
	frame           kinetic.Frame
	message         message
}

func readTranscript(t *testing.T, file string) (lines []line) {
	data, err := os.ReadFile(file)
	must(t, err)
	for text := range bytes.Lines(data) {
		var l line
		must(t, json.Unmarshal(text, &l))
		raw, err := hex.DecodeString(l.Hex)
		must(t, err)
		l.frame, err = kinetic.ReadFrame(bufio.NewReader(bytes.NewReader(raw)))
		must(t, err)
		l.message = message{value: l.frame.Value, auth: l.frame.Auth}
		must(t, l.message.Decode(l.frame.Command))
		lines = append(lines, l)
	}
	return lines
}

func (l *line) isHandshake() bool {
	return l.frame.Auth == kinetic.AuthUnsolicited && l.message.Status.Outcome() == kinetic.StatusSuccess
}

// address returns the drive that a line concerns, and whether TLS is used.
func (l *line) address() (drive string, secure bool) {
	tag, _, _ := strings.Cut(l.Note[1:], "]")
	tag, secure = strings.CutSuffix(tag, " tls")
	return tag[len(tag)-1:], secure
}

type replay struct {
	t        *testing.T
	dir      string
	standard bool
	drives   map[string]*Drive
	deadPort int32

	client     *client // nil once the drive has hung up
	recordedID int64   // the connection ID in the transcript
}

func (p *replay) drive(name string) *Drive {
	if p.drives[name] == nil {
		p.drives[name] = start(p.t, func(cfg *Config) { cfg.Standard = p.standard })
	}
	return p.drives[name]
}

func (p *replay) run(name string) {
	if parent, isLeg := strings.CutSuffix(name, "-peer-leg"); isLeg {
		p.runPeerLeg(parent, name)
		return
	}
	lines := readTranscript(p.t, filepath.Join(p.dir, name+".jsonl"))
	for i := range lines {
		p.play(name, i, &lines[i])
	}
}

// runPeerLeg plays the simulator's side of its pushes against drive B. What the
// parent conversation did to B is played in between, in order of connection
// ID, which the simulator takes from the clock.
func (p *replay) runPeerLeg(parent, leg string) {
	names := [2]string{parent, leg}
	var (
		lines [2][]line
		next  [2]int
	)
	for i, name := range names {
		lines[i] = readTranscript(p.t, filepath.Join(p.dir, name+".jsonl"))
	}
	openedAt := func(i int) int64 { return lines[i][next[i]].message.Header.ConnectionID.V }
	for next[1] < len(lines[1]) {
		i := 1
		if next[0] < len(lines[0]) && openedAt(0) < openedAt(1) {
			i = 0
		}
		for first := true; next[i] < len(lines[i]) && (first || !lines[i][next[i]].isHandshake()); next[i]++ {
			first = false
			l := &lines[i][next[i]]
			if drive, _ := l.address(); drive == "B" {
				p.play(names[i], next[i], l)
			}
		}
	}
}

func (p *replay) play(name string, index int, l *line) {
	where := fmt.Sprintf("%s:%d", name, index+1)
	switch {
	case l.isHandshake():
		p.connect(l)
		p.recordedID = l.message.Header.ConnectionID.V
		p.compare(where, l, p.client.hello)
	case l.From == "client":
		p.send(l)
	default:
		reply := p.client.receive()
		p.compare(where, l, reply)
		if reply.auth == kinetic.AuthUnsolicited {
			if _, err := p.client.in.ReadByte(); err == nil {
				p.t.Errorf("%s: the drive did not hang up", where)
			}
			p.client.socket.Close()
			p.client = nil
		}
	}
}

func (p *replay) connect(l *line) {
	if name, secure := l.address(); secure {
		p.client = connectTLS(p.t, p.drive(name))
	} else {
		p.client = connect(p.t, p.drive(name))
	}
}

// send replays a request with our connection ID and ports, signed with the key
// that signed the recording.
func (p *replay) send(l *line) {
	if p.client == nil { // we hung up where the simulator did not
		p.connect(l)
	}
	m, frame := l.message, l.frame
	if m.Header.ConnectionID == kinetic.Some(p.recordedID) {
		m.Header.ConnectionID = p.client.hello.Header.ConnectionID
	}
	if m.Body.P2P != nil {
		m.Body.P2P.Peer = p.peer(m.Body.P2P.Peer)
	}
	frame.Command = m.Append(nil)
	if frame.Auth == kinetic.AuthHMAC {
		frame = p.client.as(frame.Identity, p.keyOf(&l.frame)).signer.Sign(&m.Command, m.value)
	}
	encoded, err := frame.Append(nil)
	must(p.t, err)
	p.client.write(encoded)
}

func (p *replay) peer(recorded *kinetic.Peer) *kinetic.Peer {
	port := p.deadPort
	if recorded.Port == recordedPeerPort {
		port = int32(p.drive("B").plain.Addr().(*net.TCPAddr).Port)
	} else {
		equal(p.t, "peer port", recorded.Port, recordedDeadPort)
	}
	return &kinetic.Peer{Hostname: "127.0.0.1", Port: port}
}

func (p *replay) keyOf(frame *kinetic.Frame) string {
	for _, key := range recordedKeys {
		if kinetic.NewSigner(frame.Identity, []byte(key)).Verify(frame) {
			return key
		}
	}
	p.t.Fatal("no known key signed the request")
	return ""
}

func (p *replay) compare(where string, l *line, got message) {
	want := l.message
	if id := got.Header.ConnectionID; id.Set && id != p.client.hello.Header.ConnectionID {
		p.t.Errorf("%s: the reply has connection ID %d", where, id.V)
	}
	normalize(&want)
	normalize(&got)
	if q, ok := quirks[where]; ok {
		if reflect.DeepEqual(got, want) {
			p.t.Errorf("%s: we answer as the simulator does, so this is no quirk: %s", where, q.why)
		}
		q.instead(&want)
	}
	if !reflect.DeepEqual(got, want) {
		p.t.Errorf("%s: %.120s\n got %s\nwant %s", where, l.Note, describe(got), describe(want))
	}
}

// normalize blanks what differs between any two drives: connection IDs, free
// text, and the figures within each section of a log.
func normalize(m *message) {
	m.Header.ConnectionID = kinetic.Opt[int64]{}
	m.Status = kinetic.Status{Code: m.Status.Code}
	if p := m.Body.P2P; p != nil {
		for i := range p.Operations {
			p.Operations[i].Status = kinetic.Status{Code: p.Operations[i].Status.Code}
		}
	}
	log := m.Body.GetLog
	if log == nil {
		return
	}
	if l := log.Limits; l != nil { // keep those that the simulator and we share
		*l = kinetic.Limits{MaxKeySize: l.MaxKeySize, MaxValueSize: l.MaxValueSize, MaxVersionSize: l.MaxVersionSize, MaxKeyRangeCount: l.MaxKeyRangeCount}
	}
	blank(log.Capacity)
	blank(log.Configuration)
	log.Utilizations, log.Temperatures = presence(log.Utilizations), presence(log.Temperatures)
	log.Statistics, log.Messages = presence(log.Statistics), presence(log.Messages)
}

func blank[T any](p *T) {
	if p != nil {
		*p = *new(T)
	}
}

func presence[T any](s []T) []T {
	if len(s) == 0 {
		return nil
	}
	return make([]T, 1)
}

func describe(m message) string {
	text, _ := json.Marshal(m.Command)
	return fmt.Sprintf("auth %d value %q %s", m.auth, m.value, text)
}

// holdClosedPort returns a loopback port that refuses connections, and that no
// other test can be given meanwhile: the local end of a connection of our own.
func holdClosedPort(t *testing.T) int32 {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { l.Close() })
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}, Timeout: patience}
	socket, err := dialer.Dial("tcp", l.Addr().String())
	must(t, err)
	t.Cleanup(func() { socket.Close() })
	return int32(socket.LocalAddr().(*net.TCPAddr).Port)
}
