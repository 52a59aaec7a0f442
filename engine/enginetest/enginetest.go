// Package enginetest checks an engine with the suite that the built-in engines pass.
package enginetest

import (
	"errors"
	"io"
	"testing"

	"github.com/kinetickv/kinetickv/engine"
	inner "github.com/kinetickv/kinetickv/internal/drive/engine"
	"github.com/kinetickv/kinetickv/internal/drive/engine/conformance"
	"github.com/kinetickv/kinetickv/internal/drive/engine/plaindb"
)

// Run checks order, bounds, sizes, large commits and concurrent readers, and that a
// durable engine keeps its data when it is reopened. It cannot cut the power, so it
// takes the engine's word on crashes.
//
// open returns the store that dir stands for: an empty one for a new dir. An engine
// that is an io.Closer is closed after each use.
func Run(t *testing.T, open func(dir string) (engine.Engine, error)) {
	t.Helper()
	conformance.Run(t, func(dir string) (inner.Engine, bool, error) {
		e, err := open(dir)
		if err != nil {
			return nil, false, err
		}
		return closing{plaindb.New(e), e}, e.Durable(), nil
	})
}

type closing struct {
	*plaindb.DB
	store engine.Engine
}

func (c closing) Close() error {
	err := c.DB.Close()
	if closer, ok := c.store.(io.Closer); ok {
		err = errors.Join(err, closer.Close())
	}
	return err
}
