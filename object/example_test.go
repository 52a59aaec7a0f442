package object_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strings"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/object"
)

func Example() {
	ctx := context.Background()
	// servers holds addresses such as those in the client.yaml that "kkv dev" writes.
	kv, err := client.Open(ctx, client.Config{Servers: servers})
	if err != nil {
		log.Panic(err)
	}
	defer kv.Close()
	store, err := object.Open(ctx, kv, object.Options{})
	if err != nil {
		log.Panic(err)
	}
	defer store.Close()
	notes, err := store.CreateBucket(ctx, "notes", "alice")
	if err != nil {
		log.Panic(err)
	}

	// Only the first writer of a name gets it.
	for _, text := range []string{"buy milk\n", "buy tea\n"} {
		_, err := notes.Put(ctx, "today.txt", strings.NewReader(text), object.PutOptions{If: object.IfAbsent()})
		if errors.Is(err, object.ErrConflict) {
			fmt.Println("the name is taken")
		} else if err != nil {
			log.Panic(err)
		}
	}
	if _, err := notes.Append(ctx, "today.txt", strings.NewReader("and bread\n")); err != nil {
		log.Panic(err)
	}

	r, err := notes.Open(ctx, "today.txt")
	if err != nil {
		log.Panic(err)
	}
	defer r.Close()
	if _, err := io.Copy(os.Stdout, r); err != nil {
		log.Panic(err)
	}
	// Output:
	// the name is taken
	// buy milk
	// and bread
}

func ExampleBucket_List() {
	ctx := context.Background()
	for _, name := range []string{"2026/cat.jpg", "2026/dog.jpg", "2026/may/owl.jpg", "2027/fox.jpg"} {
		if _, err := bucket.Put(ctx, name, strings.NewReader("..."), object.PutOptions{}); err != nil {
			log.Panic(err)
		}
	}

	options := object.ListOptions{Prefix: "2026/", Delimiter: "/", Limit: 2}
	for {
		page, err := bucket.List(ctx, options)
		if err != nil {
			log.Panic(err)
		}
		for _, info := range page.Objects {
			fmt.Println(info.Name, info.Size)
		}
		for _, prefix := range page.Prefixes {
			fmt.Println(prefix)
		}
		if options.After = page.Next; page.Next == "" {
			break
		}
	}
	// Output:
	// 2026/cat.jpg 3
	// 2026/dog.jpg 3
	// 2026/may/
}

func ExampleBucket_CreateUpload() {
	ctx := context.Background()
	upload, err := bucket.CreateUpload(ctx, "song.txt", object.Attributes{ContentType: "text/plain"})
	if err != nil {
		log.Panic(err)
	}
	// Parts may come in any order, and from any process.
	var parts []object.Part
	for i, text := range []string{"verse ", "chorus"} {
		part, err := bucket.PutPart(ctx, upload.Name, upload.ID, i+1, strings.NewReader(text), object.PutOptions{})
		if err != nil {
			log.Panic(err)
		}
		parts = append(parts, part)
	}
	info, err := bucket.CompleteUpload(ctx, upload.Name, upload.ID, parts, object.CompleteOptions{})
	if err != nil {
		log.Panic(err)
	}
	fmt.Println(info.Name, info.ContentType, info.Size, info.PartSizes)
	// Output: song.txt text/plain 12 [6 6]
}
