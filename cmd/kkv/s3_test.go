package main

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/s3/s3test"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

// serveUntilStopped runs a role in this process, and returns its first line.
func serveUntilStopped(t *testing.T, args ...string) (line string, stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	out, in := io.Pipe()
	ended := make(chan int, 1)
	go func() {
		ended <- run(ctx, args, nil, in, t.Output())
		in.Close()
	}()
	stop = sync.OnceFunc(func() {
		if cancel(); <-ended != exitOK {
			t.Errorf("kkv %q failed", args)
		}
	})
	t.Cleanup(stop)
	line, err := bufio.NewReader(out).ReadString('\n')
	check(t, err)
	go func() { _, _ = io.Copy(io.Discard, out) }()
	return line, stop
}

// s3Client is configured by a private file of NAME=value lines.
func s3Client(t *testing.T, path string) s3test.Client {
	t.Helper()
	text, err := os.ReadFile(path)
	check(t, err)
	if info, _ := os.Stat(path); info.Mode().Perm() != 0o600 {
		t.Errorf("%s has the mode %v", path, info.Mode())
	}
	env := map[string]string{}
	for line := range strings.Lines(string(text)) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		env[name] = value
	}
	ca, _ := os.ReadFile(env["AWS_CA_BUNDLE"])
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(ca)
	return s3test.Client{
		Endpoint: env["AWS_ENDPOINT_URL"], AccessKey: env["AWS_ACCESS_KEY_ID"], Secret: env["AWS_SECRET_ACCESS_KEY"],
		HTTP: &http.Client{Timeout: testPatience, Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}},
	}
}

func expectS3(t *testing.T, c s3test.Client, status int, method, path string) {
	t.Helper()
	if reply, err := c.Do(t.Context(), s3test.Request{Method: method, Path: path}); err != nil || reply.Status != status {
		t.Fatalf("%s %s: %d %s, %v; want %d", method, path, reply.Status, reply.Body, err, status)
	}
}

func TestS3Usage(t *testing.T) {
	sh := shell{t: t}.with("--servers", frozenServer(t))
	for line, message := range map[string]string{
		"s3 --listen 192.0.2.1:9000":         "not on loopback",
		"s3 --http 192.0.2.1:9001":           "not on loopback",
		"s3 --listen 9000":                   "not host:port",
		"s3 --memory 1MiB":                   "at least 256MiB",
		"s3 --tls-ca ca.pem":                 "needs --tls-cert",
		"s3 --seal-file absent":              "--seal-file",
		"s3 keys":                            "did you mean key?",
		"s3 key create a":                    "--buckets is required",
		"s3 key create a --buckets a*b":      "neither a bucket's name",
		"s3 key create a/b --buckets photos": "letters, digits",
	} {
		sh.fails(exitUsage, message, strings.Fields(line)...)
	}
}

func TestS3InASecureCluster(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	in := func(name string) string { return filepath.Join(dir, name) }
	_, stop := serveUntilStopped(t, "dev", "--dir", dir, "--s3", "--secure", "--regions", "1", "--nodes", "1", "--drives", "3")
	owner := s3Client(t, in("s3.env"))
	expectS3(t, owner, 200, "PUT", "/photos")
	expectS3(t, owner, 200, "PUT", "/photos/cat")
	stop()
	serveUntilStopped(t, "dev", "--dir", dir)
	expectS3(t, owner, 200, "GET", "/photos/cat") // the same port and key

	sh := shell{t: t}.with("--config", in("client.yaml"))
	check(t, os.WriteFile(in("seal"), []byte(strings.Repeat("seal", 8)), 0o600))
	create := []string{"s3", "key", "create", "viewer", "--buckets", "photos", "--read-only", "--seal-file", in("seal"), "--secret-out", in("viewer.env")}
	said := sh.ok(create...) + sh.ok("s3", "key", "list") + sh.ok("s3", "key", "list", "-o", "json")
	sh.fails(exitUsage, "must be a new file", create...)
	viewer := s3Client(t, in("viewer.env"))
	if strings.Count(said, viewer.AccessKey) != 3 || strings.Contains(said, viewer.Secret) {
		t.Errorf("the commands printed:\n%s", said)
	}

	shell{t: t}.mentions("credential create gw1", "s3", "cert", "gw1", "--host", "127.0.0.1", "--domain", "s3.test", "--dir", dir)
	sh.ok("credential", "create", "gw1", "--role", "read-write", "--tables", "kkv.objects,kkv.parts,"+access.Table, "--token-out", in("gateways/gw1/gateway.token"))
	line, _ := serveUntilStopped(t, "s3", "--config", in("gateways/gw1/config.yaml"), "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--seal-file", in("seal"))
	urls := regexp.MustCompile(`https://[\d.]+:\d+`).FindAllString(line, 2)
	viewer.Endpoint, viewer.HTTP = urls[0], owner.HTTP
	expectS3(t, viewer, 200, "GET", "/photos/cat")
	expectS3(t, viewer, 403, "DELETE", "/photos/cat")
	testS3Logins(t, sh, owner, urls[1])

	sh.mentions(viewer.AccessKey, "s3", "key", "revoke", "viewer")
	sh.fails(exitNotFound, "no access key", "s3", "key", "revoke", viewer.AccessKey)
	expectS3(t, owner, 200, "GET", "/photos/cat")
}

// testS3Logins tries the cluster's tokens on a gateway's HTTP port.
func testS3Logins(t *testing.T, sh shell, c s3test.Client, url string) {
	token := strings.TrimSpace(sh.ok("credential", "create", "monitor", "--role", "read-only"))
	for _, try := range []struct {
		path, token string
		status      int
	}{{"/metrics", token, 200}, {"/debug/pprof/", token, 403}, {"/metrics", token + "0", 401}, {"/metrics", "", 401}, {"/readyz", "", 200}} {
		testutil.Eventually(t, testPatience, try.path+" answers as it should", func() error {
			request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url+try.path, nil)
			check(t, err)
			request.Header.Set("Authorization", "Bearer "+try.token)
			if reply, err := c.Send(request); err != nil || reply.Status != try.status {
				return fmt.Errorf("%d, %w", reply.Status, err)
			}
			return nil
		})
	}
}
