package audit

import (
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
)

// Pins say whom a checker trusts. They must come from somewhere other than the log.
type Pins struct {
	// Keys are all the keys that have signed the log's checkpoints.
	Keys []crypto.PublicKey

	// Authorities are the certificates of timestamp authorities, or of their issuers. With
	// none, an anchor is checked to be intact, but not to come from anyone in particular.
	Authorities []*x509.Certificate
}

func (p Pins) validate() error {
	for _, key := range p.Keys {
		if _, err := newNoteKey("", key); err != nil {
			return err
		}
	}
	return nil
}

// AnchorTime returns the time in the anchor that covers size entries, such as [Head.Anchored].
// The anchor is checked to be intact, but not to come from anyone in particular.
func (l *Log) AnchorTime(ctx context.Context, size int64) (time.Time, error) {
	s, err := l.seal(ctx, size, true, Pins{})
	return s.anchored, err
}

// checkAnchor returns the time that a token attests for a checkpoint.
func (p Pins) checkAnchor(ctx context.Context, token, checkpoint []byte) (time.Time, error) {
	stamp := cms.Timestamp(token, cms.DigestOf(checkpoint), p.Authorities...)
	if stamp.Err != nil {
		return time.Time{}, stamp.Err
	}
	if stamp.Certificate == nil || !slices.Contains(stamp.Certificate.ExtKeyUsage, x509.ExtKeyUsageTimeStamping) {
		return time.Time{}, errors.New("its signer is not certified for timestamps")
	}
	if err := stamp.Check(ctx, stamp.Certificate.PublicKey); err != nil {
		return time.Time{}, err
	}
	for _, cert := range certs.Chain(stamp.Certificate, slices.Concat(p.Authorities, stamp.Certificates)) {
		if !certs.ValidAt(cert, stamp.ClaimedTime) {
			return time.Time{}, fmt.Errorf("certificate %q was not valid at the time that it attests", cert.Subject)
		}
		if len(p.Authorities) == 0 || slices.ContainsFunc(p.Authorities, cert.Equal) {
			return stamp.ClaimedTime, nil
		}
	}
	return time.Time{}, fmt.Errorf("%q is not a pinned timestamp authority", stamp.Certificate.Subject)
}
