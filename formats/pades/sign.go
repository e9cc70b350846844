// Package pades signs and verifies PDF documents (ETSI EN 319 142).
//
// Start with [Sign]. It appends to the input and never rewrites it, so earlier signatures stay
// valid and memory does not grow with the file. [Extend] raises anyone's signatures to a higher
// level, and [Parse] finds them for package trust to validate.
package pades

import (
	"context"
	"io"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/mdp"
	"github.com/signmill/signmill/formats/internal/pdf"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/signing"
)

const subFilter pdf.Name = "ETSI.CAdES.detached"

// Sign writes src to dst with a new signature. It is a [formats.SignFunc]. It reads the few
// objects that it needs and then src once from start to end, and refuses a document before it
// writes anything.
func Sign(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	if err := opts.PDF.Validate(); err != nil {
		return formats.Receipt{}, err
	}
	policy, err := cms.PolicyAttribute(opts.PDF.Policy)
	if err != nil {
		return formats.Receipt{}, err
	}
	u, err := newUpdate(ctx, src, &opts)
	if err != nil {
		return formats.Receipt{}, err
	}
	slot := &pdf.Slot{Size: cms.MaxSize(signer) + len(policy)}
	if opts.Level.Includes(formats.BT) {
		slot.Size += cms.TimestampOverhead + usualTokenSize
	}
	if err := u.rootCause(u.prepare(signer, slot)); err != nil {
		return formats.Receipt{}, err
	}
	hash := signer.Algorithm().Hash()
	if err := u.out.begin(ctx, dst, src, hash); err != nil {
		return formats.Receipt{}, err
	}
	var signed *cms.SignedData
	err = u.appendSigned(slot, hash, func(digest []byte) (_ []byte, err error) {
		signed, err = cms.Sign(ctx, signer, digest, time.Time{}, policy)
		if err != nil {
			return nil, err
		}
		if opts.Level.Includes(formats.BT) {
			err = signed.AddTimestamps(ctx, opts.Timestamper)
		}
		return signed.Bytes(), err
	})
	if err == nil && opts.Level.Includes(formats.BLT) {
		err = u.preserve(ctx, &formats.Envelope{Signatures: signed.Signatures(nil), Validation: readStore(u.doc).all()})
	}
	return u.receipt(err)
}

// prepare makes every change to the document that the signature needs.
func (u *update) prepare(signer *signing.Signer, slot *pdf.Slot) error {
	opts := &u.opts.PDF
	at := u.opts.SigningTime()
	if err := u.maySign(); err != nil {
		return err
	}
	field, err := u.signatureField()
	if err != nil {
		return err
	}
	if err := checkSeedValues(field, signer, u.opts); err != nil {
		return err
	}
	if err := u.show(field, signer.Certificate(), at); err != nil {
		return err
	}
	signature := pdf.Dict{
		"Type": pdf.Name("Sig"), "Filter": pdf.Name("Adobe.PPKLite"), "SubFilter": subFilter, "M": pdf.Date(at), "Contents": slot,
	}
	for key, text := range map[pdf.Name]string{"Reason": opts.Reason, "Location": opts.Location, "ContactInfo": opts.Contact} {
		if text != "" {
			signature[key] = pdf.Text(text)
		}
	}
	if opts.Policy.ID != "" && opts.Reason != "" { // ETSI EN 319 142-1 §6.3
		delete(signature, "Reason")
		u.warn("the reason is not written into the signature, since PAdES forbids one beside a signature policy")
	}
	if references := u.references(field); references != nil {
		signature["Reference"] = references
	}
	ref := u.fill(field, signature)
	catalog := u.doc.Catalog()
	if opts.Certify == int(mdp.NoChanges) && u.opts.Level.Includes(formats.BLT) {
		u.warn(acrobatVoidsCertification)
	}
	if opts.Certify != 0 {
		catalog.Ensure("Perms").Set("DocMDP", ref)
	}
	if u.doc.Version == "1.7" && !u.rules.Signed && catalog.Key("Extensions").Key("ESIC").IsNull() {
		// PDF 2.0 has PAdES built in, and an extension cannot be declared for less than its base.
		catalog.Ensure("Extensions").Set("ESIC", pdf.Dict{"BaseVersion": pdf.Name("1.7"), "ExtensionLevel": 1})
	}
	return nil
}

func (u *update) maySign() error {
	switch {
	case u.rules.Permission == mdp.NoChanges:
		how := "locked by a signature"
		if u.rules.Certified {
			how = "certified"
		}
		return fault.New(fault.NotPermitted, `the PDF is %s with "no changes allowed", so a new signature would break it`, how).
			WithHint("ask its author for a copy that allows signing, or use a detached format such as cades")
	case u.opts.PDF.Certify != 0 && (u.rules.Signed || u.rules.Certified):
		return fault.New(fault.NotPermitted, "the PDF is already signed, and only its first signature can certify it").
			WithHint("sign it without certifying")
	case u.opts.Level == formats.BLTA && !u.doc.MayAddField():
		return encryptionForbids("adding a field for a document timestamp")
	}
	return nil
}

func (u *update) signatureField() (pdf.Field, error) {
	opts := &u.opts.PDF
	switch {
	case opts.Field != "":
		return u.emptyField(opts.Field)
	case opts.Seal == nil || u.rules.Certified:
		return u.newField("Signature", u.doc.Page(1), pdf.Rect{})
	}
	spot, err := u.placeSeal(opts.Seal)
	if err != nil {
		return pdf.Field{}, err
	}
	return u.newField("Signature", u.doc.Get(spot.Page), spot.Rect)
}

// references returns a signature's certification and its field's lock, as the signature itself
// must state them (ISO 32000-2 §12.8.2).
func (u *update) references(field pdf.Field) (references pdf.Array) {
	add := func(method pdf.Name, parameters pdf.Dict) pdf.Dict {
		parameters["Type"] = pdf.Name("TransformParams")
		parameters["V"] = pdf.Name("1.2")
		reference := pdf.Dict{"Type": pdf.Name("SigRef"), "TransformMethod": method, "TransformParams": parameters}
		references = append(references, reference)
		return reference
	}
	if u.opts.PDF.Certify != 0 {
		add("DocMDP", pdf.Dict{"P": u.opts.PDF.Certify})
	}
	if lock := field.Key("Lock"); lock.Dict() != nil {
		parameters := pdf.Dict{}
		for _, key := range []pdf.Name{"Action", "Fields", "P"} {
			if value := lock.Key(key); !value.IsNull() {
				parameters[key] = value.Object
			}
		}
		add("FieldMDP", parameters)["Data"] = u.doc.Catalog().Ref
	}
	return references
}
