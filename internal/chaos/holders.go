package chaos

import (
	"context"
	"errors"
	"time"

	"github.com/kinetickv/kinetickv/internal/fleet"
	"github.com/kinetickv/kinetickv/internal/replica"
	"github.com/kinetickv/kinetickv/kineticctl"
	"github.com/kinetickv/kinetickv/rangetable"
)

// Holds reports whether a drive has a record of that drive key which was stamped at a
// time or later. It asks the drive itself, whatever epoch that is at.
func (r *Rig) Holds(ctx context.Context, ref rangetable.Drive, key []byte, since time.Time) (bool, error) {
	drive := r.connect(ref)
	epoch, err := drive.ClusterVersion(ctx)
	if err != nil {
		return false, err
	}
	result, err := drive.Do(ctx, kineticctl.Request{Op: kineticctl.OpGetVersion, ClusterVersion: epoch, Record: kineticctl.Record{Key: key}})
	if errors.Is(err, kineticctl.ErrNotFound) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	version, err := replica.ParseVersion(result.Record.Version)
	return err == nil && version.Time >= uint64(since.UnixNano()), err
}

// connect returns an admin's connection to a drive, which the rig closes.
func (r *Rig) connect(ref rangetable.Drive) *kineticctl.Drive {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.drives[ref.WWN] == nil {
		r.drives[ref.WWN] = kineticctl.New(kineticctl.Config{
			Addr: ref.Addr, WWN: ref.WWN, Identity: fleet.AdminIdentity, Key: r.secret.DriveKey(fleet.AdminIdentity), Timeout: callTimeout,
		})
	}
	return r.drives[ref.WWN]
}

// Ruins names the drive whose data the strike destroys, if there is one.
func (s *Strike) Ruins() (drive string, ok bool) {
	return s.drive.Name, s.Kind.Destroys() && s.Kind != WipeServer
}
