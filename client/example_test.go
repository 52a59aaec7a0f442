package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"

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
