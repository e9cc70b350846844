package trust

import (
	"context"
	"fmt"
	"net/url"

	"github.com/signmill/signmill/fault"
)

// noVersion is below every version, so advancing the state to it only reads the state.
const noVersion = -1

// rollback refuses a pack below the highest version that one of its signers has had accepted in
// its series. It comes last, so that only an accepted version is remembered.
//
// A signer is known by its name on the allowlist and not by its key, so a rotation does not
// reopen the way to its old packs.
func (v *validation) rollback(ctx context.Context, signers []string) error {
	a := v.envelope.Artifact
	if a.Series == "" {
		return nil
	}
	check := func(version int64, signer ...string) error {
		names := append([]string{a.Tenant, a.Environment, a.Series}, signer...)
		highest, err := v.advance(ctx, version, "pack", names...)
		if err != nil || highest <= a.Version {
			return err
		}
		return fault.New(fault.RolledBack, "this is version %d of %q, and version %d was already accepted", a.Version, a.Series, highest).
			WithHint("use the newer version, or have the publisher issue this content under a higher number")
	}

	// Earlier releases kept one version for a series, whoever had signed it. That still binds all signers.
	if err := check(noVersion); err != nil {
		return err
	}
	// Nothing is recorded for one signer before every other has passed.
	for _, version := range []int64{noVersion, a.Version} {
		for _, signer := range signers {
			if err := check(version, signer); err != nil {
				return err
			}
		}
	}
	return nil
}

// advance raises the version that the state keeps under these names, and returns the highest.
func (v *validation) advance(ctx context.Context, version int64, kind string, names ...string) (int64, error) {
	if v.State == nil {
		v.report.warn("no state is kept, so a rollback would go unnoticed")
		return version, nil
	}
	key := kind
	for _, name := range names {
		key += "/" + url.PathEscape(name)
	}
	highest, err := v.State.Advance(ctx, key, version)
	if err != nil {
		return 0, fmt.Errorf("rollback state: %w", err)
	}
	return highest, nil
}
