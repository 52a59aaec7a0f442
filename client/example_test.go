package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/kinetickv/kinetickv/client"
)

func Example() {
	ctx := context.Background()
	// servers holds addresses such as those in the client.yaml that "kkv dev" writes.
	kv, err := client.Open(ctx, client.Config{Servers: servers})
	if err != nil {
		log.Panic(err)
	}
	defer kv.Close()

	for _, city := range []string{"Mumbai", "Dublin"} {
		if _, err := kv.Put(ctx, []byte("city/"+city), []byte("sunny")); err != nil {
			log.Panic(err)
		}
	}

	// Of two writes that build on one version, only the first is applied.
	item, err := kv.Get(ctx, []byte("city/Dublin"))
	if err != nil {
		log.Panic(err)
	}
	for _, weather := range []string{"rain", "snow"} {
		_, err := kv.Put(ctx, item.Key, []byte(weather), client.IfVersion(item.Version))
		if errors.Is(err, client.ErrConflict) {
			fmt.Println("too late for", weather)
		} else if err != nil {
			log.Panic(err)
		}
	}

	for item, err := range kv.Scan(ctx, client.ScanOptions{Prefix: []byte("city/")}) {
		if err != nil {
			log.Panic(err)
		}
		fmt.Printf("%s: %s\n", item.Key, item.Value)
	}
	// Output:
	// too late for snow
	// city/Dublin: rain
	// city/Mumbai: sunny
}

func ExampleIfVersion() {
	ctx := context.Background()
	kv, err := client.Open(ctx, client.Config{Servers: servers, Region: "eu-west"})
	if err != nil {
		log.Panic(err)
	}
	defer kv.Close()

	version, err := kv.Put(ctx, []byte("greeting"), []byte("hello"))
	if err != nil {
		log.Panic(err)
	}
	_, err = kv.Put(ctx, []byte("greeting"), []byte("hi"), client.IfVersion(version))
	if err != nil {
		log.Panic(err) // ErrConflict, had somebody written in between
	}
	item, err := kv.Get(ctx, []byte("greeting"))
	if err != nil {
		log.Panic(err)
	}
	fmt.Printf("%s\n", item.Value)
	// Output: hi
}

func ExampleTTL() {
	ctx := context.Background()
	kv, err := client.Open(ctx, client.Config{Servers: servers})
	if err != nil {
		log.Panic(err)
	}
	defer kv.Close()

	// The first to claim a name keeps it for an hour.
	for _, user := range []string{"alice", "bob"} {
		_, err := kv.Put(ctx, []byte("claim/printer"), []byte(user), client.IfAbsent(), client.TTL(time.Hour))
		switch {
		case err == nil:
			fmt.Println(user, "has it")
		case errors.Is(err, client.ErrConflict):
			fmt.Println(user, "must wait")
		default: // after ErrOutcomeUnknown, a Get would tell who has it
			log.Panic(err)
		}
	}
	if err := kv.Delete(ctx, []byte("claim/printer")); err != nil {
		log.Panic(err)
	}
	// Output:
	// alice has it
	// bob must wait
}

func ExampleClient_AlterTable() {
	ctx := context.Background()
	kv, err := client.Open(ctx, client.Config{Servers: servers})
	if err != nil {
		log.Panic(err)
	}
	defer kv.Close()

	// Load a table with writes that wait for one copy, then make it linearizable.
	if _, err := kv.CreateTable(ctx, "prices", client.TableOptions{Mode: client.Eventual}); err != nil {
		log.Panic(err)
	}
	prices := kv.Table("prices")
	items := []client.Item{{Key: []byte("tea"), Value: []byte("3")}, {Key: []byte("milk"), Value: []byte("2")}}
	if _, err := prices.MultiPut(ctx, items); err != nil {
		log.Panic(err)
	}
	info, err := kv.AlterTable(ctx, "prices", client.TableChange{Mode: new(client.Quorum)})
	if err != nil {
		log.Panic(err)
	}
	item, err := prices.Get(ctx, []byte("tea"))
	if err != nil {
		log.Panic(err)
	}
	fmt.Printf("%s: %s costs %s\n", info.Mode, item.Key, item.Value)
	if err := kv.DropTable(ctx, "prices"); err != nil {
		log.Panic(err)
	}
	// Output: quorum: tea costs 3
}
