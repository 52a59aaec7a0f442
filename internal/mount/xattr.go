package mount

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/kinetickv/kinetickv/object"
)

const (
	// userSpace is the one namespace of extended attributes. They are the object's metadata.
	userSpace = "user."
	// The flags of setxattr(2).
	xattrCreate, xattrReplace = 1, 2

	errNoXattr = syscall.Errno(fuse.ENOATTR)
)

// copyXattr follows getxattr(2): a caller without room still learns the size.
func copyXattr(dest []byte, value string) (uint32, error) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), syscall.ERANGE
	}
	return uint32(len(value)), nil
}

func (f *fileSystem) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (size uint32, status fuse.Status) {
	key, ok := strings.CutPrefix(name, userSpace)
	if !ok { // the kernel asks for security.capability before every write
		return 0, fuse.ENOATTR
	}
	status = f.onNode("getxattr", in.NodeId, shared, func(n *node) (err error) {
		value, ok := n.info.Metadata[key]
		if !ok {
			return errNoXattr
		}
		size, err = copyXattr(dest, value)
		return err
	})
	return size, status
}

func (f *fileSystem) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (size uint32, status fuse.Status) {
	status = f.onNode("listxattr", in.NodeId, shared, func(n *node) (err error) {
		var list strings.Builder
		for _, key := range slices.Sorted(maps.Keys(n.info.Metadata)) {
			if key != "" && len(userSpace+key) <= maxNameSize && !strings.Contains(key, "\x00") {
				list.WriteString(userSpace + key + "\x00")
			}
		}
		size, err = copyXattr(dest, list.String())
		return err
	})
	return size, status
}

func (f *fileSystem) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return f.changeXattr("setxattr", in.NodeId, name, func(metadata map[string]string, key string) error {
		switch _, exists := metadata[key]; {
		case exists && in.Flags&xattrCreate != 0:
			return syscall.EEXIST
		case !exists && in.Flags&xattrReplace != 0:
			return errNoXattr
		}
		metadata[key] = string(value)
		return nil
	})
}

func (f *fileSystem) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.changeXattr("removexattr", in.NodeId, name, func(metadata map[string]string, key string) error {
		if _, exists := metadata[key]; !exists {
			return errNoXattr
		}
		delete(metadata, key)
		return nil
	})
}

// changeXattr stores a change at once, since only the store can say whether it fits.
func (f *fileSystem) changeXattr(op string, id uint64, name string, change func(metadata map[string]string, key string) error) fuse.Status {
	key, ok := strings.CutPrefix(name, userSpace)
	if !ok {
		return fuse.ENOTSUP
	} else if key == "" {
		return fuse.EINVAL
	}
	return f.onNode(op, id, exclusive, func(n *node) error {
		if err := f.mayChange(n); err != nil {
			return err
		}
		var refusal error
		err := f.commit(n, func(a *object.Attributes) error {
			if a.Metadata == nil {
				a.Metadata = map[string]string{}
			}
			refusal = change(a.Metadata, key)
			return refusal
		})
		switch {
		case refusal != nil && errors.Is(err, refusal):
			return refusal
		case errors.Is(err, object.ErrInvalid):
			return syscall.ENOSPC
		}
		return err
	})
}
