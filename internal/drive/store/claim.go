package store

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/drive/engine"
)

// aboveAll is past every key that a store of somebody else's is likely to hold.
var aboveAll = bytes.Repeat([]byte{0xff}, 64)

// Claim ties an engine that lies outside the drive's directory to the drive of that
// name, and refuses one that holds anything else. A volatile engine is emptied, since
// what it has kept may not be all. A durable one that was claimed before must say so.
func Claim(e engine.Engine, name string, claimed, volatile bool) error {
	owner, empty, err := readOwner(e)
	mark := append([]byte{ownerFormat}, name...)
	switch {
	case err != nil:
		return fmt.Errorf("read the engine's owner: %w", err)
	case !empty && !bytes.Equal(owner, mark):
		return errors.New("its engine holds data that is not this drive's; give it an empty store")
	case empty && claimed && !volatile:
		return errors.New("its data is missing from the engine; empty the directory to start a new drive")
	case !empty && !volatile:
		return nil
	}
	return e.Commit([]engine.Op{{Kind: engine.DeleteRange, Key: []byte{0}, End: aboveAll}, {Key: ownerKey, Value: mark}}, true)
}

func readOwner(e engine.Engine) (owner []byte, empty bool, err error) {
	view, err := e.View()
	if err != nil {
		return nil, false, err
	}
	defer view.Release()
	if owner, err = view.Get(nil, ownerKey); !errors.Is(err, ErrNotFound) {
		return owner, false, err
	}
	empty = true
	err = view.Scan([]byte{0}, aboveAll, false, func(_, _ []byte) bool {
		empty = false
		return false
	})
	return nil, empty, err
}
