package pades

import (
	"context"
	"math"
	"slices"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/pdf"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
)

// store is the validation data in a file, by where each piece of it lies.
type store []stored

type stored struct {
	offset int64
	data   formats.ValidationData
}

// readStore reads the document security store (ISO 32000-2 §12.8.4.3). Some writers list a piece
// only under the signature that it serves.
func readStore(doc *pdf.Document) (s store) {
	seen := map[pdf.Ref]bool{}
	each := func(list pdf.Value, read func(der []byte) formats.ValidationData) {
		for stream := range list.Items() {
			if !seen[stream.Ref] && stream.IsStream() {
				seen[stream.Ref] = true
				s = append(s, stored{stream.Offset(), read(stream.Data())})
			}
		}
	}
	lists := func(certificates, responses, crls pdf.Value) {
		each(certificates, func(der []byte) (data formats.ValidationData) {
			if cert, err := certs.Parse(der); err == nil {
				data.Certificates = append(data.Certificates, cert)
			}
			return data
		})
		each(responses, func(der []byte) formats.ValidationData { return formats.ValidationData{OCSP: [][]byte{der}} })
		each(crls, func(der []byte) formats.ValidationData { return formats.ValidationData{CRLs: [][]byte{der}} })
	}
	dss := doc.Catalog().Key("DSS")
	lists(dss.Key("Certs"), dss.Key("OCSPs"), dss.Key("CRLs"))
	for signature := range dss.Key("VRI").Dict() {
		vri := dss.Key("VRI").Key(signature)
		lists(vri.Key("Cert"), vri.Key("OCSP"), vri.Key("CRL"))
	}
	return s
}

func (s store) all() formats.ValidationData { return s.before(math.MaxInt64) }

func (s store) before(offset int64) formats.ValidationData {
	var parts []formats.ValidationData
	for _, piece := range s {
		if piece.offset < offset {
			parts = append(parts, piece.data)
		}
	}
	return cms.Merge(parts...)
}

// appendStore appends the validation data that the envelope lacks, and adds it to the envelope.
func (u *update) appendStore(ctx context.Context, env *formats.Envelope) error {
	data, err := cms.Collect(ctx, u.opts.Collector, env)
	if err != nil {
		return err
	}
	if len(data.Certificates)+len(data.OCSP)+len(data.CRLs) == 0 {
		if len(env.Signatures) == 0 {
			return nil
		}
		// An earlier signature brought it all, but the EU's validator counts the store only
		// for the signatures that precede a change to it.
		data.Certificates = append(data.Certificates, env.Signatures[len(env.Signatures)-1].Certificate)
	}
	env.Validation = cms.Merge(env.Validation, data)
	catalog := u.doc.Catalog()
	if catalog.Key("DSS").Dict() == nil {
		catalog.Set("DSS", u.doc.Add(pdf.Dict{"Type": pdf.Name("DSS")}).Ref)
	}
	dss := catalog.Key("DSS")
	add := func(key pdf.Name, pieces [][]byte) {
		var refs pdf.Array
		for _, der := range pieces {
			refs = append(refs, u.doc.Add(&pdf.Stream{Data: der}).Ref)
		}
		if refs != nil { // always as a direct array: pyHanko takes a grown indirect one for tampering
			dss.Set(key, slices.Concat(dss.Key(key).Array(), refs))
		}
	}
	var certificates [][]byte
	for _, cert := range data.Certificates {
		certificates = append(certificates, cert.Raw)
	}
	add("Certs", certificates)
	add("OCSPs", data.OCSP)
	add("CRLs", data.CRLs)

	revision, err := u.doc.Encode(u.out.id())
	if err != nil {
		return err
	}
	return u.commit(revision)
}
