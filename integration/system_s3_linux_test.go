//go:build system

package integration

import (
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/pki"
	"github.com/kinetickv/kinetickv/internal/s3"
	"github.com/kinetickv/kinetickv/internal/testutil"
)

const (
	s3Clients = "testdata/s3clients"
	// s3Fuse is within the first large upload of every client.
	s3Fuse = 6 << 20
)

// s3User runs clients that see nothing of the real user's settings.
type s3User struct {
	*testing.T
	home, endpoint string
	env            []string
}

// TestSystemS3Clients gives each client two gateways, and kills one of them and a drive while it uploads.
func TestSystemS3Clients(t *testing.T) {
	goClients := buildGoClients(t) // before there is a cluster for the compiler to starve
	cluster := testutil.Cluster(t, dev.Options{Nodes: 1, Drives: 3, DriveCapacity: 1 << 30, Binary: testutil.Binary(t)})
	key, ca, identity := newS3Client(t, cluster), filepath.Join(t.TempDir(), "ca.pem"), filepath.Join(t.TempDir(), "tls.pem")
	writeGatewayCertificate(t, ca, identity)
	drives := slices.DeleteFunc(cluster.Members(), func(m dev.Member) bool { return m.Kind != dev.Drive })
	goClient := func(test string) func(s3User) {
		return func(u s3User) { u.run(goClients, "-test.run", "^"+test+"$") }
	}
	for _, client := range []struct {
		name, scheme string
		use          func(s3User)
	}{
		{"awscli", "https", useAWSCLI}, {"boto3", "http", useBoto3}, {"rclone", "http", useRclone}, {"restic", "http", useRestic},
		// These frame their bodies in one way with TLS, and in another without.
		{"aws-sdk-go-v2", "http", goClient("TestAWS")}, {"aws-sdk-go-v2", "https", goClient("TestAWS")},
		{"minio-go", "http", goClient("TestMinio")}, {"minio-go", "https", goClient("TestMinio")},
	} {
		t.Run(client.name+" over "+client.scheme, func(t *testing.T) {
			u := s3User{T: t, home: t.TempDir()}
			var flags []string
			if client.scheme == "https" {
				flags, u.env = []string{"--tls-cert", identity, "--tls-key", identity}, []string{"AWS_CA_BUNDLE=" + ca, "SSL_CERT_FILE=" + ca}
			}
			// Always the same drive, so that no key has missed two.
			down, gateways := make(chan error, 1), []gatewayProcess{spawnGateway(t, cluster, flags...), spawnGateway(t, cluster, flags...)}
			front := newBalancer(t, gateways, s3Fuse, func() { down <- cluster.Kill(drives[0].Name) })
			u.endpoint = client.scheme + "://" + front.Addr().String()
			u.env = append(u.env, "HOME="+u.home, "PATH=/usr/bin:/bin", "LANG=C.UTF-8", "AWS_EC2_METADATA_DISABLED=true", "AWS_PAGER=",
				"AWS_CONFIG_FILE="+u.path("absent"), "AWS_SHARED_CREDENTIALS_FILE="+u.path("absent"), "BOTO_CONFIG="+u.path("absent"),
				"AWS_ENDPOINT_URL="+u.endpoint, "AWS_ACCESS_KEY_ID="+key.AccessKey, "AWS_SECRET_ACCESS_KEY="+key.Secret, "AWS_REGION="+s3.Region)
			client.use(u)
			if len(down) == 0 {
				t.Fatal("nothing was killed")
			}
			u.check(cmp.Or(<-down, cluster.Restart(drives[0].Name)))
		})
	}
}

func writeGatewayCertificate(t *testing.T, caFile, identityFile string) {
	u := s3User{T: t}
	ca, err := pki.NewAuthority("s3")
	u.check(err)
	authority, err := pki.LoadAuthority(ca.Cert, ca.Key)
	u.check(err)
	pair, err := authority.Issue("web", "gateway", []string{"127.0.0.1"}, time.Hour)
	u.check(err)
	u.check(cmp.Or(os.WriteFile(caFile, ca.Cert, 0o600), os.WriteFile(identityFile, slices.Concat(pair.Cert, pair.Key), 0o600)))
}

func (u s3User) check(err error) {
	u.Helper()
	if err != nil {
		u.Fatal(err)
	}
}

func (u s3User) path(name string) string { return filepath.Join(u.home, name) }

// needs looks for a file of a Debian package.
func (u s3User) needs(file, debian string) {
	u.Helper()
	if _, err := os.Stat(file); err != nil && os.Getenv("CI") != "" {
		u.Fatalf("install %s: %v", debian, err)
	} else if err != nil {
		u.Skipf("install %s: %v", debian, err)
	}
}

func (u s3User) run(program string, args ...string) string {
	u.Helper()
	ctx, cancel := context.WithTimeout(u.Context(), 3*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = u.env
	out, err := cmd.CombinedOutput()
	if err != nil {
		u.Fatalf("%s %q: %v\n%s", program, args, err, out)
	}
	return string(out)
}

func buildGoClients(t *testing.T) (path string) {
	path = filepath.Join(t.TempDir(), "clients")
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-vet=off", "-buildvcs=false", "-ldflags=-s -w", "-o", path)
	build.Dir, build.Env = s3Clients, append(os.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build the clients: %v\n%s", err, out)
	}
	return path
}

// tree writes a folder with awkward names, and one file that is large.
func (u s3User) tree() string {
	random := rand.NewChaCha8([32]byte{7})
	sizes := map[string]int{"large.bin": 17<<20 + 3, "empty": 0, "a b/c+d %41.txt": 10, "a b/ü/世界&=;.txt": 40_000}
	for i := range 20 {
		sizes[fmt.Sprintf("many/%d/%d", i%3, i)] = i * 3000
	}
	for _, name := range slices.Sorted(maps.Keys(sizes)) {
		data, path := make([]byte, sizes[name]), u.path("tree/"+name)
		_, _ = random.Read(data)
		u.check(cmp.Or(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644)))
	}
	return u.path("tree")
}

func (u s3User) sameFiles(a, b string) {
	u.Helper()
	digests := func(root string) map[string][sha256.Size]byte {
		found := map[string][sha256.Size]byte{}
		u.check(filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			data, err := os.ReadFile(path)
			found[strings.TrimPrefix(path, root)] = sha256.Sum256(data)
			return err
		}))
		return found
	}
	if x, y := digests(a), digests(b); len(x) == 0 || !maps.Equal(x, y) {
		u.Errorf("the %d files that came back are not the %d that went up", len(y), len(x))
	}
}

func useAWSCLI(u s3User) {
	u.needs("/usr/bin/aws", "awscli")
	aws := func(args ...string) string {
		return u.run("/usr/bin/aws", append([]string{"--endpoint-url", u.endpoint, "s3"}, args...)...)
	}
	tree := u.tree()
	aws("mb", "s3://awscli")
	aws("sync", tree, "s3://awscli/first")
	aws("mv", "--recursive", "s3://awscli/first", "s3://awscli/second")
	aws("sync", "s3://awscli/second", u.path("back"))
	u.sameFiles(tree, u.path("back"))
	aws("rb", "--force", "s3://awscli")
}

func useBoto3(u s3User) {
	u.needs("/usr/lib/python3/dist-packages/boto3", "python3-boto3")
	u.run("/usr/bin/python3", filepath.Join(s3Clients, "with_boto3.py"))
}

func useRclone(u s3User) {
	const rclone = "/usr/bin/rclone"
	u.needs(rclone, "rclone")
	u.env = append(u.env, "RCLONE_CONFIG_KKV_TYPE=s3", "RCLONE_CONFIG_KKV_PROVIDER=Other", "RCLONE_CONFIG_KKV_ENV_AUTH=true", "RCLONE_CONFIG_KKV_ENDPOINT="+u.endpoint)
	tree := u.tree()
	u.run(rclone, "sync", tree, "kkv:rclone", "--s3-upload-cutoff", "10M")
	// A deletion, and a new time alone, which rclone sets by a copy onto itself.
	u.check(cmp.Or(os.RemoveAll(tree+"/many/1"), os.Chtimes(tree+"/a b/c+d %41.txt", time.Time{}, time.Unix(1e9, 0))))
	u.run(rclone, "sync", tree, "kkv:rclone")
	u.run(rclone, "check", tree, "kkv:rclone")
	u.run(rclone, "check", "--download", tree, "kkv:rclone")
	u.run(rclone, "purge", "kkv:rclone")
}

func useRestic(u s3User) {
	const restic = "/usr/bin/restic"
	u.needs(restic, "restic")
	u.env = append(u.env, "RESTIC_REPOSITORY=s3:"+u.endpoint+"/restic", "RESTIC_PASSWORD=not a secret")
	tree := u.tree()
	u.run(restic, "init")
	u.run(restic, "backup", tree)
	u.run(restic, "check", "--read-data")
	u.run(restic, "restore", "latest", "--target", u.path("back"))
	u.sameFiles(tree, filepath.Join(u.path("back"), tree))
}
