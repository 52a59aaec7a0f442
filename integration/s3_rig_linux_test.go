package integration

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/s3/s3test"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/internal/topology"
)

// gatewayProcess is a running `kkv s3`.
type gatewayProcess struct {
	*exec.Cmd
	url string
}

// spawnGateway starts one that ends with the test.
func spawnGateway(t testing.TB, cluster *dev.Cluster, flags ...string) gatewayProcess {
	t.Helper()
	log, err := os.CreateTemp(filepath.Join(cluster.Dir(), "logs"), "gateway-*.log")
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	flags = append([]string{"s3", "--config", filepath.Join(cluster.Dir(), topology.ClientFile), "--listen", "127.0.0.1:0"}, flags...)
	cmd := exec.CommandContext(t.Context(), testutil.Binary(t), flags...)
	cmd.Stderr, cmd.Env = log, []string{}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} // should the test itself be killed
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() })
	line, err := bufio.NewReader(out).ReadString('\n')
	if err != nil {
		said, _ := os.ReadFile(log.Name())
		t.Fatalf("the gateway did not start: %v: %s", err, said)
	}
	return gatewayProcess{cmd, strings.TrimSuffix(strings.TrimPrefix(line, "serving on "), ": S3\n")}
}

// newS3Client has a key for all buckets, and no endpoint yet.
func newS3Client(t testing.TB, cluster *dev.Cluster) s3test.Client {
	t.Helper()
	key, secret, err := access.Open(testutil.Client(t, cluster, ""), nil).Create(t.Context(), access.Key{Name: "test", Buckets: []string{"*"}})
	if err != nil {
		t.Fatal(err)
	}
	return s3test.Client{AccessKey: key.ID, Secret: secret}
}
