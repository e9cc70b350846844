package cms

import (
	"context"
	"crypto/x509"
	"fmt"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/revocation"
)

// LevelOf returns the level of a signature in any format, by the parts that are present: its
// Timestamps, revocation data about its certificate, and an Archival timestamp. A format
// marks a timestamp Archival only if it covers that data.
func LevelOf(sig *formats.Signature, data formats.ValidationData) formats.Level {
	switch {
	case len(sig.Timestamps) == 0:
		return formats.BB
	case sig.Certificate == nil || !revocation.Mentions(data, sig.Certificate):
		return formats.BT
	case slices.ContainsFunc(sig.Timestamps[1:], func(t formats.Timestamp) bool { return t.Archival }):
		return formats.BLTA
	}
	return formats.BLT
}

// Collect returns the validation data that an envelope of any format still lacks, for each signer
// and for the authority of each timestamp. Only the Certificate, Certificates, ClaimedTime,
// Timestamps, Archival and Err fields are read, so a signer can describe what it has just made.
//
// Nothing is fetched for a certificate whose good status the envelope already proves, once that
// proof is under an archive timestamp or the certificate has expired. So an old document can be
// renewed after its certificate authorities have stopped answering for it.
func Collect(ctx context.Context, collector formats.Collector, env *formats.Envelope) (formats.ValidationData, error) {
	if collector == nil {
		return formats.ValidationData{}, fault.New(fault.InvalidRequest, "validation data is needed, but no collector of it is configured").
			WithHint("set Options.Collector, or ask for level B-T")
	}
	stamps := slices.Clone(env.Timestamps)
	for _, sig := range env.Signatures {
		stamps = append(stamps, sig.Timestamps...)
	}
	now := time.Now()
	// sealedAt returns the time of the first archive timestamp after t.
	sealedAt := func(t time.Time) (at time.Time, sealed bool) {
		for _, stamp := range stamps {
			if stamp.Archival && stamp.ClaimedTime.After(t) && (!sealed || stamp.ClaimedTime.Before(at)) {
				at, sealed = stamp.ClaimedTime, true
			}
		}
		return at, sealed
	}

	var parts []formats.ValidationData
	collect := func(sig *formats.Signature, role string, provenAt time.Time, settled bool) error {
		if sig.Err != nil {
			return sig.Err
		}
		known := slices.Concat([]*x509.Certificate{sig.Certificate}, sig.Certificates, env.Validation.Certificates)
		if settled && proves(env.Validation, certs.Chain(sig.Certificate, known), provenAt) {
			return nil
		}
		data, err := collector.Collect(ctx, sig.Certificate, known)
		if err != nil {
			return fmt.Errorf("validation data for the %s: %w", role, err)
		}
		parts = append(parts, data)
		return nil
	}
	for _, sig := range env.Signatures {
		provenAt, settled := now, false
		if len(sig.Timestamps) > 0 && sig.Err == nil {
			provenAt = sig.Timestamps[0].ClaimedTime
			_, settled = sealedAt(provenAt)
			settled = settled || now.After(sig.Certificate.NotAfter)
		}
		if err := collect(&sig, "signer", provenAt, settled); err != nil {
			return formats.ValidationData{}, err
		}
	}
	for _, stamp := range stamps {
		provenAt, settled := sealedAt(stamp.ClaimedTime)
		if err := collect(&stamp.Signature, "timestamp authority", provenAt, settled); err != nil {
			return formats.ValidationData{}, err
		}
	}
	return without(env.Validation, parts...), nil
}

// proves reports whether data shows that no certificate of a complete chain was revoked at a time.
func proves(data formats.ValidationData, chain []*x509.Certificate, at time.Time) bool {
	for i, issuer := range chain[1:] {
		if revocation.Check(chain[i], issuer, data, at) != nil {
			return false
		}
	}
	return certs.SelfIssued(chain[len(chain)-1])
}
