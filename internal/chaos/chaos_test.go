package chaos

import (
	"errors"
	"io"
	"net"
	"os"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/dev"
)

const (
	patience = 30 * time.Second
	// silence is how long nothing must arrive over a cut.
	silence = 300 * time.Millisecond
)

func rounds(seed uint64, n int) (list []Round) {
	for round := range Schedule(seed, Kinds(), time.Second) {
		if list = append(list, round); len(list) == n {
			break
		}
	}
	return list
}

func TestTheSeedFixesTheSchedule(t *testing.T) {
	if !reflect.DeepEqual(rounds(1, 100), rounds(1, 100)) || reflect.DeepEqual(rounds(1, 100), rounds(2, 100)) {
		t.Error("schedules do not follow their seeds")
	}
}

func TestSchedulesDealEveryKindAndDestroyOnlyFirst(t *testing.T) {
	for seed := range uint64(200) {
		var dealt []Kind
		for _, round := range rounds(seed, 50) {
			for i, f := range round.Faults {
				if dealt = append(dealt, f.Kind); i > 0 && f.Kind.Destroys() {
					t.Fatalf("seed %d has the round %v", seed, round)
				}
			}
		}
		if first := dealt[:len(Kinds())]; !slices.Equal(slices.Sorted(slices.Values(first)), slices.Sorted(slices.Values(Kinds()))) {
			t.Fatalf("seed %d begins with %v", seed, first)
		}
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// bench has this process as the host "a", and a listener behind a proxy as "b".
type bench struct {
	*Proxies
	t       *testing.T
	route   dev.Route
	streams net.Listener
	packets net.PacketConn
}

func newBench(t *testing.T) *bench {
	b := &bench{Proxies: NewProxies(), t: t}
	b.Shape(new(dev.Options), func() map[int]string { return map[int]string{os.Getpid(): "a"} })
	var spare net.Listener
	var sparePackets net.PacketConn
	b.streams, b.packets = listenOnBoth()
	spare, sparePackets = listenOnBoth()
	b.route = dev.Route{From: spare.Addr().String(), To: b.streams.Addr().String(), Packets: true}
	_ = errors.Join(spare.Close(), sparePackets.Close())
	must(b.Attach(dev.Member{Name: "b", Routes: []dev.Route{b.route}}))
	t.Cleanup(func() { _ = errors.Join(b.Close(), b.streams.Close(), b.packets.Close()) })
	return b
}

func listenOnBoth() (net.Listener, net.PacketConn) {
	for {
		streams := must(net.Listen("tcp", "127.0.0.1:0"))
		if packets, err := net.ListenPacket("udp", streams.Addr().String()); err == nil {
			return streams, packets
		}
		streams.Close()
	}
}

func (b *bench) apply(from, to string, delay time.Duration) {
	_ = b.Apply([]Link{{From: []string{from}, To: []string{to}, Delay: delay}})
}

// expect reads one byte. An empty want is silence.
func (b *bench) expect(conn net.Conn, want string) {
	b.t.Helper()
	wait, got := patience, make([]byte, 1)
	if want == "" {
		wait = silence
	}
	_ = conn.SetReadDeadline(time.Now().Add(wait))
	if n, err := conn.Read(got); string(got[:n]) != want || (n == 0 && !errors.Is(err, os.ErrDeadlineExceeded)) {
		b.t.Fatalf("read %q and %v, want %q", got[:n], err, want)
	}
}

func TestProxiesCutAndDelayStreamsOneWay(t *testing.T) {
	if !canTrace {
		t.Skip("only Linux tells who made a connection")
	}
	b := newBench(t)
	near := must(net.Dial("tcp", b.route.From))
	defer near.Close()
	far := must(b.streams.Accept())
	defer far.Close()

	b.apply("c", "b", 0)
	must(io.WriteString(near, "1"))
	b.expect(far, "1")

	b.apply("a", "b", 0)
	must(io.WriteString(near, "2"))
	must(io.WriteString(far, "3"))
	b.expect(near, "3")
	b.expect(far, "")

	b.apply("b", "a", 0)
	b.expect(far, "2")
	must(io.WriteString(far, "4"))
	far.Close()
	b.expect(near, "")

	began := time.Now()
	b.apply("b", "a", silence)
	if b.expect(near, "4"); time.Since(began) < silence {
		t.Error("the byte was not delayed")
	}
	if _, err := near.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("the stream ended with %v", err)
	}
}

func TestProxiesLosePacketsOverACut(t *testing.T) {
	b := newBench(t)
	sender := must(net.Dial("udp", b.route.From))
	defer sender.Close()
	b.mu.Lock()
	b.senders[sender.LocalAddr().String()] = "a"
	b.mu.Unlock()

	b.apply("b", "a", 0)
	must(io.WriteString(sender, "1"))
	b.expect(b.packets.(net.Conn), "1")

	b.apply("a", "b", 0)
	must(io.WriteString(sender, "2"))
	b.expect(b.packets.(net.Conn), "")
}
