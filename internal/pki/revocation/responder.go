package revocation

import (
	"bytes"
	"context"
	"crypto"
	"crypto/x509"
	"encoding/base64"
	"io"
	"math/big"
	"net/http"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

const (
	maxRequest   = 16 << 10
	responseLife = 24 * time.Hour
)

// Status is what a certificate authority knows of a serial number. The zero value means "unknown".
type Status struct {
	Issued    bool
	RevokedAt time.Time // zero unless it is revoked
	Reason    int       // a CRLReason (RFC 5280 §5.3.1)
}

// Responder is an http.Handler that answers OCSP requests about one issuer's certificates, by POST
// or GET. For GET, mount it with http.StripPrefix.
type Responder struct {
	Issuer *x509.Certificate
	Signer *signing.Signer // the issuer itself, or a responder that it certified for OCSP signing
	Lookup func(ctx context.Context, serial *big.Int) (Status, error)
	Now    func() time.Time // time.Now if nil
}

func (rs *Responder) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	request, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxRequest))
	if r.Method == http.MethodGet { // RFC 6960 §A.1
		request, err = base64.StdEncoding.DecodeString(strings.TrimPrefix(r.URL.Path, "/"))
	}
	if err != nil || len(request) > maxRequest {
		request = nil // which is answered as malformed
	}
	w.Header().Set("Content-Type", "application/ocsp-response")
	_, _ = w.Write(rs.respond(r.Context(), request)) // a client that has gone cannot be told
}

func (rs *Responder) respond(ctx context.Context, request []byte) []byte {
	r := ber.NewReader(request)
	fields := r.Enter(ber.Sequence).Enter(ber.Sequence)
	fields.Optional(ber.Context)     // version
	fields.Optional(ber.Context + 1) // requestor
	now := clock(rs.Now)
	var singles [][]byte
	for one := range fields.Next(ber.Sequence).All {
		encodedID := one.Children().Next(ber.Sequence)
		id := readCertID(encodedID)
		if r.Err() != nil {
			break
		}
		if !id.under(rs.Issuer) {
			return ber.Seq(responseStatus(ocsp.Unauthorized))
		}
		status, err := rs.Lookup(ctx, id.serial)
		if err != nil {
			return ber.Seq(responseStatus(ocsp.TryLater))
		}
		singles = append(singles, ber.Seq(encodedID.Raw, status.encode(), ber.Time(now), ber.Encode(ber.Context, ber.Time(now.Add(responseLife)))))
	}
	var extensions []byte
	nonce, ok := readExtensions(fields.Optional(ber.Context + 2))[oidNonce]
	if ok {
		extensions = nonceExtension(ber.Context+1, nonce)
	}
	const maxNonce = 3 + 128 // RFC 9654 §2.1
	if r.Err() != nil || len(singles) == 0 || len(nonce) > maxNonce {
		return ber.Seq(responseStatus(ocsp.Malformed))
	}

	cert := rs.Signer.Certificate()
	data := ber.Seq(ber.Encode(ber.Context+2, ber.Octets(keyHash(crypto.SHA1, cert))), ber.Time(now), ber.Seq(singles...), extensions)
	signature, err := rs.Signer.Sign(ctx, bytes.NewReader(data))
	if err != nil {
		return ber.Seq(responseStatus(ocsp.TryLater))
	}
	return WrapBasic(ber.Seq(data, certs.AlgorithmID(rs.Signer.Algorithm()), ber.Bits(signature), ber.Encode(ber.Context, ber.Seq(cert.Raw))))
}

func (s Status) encode() []byte {
	switch {
	case !s.RevokedAt.IsZero() && s.Reason != ocsp.Unspecified:
		return ber.Encode(statusRevoked, ber.Time(s.RevokedAt), ber.Encode(ber.Context, ber.Encode(ber.Enumerated, []byte{byte(s.Reason)})))
	case !s.RevokedAt.IsZero():
		return ber.Encode(statusRevoked, ber.Time(s.RevokedAt))
	case s.Issued:
		return ber.Encode(statusGood)
	}
	return ber.Encode(statusUnknown)
}

func clock(now func() time.Time) time.Time {
	if now == nil {
		return time.Now()
	}
	return now()
}
