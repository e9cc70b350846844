package worker

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"fmt"
	"io"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// This file makes what a check of the config signs, and what it signs with. All of it stays in
// memory, so a check never has a profile's real key sign a document that the log does not know.

// sampleDocument returns a small document that the format can sign.
func sampleDocument(format string) []byte {
	if format == formats.PAdES {
		return blankPDF()
	}
	return []byte(`<sample xmlns="urn:signmill:check">This text means nothing.</sample>`)
}

// sampleFiles is a folder with one small file.
type sampleFiles struct{}

func (sampleFiles) List(context.Context) ([]string, error) { return []string{"sample.xml"}, nil }

func (sampleFiles) Open(context.Context, string) (io.ReadCloser, error) {
	return io.NopCloser(bytes.NewReader(sampleDocument(formats.XAdES))), nil
}

// blankPDF has one page, which is larger than any usual paper so that every seal fits.
func blankPDF() []byte {
	objects := []string{
		"<< /Type /Catalog /Pages 2 0 R >>",
		"<< /Type /Pages /Kids [3 0 R] /Count 1 >>",
		"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 3400 3400] /Resources << >> >>",
	}
	body := bytes.NewBufferString("%PDF-1.7\n")
	table := fmt.Sprintf("xref\n0 %d\n0000000000 65535 f \n", len(objects)+1)
	for i, object := range objects {
		table += fmt.Sprintf("%010d 00000 n \n", body.Len())
		fmt.Fprintf(body, "%d 0 obj\n%s\nendobj\n", i+1, object)
	}
	fmt.Fprintf(body, "%strailer\n<< /Size %d /Root 1 0 R >>\nstartxref\n%d\n%%%%EOF\n", table, len(objects)+1, body.Len())
	return body.Bytes()
}

// fitToSample drops the options that point into a real document, which the sample cannot satisfy.
func fitToSample(opts *formats.Options) {
	opts.PDF.Field = ""
	if opts.PDF.Seal != nil {
		seal := *opts.PDF.Seal
		seal.Page = 0
		if seal.Anchor != "" { // x and y are then offsets from the marker
			seal.Anchor = ""
			seal.Fallback = nil
			seal.X = 0
			seal.Y = 0
		}
		opts.PDF.Seal = &seal
	}
	opts.XML.Layout = formats.LayoutPlain
	opts.XML.Place = ""
	opts.XML.Position = ""
	opts.XML.Reference = ""
	if opts.XML.Transform == formats.TransformOASIS {
		opts.XML.Transform = ""
	}
}

// throwawayKeys makes signers that stand in for the profiles' keys.
type throwawayKeys struct {
	rsa *rsa.PrivateKey // made once, since that takes a while
}

// signerLike returns a signer with a new key of the same kind as real's, and a
// certificate in the same name, which a visible seal must be able to show.
func (k *throwawayKeys) signerLike(real *x509.Certificate, algorithm signing.Algorithm) (*signing.Signer, error) {
	key, err := k.keyLike(real.PublicKey)
	if err != nil {
		return nil, err
	}
	cert, err := unsignedCertificate(real.RawSubject, key.Public())
	if err != nil {
		return nil, err
	}
	return signing.NewSigner(signing.FromSigner(key), algorithm, []*x509.Certificate{cert})
}

// unsignedCertificate returns a self-issued certificate (RFC 5280 §4.1) with no valid signature, which
// no verifier would accept. It is encoded here because crypto/x509 refuses keys on Brainpool curves.
func unsignedCertificate(subject []byte, key crypto.PublicKey) (*x509.Certificate, error) {
	publicKey, err := certs.MarshalPublicKey(key)
	if err != nil {
		return nil, err
	}
	fromNow := func(d time.Duration) []byte {
		return ber.Encode(ber.GeneralizedTime, []byte(time.Now().Add(d).UTC().Format("20060102150405Z")))
	}
	ecdsaWithSHA256 := ber.Seq(ber.OID("1.2.840.10045.4.3.2"))
	version3 := ber.Encode(ber.Context, ber.Int(2))
	validity := ber.Seq(fromNow(-time.Hour), fromNow(time.Hour))
	fields := ber.Seq(version3, ber.Int(1), ecdsaWithSHA256, subject, validity, subject, publicKey)
	return certs.Parse(ber.Seq(fields, ecdsaWithSHA256, ber.Encode(ber.BitString, []byte{0, 0})))
}

func (k *throwawayKeys) keyLike(public crypto.PublicKey) (key crypto.Signer, err error) {
	switch public := public.(type) {
	case *ecdsa.PublicKey:
		return ecdsa.GenerateKey(public.Curve, rand.Reader)
	case ed25519.PublicKey:
		_, key, err = ed25519.GenerateKey(rand.Reader)
		return key, err
	}
	if k.rsa == nil {
		k.rsa, err = rsa.GenerateKey(rand.Reader, 2048)
	}
	return k.rsa, err
}
