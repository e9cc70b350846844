package revocation_test

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func withoutOCSP(c *x509.Certificate) { c.OCSPServer = nil }

func TestVersion1CRL(t *testing.T) {
	rig := testtsa.New(t)
	good, revoked := rig.Issue("Good", signing.ES256, withoutOCSP), rig.Issue("Revoked", signing.ES256, withoutOCSP)
	now := time.Now().Add(-time.Minute)
	algorithm := certs.AlgorithmID(signing.ES256)
	tbs := ber.Seq(algorithm, rig.CA.Cert.RawSubject, ber.Time(now), ber.Time(now.AddDate(0, 0, 1)), ber.Seq(ber.Seq(ber.BigInt(revoked.Cert.SerialNumber), ber.Time(now))))
	list := ber.Seq(tbs, algorithm, ber.Bits(must.Get(rig.CA.Signer().Sign(t.Context(), bytes.NewReader(tbs)))))
	if text := testssl.Run(t, testssl.Files{"crl": list}, "crl -inform DER -in crl -text -noout"); !bytes.Contains(text, []byte("Version 1")) {
		t.Fatalf("OpenSSL reads it as\n%s", text)
	}
	rig.Replace("/ca/crl", testtsa.Serve(list))

	data, err := rig.Collector().Collect(t.Context(), good.Cert, good.Chain)
	must.Succeed(t, err)
	must.Succeed(t, revocation.Check(good.Cert, rig.CA.Cert, data, time.Now()))
	if _, err := rig.Collector().Collect(t.Context(), revoked.Cert, revoked.Chain); fault.CodeOf(err) != fault.CertificateRevoked {
		t.Errorf("got %v", err)
	}
}

func TestCRLThatCanNeverServeFailsAtOnce(t *testing.T) {
	rig := testtsa.New(t)
	signer := rig.Issue("Signer", signing.ES256, withoutOCSP)
	with := func(value []byte, oid ...int) http.HandlerFunc {
		return testtsa.Serve(rig.CRL(rig.CA, pkix.Extension{Id: asn1.ObjectIdentifier(oid), Critical: true, Value: value}))
	}
	for want, handler := range map[string]http.HandlerFunc{
		"unknown critical extension": with(ber.Seq(), 1, 2, 3),
		"only some":                  with(ber.Int(1), 2, 5, 29, 27),
		"other certificates":         with(ber.Seq(ber.Encode(ber.Primitive+2, []byte{0xff})), 2, 5, 29, 28),
		"indirect":                   testtsa.Serve(rig.CRL(rig.Root)),
		"HTTP 410":                   func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusGone) },
		"revocation.max_crl_mib":     testtsa.Serve(make([]byte, 1<<20+1)),
	} {
		rig.Replace("/ca/crl", handler)
		collector := rig.Collector()
		collector.MaxCRL = 1 << 20
		_, err := collector.Collect(t.Context(), signer.Cert, signer.Chain)
		if f := fault.From(err); f == nil || f.Code != fault.RevocationUnknown || !strings.Contains(f.Message+f.Hint, want) {
			t.Errorf("got %+v, want %q", f, want)
		}
	}
}

func TestCollectionStopsAtATrustAnchor(t *testing.T) {
	rig := testtsa.New(t)
	unlisted := testpki.Root("Unreachable Root").Issue("Qualified TSA", signing.ES256, testtsa.AsTSA)
	tsa, signer := rig.Issue("TSA", signing.ES256, testtsa.AsTSA), rig.Issue("Signer", signing.ES256)
	for name, c := range map[string]struct {
		id                        *testpki.Identity
		anchors, timestampAnchors []*x509.Certificate
		answers                   int
	}{
		"a TSA that is the anchor":          {unlisted, nil, unlisted.Chain[:1], 0},
		"the same, beside its root":         {unlisted, nil, unlisted.Chain, 0},
		"a TSA under an anchor":             {tsa, nil, tsa.Chain[1:2], 1},
		"a whole chain of anchors":          {tsa, nil, tsa.Chain, 2},
		"a signer under an anchor":          {signer, signer.Chain[1:2], nil, 1},
		"a signer under a TSA's own anchor": {signer, nil, signer.Chain[1:2], 2},
	} {
		collector := rig.Collector()
		collector.Anchors, collector.TimestampAnchors = c.anchors, c.timestampAnchors
		data, err := collector.Collect(t.Context(), c.id.Cert, nil)
		if err != nil || len(data.OCSP) != c.answers {
			t.Errorf("%s: %d answers, %v", name, len(data.OCSP), err)
		}
	}
}

func TestImpatientCallerLeavesTheFetchRunning(t *testing.T) {
	rig, ctx := testtsa.New(t), t.Context()
	signer, collector := rig.Issue("Signer", signing.ES256), rig.Collector()
	answer := make(chan struct{})
	rig.Replace("/ca/ocsp", func(w http.ResponseWriter, r *http.Request) {
		<-answer
		rig.OCSP(rig.CA, rig.Responder).ServeHTTP(w, r)
	})
	for range 3 {
		if _, err := collector.CollectWithin(ctx, time.Millisecond, signer.Cert, signer.Chain); !errors.Is(err, revocation.ErrPending) {
			t.Errorf("got %v", err)
		}
	}
	close(answer)
	must.Get(collector.Collect(ctx, signer.Cert, signer.Chain))
	if n := rig.Requests("/ca/ocsp"); n != 1 {
		t.Errorf("%d requests", n)
	}

	// A failure is held for a moment, and then a new fetch is made.
	other := rig.Issue("Other", signing.ES256)
	rig.SetTime(time.Now())
	rig.Replace("/ca/ocsp", func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, "garbage") })
	rig.Replace("/ca/crl", testtsa.Down)
	for range 3 {
		if _, err := collector.CollectWithin(ctx, time.Hour, other.Cert, other.Chain); fault.CodeOf(err) != fault.RevocationUnavailable {
			t.Errorf("got %v", err)
		}
	}
	if n := rig.Requests("/ca/crl"); n != 1 {
		t.Errorf("%d requests for the CRL", n)
	}
	rig.Replace("/ca/ocsp", nil)
	rig.SetTime(time.Now().Add(time.Minute))
	must.Get(collector.CollectWithin(ctx, time.Hour, other.Cert, other.Chain))
}
