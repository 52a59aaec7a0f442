package kineticctl

import (
	"context"
	"errors"
	"fmt"

	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// maxFenceAttempts bounds how often Fence loses to other fencers.
const maxFenceAttempts = 32

// ClusterVersion returns the drive's current cluster version, authenticated.
func (d *Drive) ClusterVersion(ctx context.Context) (int64, error) {
	// Either 0 is right, or the signed refusal says what is.
	_, err := d.Do(ctx, Request{Op: OpNoop})
	if wrong := (*ClusterVersionError)(nil); errors.As(err, &wrong) {
		return wrong.Drive, nil
	}
	return 0, err
}

// SetClusterVersion changes the cluster version if it is from. A drive that is
// already at to is a success, so the call can be repeated after a lost reply.
// At any other, the error is a *ClusterVersionError.
func (d *Drive) SetClusterVersion(ctx context.Context, from, to int64) error {
	setup := &kinetic.Setup{NewClusterVersion: kinetic.Some(to), Op: kinetic.SetupClusterVersion}
	_, err := d.ask(ctx, d.shared.do, newCall(kinetic.TypeSetup, from, kinetic.Body{Setup: setup}))
	if wrong := (*ClusterVersionError)(nil); errors.As(err, &wrong) && wrong.Drive == to {
		return nil
	}
	return err
}

// Fence raises the cluster version to at least to, and never lowers it. A drive
// at 0 may have lost its data, so it is left alone: ErrUnfenced.
func (d *Drive) Fence(ctx context.Context, to int64) error {
	raised := false
	for range maxFenceAttempts {
		// Reading again after a success catches the simulator, where two
		// simultaneous changes can both succeed.
		current, err := d.ClusterVersion(ctx)
		switch {
		case err != nil && raised:
			return d.partly(err)
		case err != nil:
			return err
		case current == 0:
			return d.failed(ErrUnfenced, false)
		case current >= to:
			return nil
		}
		err = d.SetClusterVersion(ctx, current, to)
		if wrong := (*ClusterVersionError)(nil); err != nil && !errors.As(err, &wrong) {
			return err
		}
		raised = raised || err == nil
	}
	return d.failed(fmt.Errorf("%w: the cluster version keeps changing", ErrBusy), raised)
}
