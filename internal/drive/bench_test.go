package drive

import (
	"fmt"
	"strings"
	"testing"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

func fullMemory(cfg *Config) { cfg.Memory = 0 }

// pipeline runs count requests on one connection, with depth of them in flight.
func pipeline(b *testing.B, d *Drive, count, depth int, request func(i int) message) {
	conn, err := kinetic.Dial(b.Context(), kinetic.ConnConfig{Addr: d.Addr(), Identity: 1, Key: []byte(kinetic.FactoryKey), Timeout: patience})
	must(b, err)
	defer conn.Close()
	window := make(chan struct{}, depth)
	done := func(reply kinetic.Reply, err error) {
		if err != nil || reply.Status.Outcome() != kinetic.StatusSuccess {
			b.Error(err, reply.Status)
		}
		<-window
	}
	for i := range count {
		window <- struct{}{}
		m := request(i)
		must(b, conn.Send(&kinetic.Call{Command: m.Command, Value: m.value, Done: done}))
	}
	for range depth {
		window <- struct{}{}
	}
}

func scattered(i int) string { return fmt.Sprintf("%08x", uint32(i)*2654435761) }
func ordered(i int) string   { return fmt.Sprintf("%08x", i) }

// putsOf makes PUTs that share one value.
func putsOf(size int, key func(int) string) func(int) message {
	template := put("", "1", strings.Repeat("x", size))
	return func(i int) message {
		m, kv := template, *template.Body.KeyValue
		kv.Key, m.Body.KeyValue = []byte(key(i)), &kv
		return m
	}
}

func BenchmarkDurablePut(b *testing.B) {
	for _, depth := range []int{1, 64, 512} {
		b.Run(fmt.Sprint("depth=", depth), func(b *testing.B) {
			d := start(b, fullMemory)
			b.ResetTimer()
			pipeline(b, d, b.N, depth, putsOf(256, scattered))
		})
	}
}

func BenchmarkGet(b *testing.B) {
	const records = 100_000
	d := start(b, fullMemory)
	pipeline(b, d, records, 512, putsOf(256, scattered))
	for _, depth := range []int{1, 64} {
		b.Run(fmt.Sprint("depth=", depth), func(b *testing.B) {
			pipeline(b, d, b.N, depth, func(i int) message { return get(scattered(i % records)) })
		})
	}
}

const bulkValue = 64 << 10

func BenchmarkLoad(b *testing.B) {
	d := start(b, fullMemory)
	b.SetBytes(bulkValue)
	b.ResetTimer()
	pipeline(b, d, b.N, 64, putsOf(bulkValue, ordered))
}

func BenchmarkPush(b *testing.B) {
	const keysPerPush = 1024
	source, peer := start(b, fullMemory), start(b, fullMemory)
	pipeline(b, source, b.N, 64, putsOf(bulkValue, ordered))
	b.SetBytes(bulkValue)
	b.ResetTimer()
	pipeline(b, source, (b.N+keysPerPush-1)/keysPerPush, 1, func(n int) message {
		var keys []string
		for i := n * keysPerPush; i < min((n+1)*keysPerPush, b.N); i++ {
			keys = append(keys, ordered(i))
		}
		return extendedPush(peer, 0, keys...)
	})
}
