package trust_test

import (
	"context"
	"crypto/rand"
	"crypto/x509"
	"math/big"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

// archive has a signer whose certificate has expired, and three generations of authorities.
type archive struct{ root, signer, first, second, current *testpki.Identity }

func newArchive() archive {
	root := testpki.Root("Root", valid(-1000, 1000))
	tsa := func(from, to int) *testpki.Identity { return root.Issue("TSA", signing.ES256, asTSA, valid(from, to)) }
	return archive{root, root.Issue("Alice", signing.ES256, valid(-900, -800)), tsa(-900, -600), tsa(-700, -300), tsa(-900, 300)}
}

func (a archive) verifier() trust.Verifier {
	return trust.Verifier{Policy: trust.Pin(a.signer.Cert).WithTimestampAuthorities(a.root.Cert)}
}

func (a archive) crl(issued time.Time, revoked *testpki.Identity, at time.Time) formats.ValidationData {
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: issued, NextUpdate: issued.AddDate(0, 0, 7)}
	if revoked != nil {
		list.RevokedCertificateEntries = []x509.RevocationListEntry{{SerialNumber: revoked.Cert.SerialNumber, RevocationTime: at}}
	}
	return formats.ValidationData{CRLs: [][]byte{must.Get(x509.CreateRevocationList(rand.Reader, list, a.root.Cert, a.root.Key))}}
}

func TestTimestampsProveTime(t *testing.T) {
	a := newArchive()
	type stamps = []formats.Timestamp
	signedAt := day(-850)
	old := stamp(a.first, signedAt, false)
	lax := a.root.Issue("Lax", signing.ES256, valid(-900, 300), func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageTimeStamping} })
	for name, c := range map[string]struct {
		stamps stamps
		code   fault.Code
	}{
		"none":                         {nil, fault.CertificateExpired},
		"trusted":                      {stamps{stamp(a.current, signedAt, false)}, ""},
		"after the expiry":             {stamps{stamp(a.current, day(-700), false)}, fault.CertificateExpired},
		"before the certificate":       {stamps{stamp(a.root.Issue("TSA", signing.ES256, asTSA, valid(-999, 9)), day(-950), false)}, fault.CertificateNotYetValid},
		"by a stranger":                {stamps{stamp(newArchive().current, signedAt, false)}, fault.CertificateExpired},
		"by a mere signer":             {stamps{stamp(a.root.Issue("Bob", signing.ES256, valid(-900, 9)), signedAt, false)}, fault.CertificateExpired},
		"usage not critical":           {stamps{stamp(lax, signedAt, false)}, fault.CertificateExpired},
		"before its authority existed": {stamps{stamp(a.root.Issue("TSA", signing.ES256, asTSA), signedAt, false)}, fault.CertificateExpired},
		"broken":                       {stamps{{Signature: broken(stamp(a.current, signedAt, false).Signature)}}, fault.CertificateExpired},
		"authority expired":            {stamps{old}, fault.CertificateExpired},
		"renewed":                      {stamps{old, stamp(a.current, day(-650), true)}, ""},
		"renewed twice":                {stamps{old, stamp(a.second, day(-650), true), stamp(a.current, day(-350), true)}, ""},
		"renewed too late":             {stamps{old, stamp(a.current, day(-550), true)}, fault.CertificateExpired},
		"a gap between renewals":       {stamps{old, stamp(a.second, day(-650), true), stamp(a.current, day(-250), true)}, fault.CertificateExpired},
		"a sibling renews nothing":     {stamps{old, stamp(a.current, day(-650), false)}, fault.CertificateExpired},
		"renewed by a stranger":        {stamps{old, stamp(newArchive().current, day(-650), true)}, fault.CertificateExpired},
	} {
		t.Run(name, func(t *testing.T) {
			got := expect(t, a.verifier(), document(stamped(by(a.signer), c.stamps...)), trust.Request{}, c.code).Signatures[0]
			if c.code == "" && (!got.ProvenTime.Equal(signedAt) || !got.JudgedAt.Equal(signedAt)) {
				t.Errorf("proven %v, validated at %v", got.ProvenTime, got.JudgedAt)
			}
		})
	}
}

func TestPinWithoutItsTimestampAuthority(t *testing.T) {
	a := newArchive()
	alice := a.root.Issue("Alice", signing.ES256)
	token := stamp(a.current, day(0), false)
	got := expect(t, pinning(alice), document(stamped(by(alice), token)), trust.Request{}, "").Signatures[0]
	if ts := got.Timestamps[0]; ts.Trusted || !*ts.Intact || ts.Code != fault.UnknownSigner || !got.ProvenTime.IsZero() {
		t.Errorf("got %+v", got)
	}
	if got := expect(t, pinning(alice, a.current), document(stamped(by(alice), token)), trust.Request{}, ""); !got.Signatures[0].Timestamps[0].Trusted {
		t.Error("pinning the authority did not make it trusted")
	}
	expect(t, pinning(alice, a.current), document(by(a.current)), trust.Request{}, fault.UnknownSigner)

	// Damage rejects, whoever made the token; being uncheckable does not.
	damaged := formats.Timestamp{Signature: broken(token.Signature)}
	expect(t, pinning(alice), document(stamped(by(alice), damaged)), trust.Request{}, fault.InvalidTimestamp)
	whole := document(by(alice))
	whole.Timestamps = []formats.Timestamp{damaged}
	expect(t, pinning(alice), whole, trust.Request{}, fault.InvalidTimestamp)
	bare := formats.Timestamp{Signature: formats.Signature{Err: fault.New(fault.UnknownSigner, "no certificate")}}
	expect(t, pinning(alice), document(stamped(by(alice), bare)), trust.Request{}, "")
	token.Algorithm = "RSA-SHA1"
	expect(t, pinning(alice), document(stamped(by(alice), token)), trust.Request{}, "")
}

func TestAPinnedChainVouchesForItsOwnSignersTime(t *testing.T) {
	a, other := newArchive(), newArchive()
	chains := trust.Verifier{Policy: trust.Pin(a.signer.Cert, a.root.Cert, other.signer.Cert, other.root.Cert)}
	own, foreign := stamp(a.current, day(-850), true), stamp(other.current, day(-850), true)
	doc := document(stamped(by(a.signer), own))
	doc.Timestamps = []formats.Timestamp{own}
	if got := expect(t, chains, doc, trust.Request{}, ""); !got.Timestamps[0].Trusted || len(got.Warnings) != 1 {
		t.Errorf("got %+v", got)
	}
	expect(t, chains, document(stamped(by(other.signer), foreign), stamped(by(a.signer), foreign)), trust.Request{}, fault.CertificateExpired)
	expect(t, chains, &formats.Envelope{Format: "ers", Timestamps: doc.Timestamps}, trust.Request{}, fault.UnknownSigner)
	expect(t, trust.Verifier{Policy: chains.Policy.WithTimestampAuthorities(other.root.Cert)}, doc, trust.Request{}, fault.CertificateExpired)
}

func TestGivenAndClaimedTimes(t *testing.T) {
	a := newArchive()
	sig := by(a.signer)
	expect(t, a.verifier(), document(sig), trust.Request{At: day(-850)}, "")
	expect(t, a.verifier(), document(sig), trust.Request{Claimed: true}, fault.CertificateExpired)
	sig.ClaimedTime = day(-850)
	expect(t, a.verifier(), document(sig), trust.Request{}, fault.CertificateExpired)
	if got := expect(t, a.verifier(), document(sig), trust.Request{Claimed: true}, ""); len(got.Warnings) != 1 {
		t.Errorf("the report does not say that the time is a claim: %q", got.Warnings)
	}
	// A timestamp that was not yet made at the given time proves nothing then.
	expect(t, a.verifier(), document(stamped(sig, stamp(a.current, day(-700), false))), trust.Request{At: day(-850)}, "")
}

func TestEmbeddedRevocation(t *testing.T) {
	a := newArchive()
	sig := stamped(by(a.signer), stamp(a.current, day(-850), true))
	sig.Level = formats.BLTA
	strict := newFolder(t, map[string]*testpki.Identity{"alice": a.signer, "root": a.root}).
		verifier("require_embedded_status: true\ntimestamp_authorities: [root.pem]\nsigners: [{name: Alice, certificate: alice.pem}]")
	for name, c := range map[string]struct {
		data         formats.ValidationData
		code, strict fault.Code
		warning      string
	}{
		"good":                 {a.crl(day(-849), nil, time.Time{}), "", "", ""},
		"revoked before":       {a.crl(day(-849), a.signer, day(-851)), fault.CertificateRevoked, fault.CertificateRevoked, ""},
		"revoked after":        {a.crl(day(-840), a.signer, day(-845)), "", "", "after it signed"},
		"authority revoked":    {a.crl(day(-840), a.current, day(-845)), fault.CertificateExpired, fault.CertificateExpired, ""},
		"stale":                {a.crl(day(-890), nil, time.Time{}), "", fault.RevocationUnknown, "unknown"},
		"somebody else's word": {newArchive().crl(day(-849), a.signer, day(-851)), "", fault.RevocationUnknown, "unknown"},
	} {
		t.Run(name, func(t *testing.T) {
			doc := document(sig)
			doc.Validation = c.data
			warnings := strings.Join(expect(t, a.verifier(), doc, trust.Request{}, c.code).Signatures[0].Warnings, "")
			if c.code == "" && (!strings.Contains(warnings, c.warning) || c.warning == "" && warnings != "") {
				t.Errorf("warnings: %q", warnings)
			}
			expect(t, strict, doc, trust.Request{}, c.strict)
		})
	}
	expect(t, strict, document(sig), trust.Request{}, fault.RevocationUnknown)
}

func TestTimestampsWithoutASignature(t *testing.T) {
	a := newArchive()
	timeOnly := trust.Verifier{Policy: trust.Pin().WithTimestampAuthorities(a.root.Cert)}
	record := func(format string, stamps ...formats.Timestamp) *formats.Envelope {
		return &formats.Envelope{Format: format, Timestamps: stamps}
	}
	old, renewal := stamp(a.first, day(-850), true), stamp(a.current, day(-650), true)
	expect(t, timeOnly, record("pades", old, renewal), trust.Request{}, "")
	expect(t, a.verifier(), record("ers", old, renewal), trust.Request{}, "")
	expect(t, timeOnly, record("ers", old, stamp(a.current, day(-550), true)), trust.Request{}, fault.CertificateExpired)
	expect(t, timeOnly, record("ers", old, formats.Timestamp{Signature: broken(renewal.Signature)}), trust.Request{}, fault.InvalidTimestamp)
	expect(t, pinning(a.signer), record("ers", formats.Timestamp{Signature: untouchable(t, renewal.Signature)}), trust.Request{}, fault.UnknownSigner)
	expect(t, timeOnly, record("ers", old, stamp(newArchive().current, day(-700), true), renewal), trust.Request{}, fault.UnknownSigner)
	expect(t, timeOnly, document(by(a.signer)), trust.Request{}, fault.UnknownSigner)

	// Anyone can have a forgery timestamped, so that never passes for a signature.
	emptied := newFolder(t, map[string]*testpki.Identity{"root": a.root}).verifier("signers: []\ntimestamp_authorities: [root.pem]")
	for _, v := range []trust.Verifier{a.verifier(), emptied, {Policy: trust.AllowAny()}} {
		if got := must.Get(v.Judge(t.Context(), record("pades", renewal), trust.Request{})); got.Verdict != trust.Indeterminate {
			t.Errorf("got %+v", got)
		}
	}
	renewal.Coverage = func(context.Context) ([]string, error) { return nil, fault.New(fault.ModifiedAfterSigning, "page 1") }
	expect(t, timeOnly, record("pades", renewal), trust.Request{}, fault.ModifiedAfterSigning)
}
