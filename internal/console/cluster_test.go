package console_test

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

func TestServerShowsItsCluster(t *testing.T) {
	cluster := testutil.Cluster(t, dev.Options{Nodes: 1, Drives: 4})
	members, kv := cluster.Members(), testutil.Client(t, cluster, "ap-south")
	server := members[slices.IndexFunc(members, func(m dev.Member) bool { return m.Kind == dev.Server })]
	wants := []string{"All is well", "100% of accesses: from ap-south to ranges of eu-west"}
	for _, m := range members {
		wants = append(wants, m.Name)
	}
	browser := http.Client{Timeout: 10 * time.Second}
	defer browser.CloseIdleConnections()
	testutil.Eventually(t, time.Minute, "the console shows the cluster in use", func() error {
		if _, err := kv.Put(t.Context(), []byte("key"), nil); err != nil {
			return err
		}
		reply, err := browser.Get(server.URL("/"))
		if err != nil {
			return err
		}
		defer reply.Body.Close()
		page, err := io.ReadAll(reply.Body)
		for _, want := range wants {
			if !strings.Contains(string(page), want) {
				return fmt.Errorf("%q is missing from:\n%s", want, page)
			}
		}
		return err
	})
}
