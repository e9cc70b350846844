package pades

import (
	"context"
	"crypto"
	"fmt"
	"io"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/intact"
	"github.com/signmill/signmill/formats/internal/mdp"
	"github.com/signmill/signmill/formats/internal/pdf"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/pki/revocation"
)

// Extend writes src to dst with its signatures raised to opts.Level, whoever made them. It is a
// [formats.ExtendFunc]. At B-LTA it always ends with a new document timestamp, and so renews an
// archived document. A PDF with no signature gets a document timestamp.
func Extend(ctx context.Context, dst io.Writer, src formats.Source, opts formats.Options) (formats.Receipt, error) {
	u, err := newUpdate(ctx, src, &opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	if !opts.Level.Includes(formats.BT) {
		return formats.Receipt{}, fault.New(fault.InvalidRequest, "there is nothing to add for level B-B").WithHint("extend to B-T, B-LT or B-LTA")
	}
	env, err := envelope(u.doc, u.fields, src, opts.PDF.Password)
	if err != nil {
		return formats.Receipt{}, err
	}
	if err := checkIntact(ctx, env); err != nil {
		return formats.Receipt{}, err
	}
	// A timestamp cannot be put into an existing signature, whose bytes later ones may cover. A
	// document timestamp proves its time instead.
	unsigned := len(env.Signatures)+len(env.Timestamps) == 0
	untimed := unsigned || slices.ContainsFunc(env.Signatures, func(s formats.Signature) bool { return len(s.Timestamps) == 0 })
	if (untimed || opts.Level == formats.BLTA) && !u.doc.MayAddField() {
		return formats.Receipt{}, encryptionForbids("adding a field for a document timestamp")
	}
	if u.rules.Certified && u.rules.Permission == mdp.NoChanges && (untimed || opts.Level != formats.BT) {
		u.warn(acrobatVoidsCertification)
	}
	if err := u.out.begin(ctx, dst, src, crypto.SHA256); err != nil {
		return formats.Receipt{}, err
	}
	if untimed {
		if err := u.appendTimestamp(ctx, env); err != nil {
			return u.receipt(err)
		}
	}
	switch {
	case opts.Level == formats.BT && !untimed:
		u.warn("the PDF is at level B-T already, so nothing was added")
	case opts.Level == formats.BT:
	case unsigned:
		err = u.appendStore(ctx, env)
	default:
		err = u.preserve(ctx, env)
	}
	return u.receipt(err)
}

// checkIntact refuses to vouch for the age of a broken signature. One whose algorithm is too
// weak to be checked is let through: it is in most need of a timestamp.
func checkIntact(ctx context.Context, env *formats.Envelope) error {
	all := slices.Clone(env.Signatures)
	for _, stamp := range env.Timestamps {
		all = append(all, stamp.Signature)
	}
	for _, s := range all {
		err := s.Err
		if err == nil {
			err = s.Check(ctx, s.Certificate.PublicKey)
		}
		if err != nil && (s.Err != nil || fault.CodeOf(err) != fault.DisallowedAlgorithm) {
			return fmt.Errorf("field %q: %w", s.Name, err)
		}
		// Its own timestamps lie outside its byte range. A named one is a document timestamp, and has its own turn.
		for _, stamp := range s.Timestamps {
			if stamp.Name != "" {
				continue
			}
			if err := intact.CheckTimestamp(ctx, stamp); err != nil {
				return fmt.Errorf("field %q: %w", s.Name, err)
			}
		}
	}
	return nil
}

// preserve takes timestamped signatures to B-LT, and on to B-LTA if that is asked for.
func (u *update) preserve(ctx context.Context, env *formats.Envelope) error {
	if err := u.appendStore(ctx, env); err != nil || u.opts.Level != formats.BLTA {
		return err
	}
	last := &formats.Envelope{Validation: env.Validation}
	if err := u.appendTimestamp(ctx, last); err != nil {
		return err
	}
	// Another authority may have answered this time, or the same one with another certificate.
	if revocation.Mentions(env.Validation, last.Timestamps[0].Certificate) {
		return nil
	}
	return u.appendStore(ctx, last)
}

// appendTimestamp appends a document timestamp, and adds it to the envelope.
func (u *update) appendTimestamp(ctx context.Context, env *formats.Envelope) error {
	field, err := u.newField("Timestamp", u.doc.Page(1), pdf.Rect{})
	if err != nil {
		return err
	}
	slot := &pdf.Slot{Size: usualTokenSize}
	u.fill(field, pdf.Dict{
		"Type": pdf.Name("DocTimeStamp"), "Filter": pdf.Name("Adobe.PPKLite"), "SubFilter": pdf.Name("ETSI.RFC3161"), "Contents": slot,
	})
	var token []byte
	err = u.appendSigned(slot, crypto.SHA256, func(digest []byte) (_ []byte, err error) {
		token, err = cms.Stamp(ctx, u.opts.Timestamper, crypto.SHA256, digest)
		return token, err
	})
	if err != nil {
		return err
	}
	stamp := cms.Timestamp(token, nil)
	env.Timestamps = append(env.Timestamps, stamp)
	for i := range env.Signatures {
		env.Signatures[i].Timestamps = append(env.Signatures[i].Timestamps, stamp)
	}
	return stamp.Err
}
