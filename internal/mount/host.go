package mount

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"syscall"
)

// host says where a machine keeps what a mount needs.
type host struct {
	system  string
	device  string
	helpers []string // in the order that go-fuse tries them
	config  string
	root    bool
}

var thisHost = host{
	system: runtime.GOOS, device: "/dev/fuse", config: "/etc/fuse.conf", root: os.Getuid() == 0,
	helpers: []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"},
}

var allowsOthers = regexp.MustCompile(`(?m)^\s*user_allow_other\s*(#.*)?$`)

// Check says what this machine lacks to mount on a folder, and how to get it.
func Check(dir string, o Options) error {
	_, err := thisHost.check(dir, o)
	return err
}

// check returns the program that mounts and unmounts.
func (h host) check(dir string, o Options) (fusermount string, err error) {
	if h.system != "linux" {
		return "", errors.New("mounting works only on Linux; elsewhere, point an S3 client at `kkv s3`")
	}
	if err := checkFolder(dir); err != nil {
		return "", err
	}
	for _, helper := range h.helpers {
		if fusermount, err = exec.LookPath(helper); err == nil {
			break
		}
	}
	if err != nil {
		return "", errors.New("fusermount3 is missing; install the package fuse3 (apt install fuse3, or dnf install fuse3)")
	}
	if _, err := os.Stat(h.device); errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("%s is missing; run `modprobe fuse`, or start the container with --device /dev/fuse --cap-add SYS_ADMIN", h.device)
	}
	if o.AllowOther && !h.root {
		if text, _ := os.ReadFile(h.config); !allowsOthers.Match(text) {
			return "", fmt.Errorf("letting other users in needs root, or the line user_allow_other in %s", h.config)
		}
	}
	return fusermount, nil
}

func checkFolder(dir string) error {
	switch info, err := os.Stat(dir); {
	case errors.Is(err, syscall.ENOTCONN):
		return fmt.Errorf("%s holds a mount whose process has died; run `fusermount3 -u` on it", dir)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("there is no folder %s; make it first", dir)
	case err != nil:
		return err
	case !info.IsDir():
		return fmt.Errorf("%s is not a folder", dir)
	}
	return nil
}
