package drivehttp

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/drive"
	"github.com/kinetickv/kinetickv/kineticctl"
)

func TestOnePortCoversAllDrives(t *testing.T) {
	var drives []*drive.Drive
	for range 2 {
		d, err := drive.Open(drive.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Capacity: 1 << 20, Memory: 8 << 20})
		if err != nil {
			t.Fatal(err)
		}
		defer d.Close()
		drives = append(drives, d)
	}
	port, err := Start(Config{Listen: "127.0.0.1:0", Drives: drives})
	if err != nil {
		t.Fatal(err)
	}
	defer port.Close()
	addrs := strings.NewReplacer("FIRST", drives[0].Addr(), "SECOND", drives[1].Addr())
	expect := func(path string, status int, lines ...string) {
		t.Helper()
		reply, err := (&http.Client{Timeout: time.Minute}).Get("http://" + port.Addr() + path)
		if err != nil {
			t.Fatal(err)
		}
		defer reply.Body.Close()
		body, _ := io.ReadAll(reply.Body)
		for _, line := range lines {
			if line = addrs.Replace(line); reply.StatusCode != status || !strings.Contains(string(body), line) {
				t.Errorf("%s gave %s, without %s", path, reply.Status, line)
			}
		}
	}

	raw := kineticctl.New(kineticctl.Config{Addr: drives[0].Addr(), Timeout: time.Minute})
	defer raw.Close()
	put := kineticctl.Request{Op: kineticctl.OpPut, Force: true, Record: kineticctl.Record{Key: []byte("k"), Value: []byte("hello")}}
	if _, err := raw.Do(t.Context(), put); err != nil {
		t.Fatal(err)
	}
	put.ClusterVersion = 7
	if _, err := raw.Do(t.Context(), put); err == nil {
		t.Fatal("a put at another cluster version went through")
	}
	expect("/readyz", http.StatusOK, "ok")
	expect("/metrics", http.StatusOK,
		`kkv_drive_requests_total{addr="FIRST",type="put"} 2`, `kkv_drive_requests_total{addr="SECOND",type="put"} 0`,
		`kkv_drive_value_bytes_total{addr="FIRST",type="put"} 10`, `kkv_drive_failures_total{addr="FIRST",cause="fenced"} 1`,
		`kkv_drive_sync_duration_seconds_count{addr="FIRST"} 1`, `kkv_drive_capacity_bytes{addr="SECOND"} 1.048576e+06`)

	if err := drives[1].Close(); err != nil {
		t.Fatal(err)
	}
	expect("/readyz", http.StatusServiceUnavailable, "drive at SECOND: it has stopped")
	expect("/metrics", http.StatusOK, `kkv_drive_ready{addr="FIRST"} 1`, `kkv_drive_ready{addr="SECOND"} 0`)
}
