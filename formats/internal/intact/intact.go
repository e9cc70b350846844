// Package intact keeps a format from adding to a file whose signatures are broken.
package intact

import (
	"context"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

// Check tests each signature with the certificate that it carries, and each timestamp. It says
// nothing of who signed. What needs a detached document that was not given is skipped.
func Check(ctx context.Context, signatures []formats.Signature) error {
	for _, sig := range signatures {
		if sig.Err != nil {
			return sig.Err
		}
		if sig.Certificate == nil {
			return fault.New(fault.UnknownSigner, "the signature holds no certificate for its signer").
				WithHint("ask the sender to include the signing certificate")
		}
		err := sig.Check(ctx, sig.Certificate.PublicKey)
		code := fault.CodeOf(err)
		// An enclosed signature is only carried along, so its algorithm may be an outdated one.
		skipped := code == fault.SourceNotFound || sig.Enclosed && code == fault.DisallowedAlgorithm
		if err != nil && !skipped {
			return err
		}
		for _, stamp := range slices.Concat(sig.Timestamps, sig.OtherTimestamps) {
			if err := CheckTimestamp(ctx, stamp); err != nil {
				return err
			}
		}
	}
	return nil
}

// CheckTimestamp finds damage. A token that merely cannot be checked, such as one by SHA-1, is
// no reason to refuse: renewing it is what extending is for.
func CheckTimestamp(ctx context.Context, stamp formats.Timestamp) error {
	err := stamp.Err
	if err == nil {
		err = stamp.Check(ctx, stamp.Certificate.PublicKey)
	}
	if uncheckable(err) && stamp.CheckImprint != nil {
		err = stamp.CheckImprint(ctx)
	}
	if uncheckable(err) {
		return nil
	}
	return err
}

func uncheckable(err error) bool {
	codes := []fault.Code{fault.UnknownSigner, fault.DisallowedAlgorithm, fault.UnsupportedDocument, fault.SourceNotFound}
	return slices.Contains(codes, fault.CodeOf(err))
}
