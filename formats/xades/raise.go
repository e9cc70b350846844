package xades

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"hash"
	"slices"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/internal/pki/cms"
)

// raiseNew raises a signature that has just been made. An archive timestamp covers what the
// references yield, in their order. The document is nearly always first, so its digest is
// continued and it is not read again.
func raiseNew(ctx context.Context, el *etree.Element, algorithm crypto.Hash, about subject, opts formats.Options) error {
	s := &signature{doc: &document{files: about.files}, el: el}
	if err := s.read(); err != nil {
		return err
	}
	position := slices.Index(s.references, s.data()[0])
	method := c14n.Method{Form: c14n.Exclusive}
	if document := s.references[position]; document.nodes && !document.detached {
		method = document.method // a node set is covered in the timestamp's form, which must then be the digest's
	}
	archive := about.digest
	if position > 0 && opts.Level == formats.BLTA {
		var earlier bytes.Buffer
		err := s.emitReferences(ctx, &earlier, s.references[:position], method)
		if err != nil {
			return err
		}
		archive, err = about.replay(func() hash.Hash {
			h := algorithm.New()
			h.Write(earlier.Bytes())
			return h
		})
		if err != nil {
			return err
		}
	}
	return s.raise(ctx, opts, stampMethod{algorithm, method}, archive, s.references[position+len(about.parts):])
}

// stampMethod says how what a timestamp covers is digested.
type stampMethod struct {
	hash crypto.Hash
	form c14n.Method
}

// knownChain tells a collector of the signer's issuers, which a KeyInfo with the leaf alone does not hold.
type knownChain struct {
	formats.Collector
	chain []*x509.Certificate
}

func (k knownChain) Collect(ctx context.Context, cert *x509.Certificate, known []*x509.Certificate) (formats.ValidationData, error) {
	return k.Collector.Collect(ctx, cert, slices.Concat(known, k.chain))
}

// raise adds what the signature lacks for a level (ETSI EN 319 132-1 §6.3). The archive hash
// has been given all of the signature's references but the remaining ones.
func (s *signature) raise(ctx context.Context, opts formats.Options, method stampMethod, archive hash.Hash, remaining []*reference) error {
	had := s.claims(s.validationData(), nil)
	if had.Err != nil {
		return had.Err
	}
	if len(had.Timestamps) == 0 {
		h := method.hash.New()
		if err := emitElements(h, method.form, s.value); err != nil {
			return err
		}
		if err := s.addTimestamp(ctx, "xades:SignatureTimeStamp", opts.Timestamper, method, h); err != nil {
			return err
		}
	}
	if !opts.Level.Includes(formats.BLT) || opts.Level == formats.BLT && had.Level.Includes(formats.BLT) {
		return nil
	}
	if err := s.addValidation(ctx, opts.Collector, false); err != nil || opts.Level == formats.BLT {
		return err
	}
	if err := s.emitArchive(ctx, archive, remaining, s.unsigned(), method.form, false); err != nil {
		return err
	}
	if err := s.addTimestamp(ctx, "xades141:ArchiveTimeStamp", opts.Timestamper, method, archive); err != nil {
		return err
	}
	return s.addValidation(ctx, opts.Collector, true) // another authority may have answered this time
}

// addProperty appends an unsigned signature property.
func (s *signature) addProperty(name string, attrs ...string) *etree.Element {
	parent := s.unsignedParent()
	if parent == nil {
		outer := child(s.qualifying, "", "UnsignedProperties")
		if outer == nil {
			outer = add(s.qualifying, "xades:UnsignedProperties")
		}
		parent = add(outer, "xades:UnsignedSignatureProperties")
	}
	return add(parent, name, attrs...)
}

func (s *signature) addTimestamp(ctx context.Context, name string, tsa formats.Timestamper, method stampMethod, covered hash.Hash) error {
	token, err := cms.Stamp(ctx, tsa, method.hash, covered.Sum(nil))
	if err != nil {
		return err
	}
	el := s.addProperty(name, "Id", newID("timestamp"))
	add(el, "ds:CanonicalizationMethod", "Algorithm", formURIs[method.form.Form])
	addBase64(el, "xades:EncapsulatedTimeStamp", token)
	return nil
}

// addValidation embeds what is missing to validate the signature, its countersignatures and
// their timestamps, or else the last timestamp alone.
func (s *signature) addValidation(ctx context.Context, collector formats.Collector, lastOnly bool) error {
	data := s.validationData()
	claims := s.claims(data, nil)
	if claims.Err != nil {
		return claims.Err
	}
	data.Certificates = claims.Certificates
	envelope := &formats.Envelope{Validation: data, Timestamps: claims.Timestamps[len(claims.Timestamps)-1:]}
	if !lastOnly {
		envelope.Signatures, envelope.Timestamps = []formats.Signature{claims}, nil
		for _, other := range s.doc.signatures {
			if other.countersigned() == s && s.encloses(other) {
				envelope.Signatures = append(envelope.Signatures, other.claims(other.validationData(), nil))
			}
		}
	}
	missing, err := cms.Collect(ctx, collector, envelope)
	if err != nil {
		return err
	}
	s.embed(missing)
	return nil
}

// embed adds validation data. The signature's own two properties for it may occur only once, and
// not after an archive timestamp, so later data goes with the last timestamp.
func (s *signature) embed(data formats.ValidationData) {
	if len(data.Certificates)+len(data.CRLs)+len(data.OCSP) == 0 {
		return
	}
	has := func(name string) bool { return child(s.unsignedParent(), "", name) != nil }
	var later *etree.Element
	addValues := func(local string) *etree.Element {
		if !has(local) && !s.isArchived() {
			return s.addProperty("xades:" + local)
		}
		if later == nil {
			later = s.addProperty("xades141:TimeStampValidationData")
		}
		return add(later, "xades:"+local)
	}
	if len(data.Certificates) > 0 {
		values := addValues("CertificateValues")
		for _, cert := range data.Certificates {
			addBase64(values, "xades:EncapsulatedX509Certificate", cert.Raw)
		}
	}
	if len(data.CRLs)+len(data.OCSP) > 0 {
		values := addValues("RevocationValues")
		addList(values, "CRL", data.CRLs)
		addList(values, "OCSP", data.OCSP)
	}
}

func addList(parent *etree.Element, kind string, values [][]byte) {
	if len(values) > 0 {
		list := add(parent, "xades:"+kind+"Values")
		for _, der := range values {
			addBase64(list, "xades:Encapsulated"+kind+"Value", der)
		}
	}
}
