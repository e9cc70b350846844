package audit

import (
	"context"
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"time"

	"github.com/digitorus/timestamp"

	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

var (
	authorityRoot = testpki.Root("Authority Root")
	authority     = stamper{authorityRoot.Issue("Authority", signing.ES256, func(c *x509.Certificate) {
		usage, _ := asn1.Marshal([]asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, 8}})
		c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Critical: true, Value: usage}}
	})}
)

// stamper makes tokens with another implementation than the one that checks them.
type stamper struct{ *testpki.Identity }

func (s stamper) Timestamp(_ context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	info := timestamp.Timestamp{HashAlgorithm: hash, HashedMessage: digest, Time: time.Now(), Policy: asn1.ObjectIdentifier{2, 999, 1}, AddTSACertificate: true}
	response, err := info.CreateResponseWithOpts(s.Cert, s.Key, crypto.SHA256)
	if err != nil {
		return nil, err
	}
	parsed, err := timestamp.ParseResponse(response)
	if err != nil {
		return nil, err
	}
	return parsed.RawToken, nil
}

// hanging answers only once its channel is closed.
type hanging struct{ until chan struct{} }

func (h hanging) Timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	<-h.until
	return authority.Timestamp(ctx, hash, digest)
}
