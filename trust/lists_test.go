package trust_test

import (
	"crypto/x509"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testlists"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

const supplierByLists = `
trusted_lists: {folder: ., signers: [operator.pem], timestamps: true}
authorities: [{name: eu, trusted_lists: true}]
signers:
  - {name: Supplier, organization_identifier: VATDE-1, authority: eu}
`

var qualifiedSeal = testlists.Claiming(testlists.Qualified, testlists.InDevice, testlists.ForSeals)

func TestAQualifiedSealOfOneSupplier(t *testing.T) {
	operator := testpki.Root("Operator")
	ca := testpki.Root("Qualified CA", valid(-100, 100))
	withdrawn := testpki.Root("Withdrawn CA", valid(-100, 100))
	tsa := testpki.Root("Time Root", valid(-100, 100)).Issue("Qualified TSA", signing.ES256, valid(-100, 100), asTSA)
	retired := testpki.Root("Time Root", valid(-100, 100)).Issue("Retired TSA", signing.ES256, valid(-100, -2), asTSA)
	f := newFolder(t, map[string]*testpki.Identity{"operator": operator})
	f.write("any name", testlists.List{Territory: "DE", Services: []testlists.Service{
		{Cert: ca.Cert},
		{Cert: withdrawn.Cert, Periods: []testlists.Period{{Status: "withdrawn", Since: day(-5)}, {}}},
		{Cert: tsa.Cert, Periods: []testlists.Period{{Kind: "TSA/QTST"}}},
		{Cert: retired.Cert, Periods: []testlists.Period{{Kind: "TSA/QTST"}}},
	}}.SignedBy(operator))
	signed := func(issuer *testpki.Identity, organization string, claims testpki.Edit) formats.Signature {
		sig := by(issuer.Issue("Signer", signing.ES256, valid(-50, 50), testlists.Of(organization), claims))
		sig.Certificates = nil // the lists have the issuer
		return sig
	}
	employee := signed(ca, "VATDE-1", testlists.Claiming(testlists.Qualified, testlists.InDevice, testlists.ForSignatures))
	late := signed(withdrawn, "VATDE-1", qualifiedSeal)
	unlistedTSA := ca.Issue("Unlisted TSA", signing.ES256, valid(-100, 100), asTSA)

	v := f.verifier(supplierByLists)
	for name, c := range map[string]struct {
		sig                   formats.Signature
		code                  fault.Code
		qualification, ofTime string
	}{
		"a seal":                         {sig: signed(ca, "VATDE-1", qualifiedSeal), qualification: "QESeal"},
		"another key, in no device":      {sig: signed(ca, "VATDE-1", testlists.Claiming(testlists.Qualified, testlists.ForSeals)), qualification: "AdESeal-QC"},
		"a broken seal":                  {sig: broken(signed(ca, "VATDE-1", qualifiedSeal)), code: fault.InvalidSignature},
		"another company":                {sig: signed(ca, "VATDE-2", qualifiedSeal), code: fault.UnknownSigner},
		"an employee":                    {sig: employee, code: fault.UntrustedSigner},
		"not qualified":                  {sig: signed(ca, "VATDE-1", testlists.Claiming(testlists.ForSeals)), code: fault.UntrustedSigner},
		"a CA that only has its name":    {sig: signed(testpki.Root("Qualified CA"), "VATDE-1", qualifiedSeal), code: fault.UnknownSigner},
		"a withdrawn CA":                 {sig: late, code: fault.UntrustedSigner},
		"proven before the withdrawal":   {stamped(late, stamp(tsa, day(-10), false)), "", "QESeal", "QTSA"},
		"proven by an expired authority": {stamped(late, stamp(retired, day(-10), false)), "", "QESeal", "QTSA"},
		"dated after its expiry":         {stamped(late, stamp(retired, day(-1), false)), fault.UntrustedSigner, "", ""},
		"dated by an unlisted authority": {stamped(late, stamp(unlistedTSA, day(-10), false)), fault.UntrustedSigner, "", "TSA"},
	} {
		t.Run(name, func(t *testing.T) {
			got := expect(t, v, document(c.sig), trust.Request{}, c.code).Signatures[0]
			if got.Qualification != c.qualification || len(got.Timestamps) > 0 && got.Timestamps[0].Qualification != c.ofTime {
				t.Errorf("got %q, with the timestamps %+v", got.Qualification, got.Timestamps)
			}
		})
	}
	expect(t, f.verifier(strings.Replace(supplierByLists, "eu}\n", "eu, qualifications: [QESig]}\n", 1)), document(employee), trust.Request{}, "")
	expect(t, f.verifier(strings.Replace(supplierByLists, ", timestamps: true", "", 1)),
		document(stamped(late, stamp(tsa, day(-10), false))), trust.Request{}, fault.UntrustedSigner)

	// The lists say what a signature is, and accept nobody.
	pinned := trust.Verifier{Policy: must.Get(trust.Pin(operator.Cert).WithTrustedLists(t.Context(), string(f), operator.Cert))}
	expect(t, pinned, document(employee), trust.Request{}, fault.UnknownSigner)
	if got := expect(t, pinned, document(by(operator)), trust.Request{}, "").Signatures[0].Qualification; got != "N/A" {
		t.Errorf("an unlisted signer is %q", got)
	}

	for text, want := range map[string]string{
		strings.Replace(supplierByLists, ", signers: [operator.pem]", "", 1):         "holds no country's trusted list that can be used",
		strings.Replace(supplierByLists, "folder: .", "folder: absent", 1):           "the trusted lists cannot be read",
		strings.Replace(supplierByLists, "eu}\n", "eu, qualifications: [QES]}\n", 1): `"QES" is not a qualification`,
		strings.Replace(supplierByLists, ", authority: eu", "", 1):                   "needs an authority",
		supplierByLists[strings.Index(supplierByLists, "authorities"):]:              "the file names no lists",
	} {
		if _, err := f.load(text); fault.CodeOf(err) != fault.InvalidConfig || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestRefreshTakesUpAWithdrawal(t *testing.T) {
	operator, ca := testpki.Root("Operator"), testpki.Root("Qualified CA")
	german := func(sequence int, periods ...testlists.Period) []byte {
		return testlists.List{Territory: "DE", Sequence: sequence, Services: []testlists.Service{{Cert: ca.Cert, Periods: periods}}}.SignedBy(operator)
	}
	var requests atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		pointer := testlists.Pointer{Territory: "DE", URL: "http://" + r.Host + "/de", Signers: []*testpki.Identity{operator}}
		list := testlists.List{Territory: "EU", Pointers: []testlists.Pointer{pointer}}.SignedBy(operator)
		if r.URL.Path == "/de" {
			list = german(2, testlists.Period{Status: "withdrawn"})
		}
		_, _ = w.Write(list)
	}))
	defer server.Close()
	f := newFolder(t, map[string]*testpki.Identity{"operator": operator})
	must.Do(os.Mkdir(filepath.Join(string(f), "lists"), 0o700))
	file := f.write("lists/DE.xml", german(1))
	before := f.verifier(strings.Replace(supplierByLists, "folder: .", "folder: lists, url: "+server.URL, 1))
	seal := document(by(ca.Issue("Seal", signing.ES256, testlists.Of("VATDE-1"), qualifiedSeal)))

	if same := must.Get(before.Policy.RefreshTrustedLists(t.Context())); same != before.Policy || requests.Load() > 0 {
		t.Error("fresh lists were fetched or read again")
	}
	must.Do(os.Chtimes(file, day(-1), day(-1)))
	after := trust.Verifier{Policy: must.Get(before.Policy.RefreshTrustedLists(t.Context()))}
	expect(t, before, seal, trust.Request{}, "")
	expect(t, after, seal, trust.Request{}, fault.UntrustedSigner)
	if after.Policy.Digest() == before.Policy.Digest() {
		t.Error("the digest does not cover the lists")
	}
}

func TestOnlineStatus(t *testing.T) {
	rig := testtsa.New(t)
	host := strings.TrimPrefix(rig.URL, "http://")
	id := rig.Issue("Signer", signing.ES256, valid(-10, 10))
	bare := by(id)
	bare.Certificates = nil
	online := func(hosts ...string) trust.Verifier {
		return trust.Verifier{Policy: trust.Pin(id.Cert).WithTimestampAuthorities(rig.Root.Cert).WithOnlineStatus(hosts...)}
	}

	// Nothing is asked offline, for a stranger, or at a private address that is not allowed.
	expect(t, pinning(id), document(by(id)), trust.Request{}, "")
	expect(t, online(host), document(by(rig.Issue("Stranger", signing.ES256))), trust.Request{}, fault.UnknownSigner)
	expect(t, online(), document(by(id)), trust.Request{}, fault.AddressBlocked)
	if n := rig.Requests("/ca/ocsp"); n > 0 {
		t.Errorf("the responder had %d requests", n)
	}
	expect(t, online(host), document(bare), trust.Request{}, "")

	rig.Revoke(id.Cert, day(-3))
	expect(t, pinning(id), document(by(id)), trust.Request{}, "")
	expect(t, online(host), document(bare), trust.Request{}, fault.CertificateRevoked)
	early := expect(t, online(host), document(stamped(by(id), stamp(rig.TSA, day(-5), false))), trust.Request{}, "")
	if !strings.Contains(fmt.Sprint(early.Signatures[0].Warnings), "after it signed") {
		t.Errorf("got the warnings %q", early.Signatures[0].Warnings)
	}
	f := newFolder(t, map[string]*testpki.Identity{"signer": id})
	file := f.write("trust.yaml", []byte("version: 1\nonline: true\nsigners: [{name: A, certificate: signer.pem}]"))
	loaded := trust.Verifier{Policy: must.Get(trust.Loader{AllowHosts: []string{host}}.Load(t.Context(), file))}
	expect(t, loaded, document(by(id)), trust.Request{}, fault.CertificateRevoked)

	rig.Replace("/ca/ocsp", testtsa.Down)
	expect(t, online(host), document(by(id)), trust.Request{}, fault.CertificateRevoked) // by the CRL
	rig.Replace("/ca/crl", testtsa.Serve(make([]byte, 16<<20+1)))
	crlOnly := rig.Issue("CRL Only", signing.ES256, func(c *x509.Certificate) { c.OCSPServer = nil })
	large := expect(t, trust.Verifier{Policy: trust.Pin(crlOnly.Cert).WithOnlineStatus(host)}, document(by(crlOnly)), trust.Request{}, fault.RevocationUnknown)
	if !strings.Contains(large.Message, "16 MiB") || strings.Contains(large.Hint, "max_crl_mib") {
		t.Errorf("a large CRL gave %q, with the hint %q", large.Message, large.Hint)
	}
	rig.Replace("/ca/crl", testtsa.Down)
	v := online(host)
	if _, err := v.Judge(t.Context(), document(by(id)), trust.Request{}); fault.CodeOf(err) != fault.RevocationUnavailable {
		t.Errorf("an outage gave %v, and must give no verdict", err)
	}

	silent := rig.Issue("No Address", signing.ES256, func(c *x509.Certificate) { c.OCSPServer, c.CRLDistributionPoints = nil, nil })
	report := expect(t, trust.Verifier{Policy: trust.Pin(silent.Cert).WithOnlineStatus(host)}, document(by(silent)), trust.Request{}, "")
	if !strings.Contains(fmt.Sprint(report.Signatures[0].Warnings), "not checked online") {
		t.Errorf("got the warnings %q", report.Signatures[0].Warnings)
	}
}

// Without an allowlist every timestamp is taken at its word. That must not make a signature qualified.
func TestOnlyATrustedTimestampDatesAQualification(t *testing.T) {
	operator := testpki.Root("Operator")
	ca := testpki.Root("Qualified CA", valid(-100, 100))
	withdrawn := testpki.Root("Withdrawn CA", valid(-100, 100))
	tsa := testpki.Root("Time Root", valid(-100, 100)).Issue("Qualified TSA", signing.ES256, valid(-100, 100), asTSA)
	homemade := testpki.Root("Anyone", valid(-100, 100)).Issue("Homemade TSA", signing.ES256, valid(-100, 100), asTSA)
	f := newFolder(t, nil)
	f.write("DE.xml", testlists.List{Territory: "DE", Services: []testlists.Service{
		{Cert: ca.Cert},
		{Cert: withdrawn.Cert, Periods: []testlists.Period{{Status: "withdrawn", Since: day(-5)}, {}}},
		{Cert: tsa.Cert, Periods: []testlists.Period{{Kind: "TSA/QTST"}}},
	}}.SignedBy(operator))
	v := trust.Verifier{Policy: must.Get(trust.AllowAny().WithTrustedLists(t.Context(), string(f), operator.Cert))}
	current := by(ca.Issue("Current", signing.ES256, valid(-50, 50), qualifiedSeal))
	expired := by(ca.Issue("Expired", signing.ES256, valid(-50, -5), qualifiedSeal))
	late := by(withdrawn.Issue("Late", signing.ES256, valid(-50, 50), qualifiedSeal))
	for i, c := range []struct {
		sig  formats.Signature
		tsa  *testpki.Identity
		want string
	}{
		{current, homemade, "QESeal"},
		{expired, tsa, "QESeal"},
		{expired, homemade, "N/A"},
		{late, tsa, "QESeal"},
		{late, homemade, "AdESeal"},
	} {
		report := must.Get(v.Judge(t.Context(), document(stamped(c.sig, stamp(c.tsa, day(-10), false))), trust.Request{}))
		if report.Code != fault.SignerNotVerified || report.Signatures[0].Qualification != c.want {
			t.Errorf("case %d: got [%s] and %q, want %s", i, report.Code, report.Signatures[0].Qualification, c.want)
		}
		got, listed := report.Signatures[0], c.tsa == tsa
		if got.Timestamps[0].Trusted != listed || got.ProvenTime.IsZero() == listed {
			t.Errorf("case %d: got the proven time %v, by %+v", i, got.ProvenTime, got.Timestamps)
		}
	}
}

func TestThePinsIssuerIsCreditedOnlyWithItsOwnTimestamps(t *testing.T) {
	operator, ca := testpki.Root("Operator"), testpki.Root("CA", valid(-100, 100))
	id := ca.Issue("Signer", signing.ES256, valid(-50, 50))
	own := ca.Issue("Own TSA", signing.ES256, valid(-100, 100), asTSA)
	listed := testpki.Root("Time Root", valid(-100, 100)).Issue("Qualified TSA", signing.ES256, valid(-100, 100), asTSA)
	f := newFolder(t, nil)
	f.write("DE.xml", testlists.List{Territory: "DE", Services: []testlists.Service{
		{Cert: listed.Cert, Periods: []testlists.Period{{Kind: "TSA/QTST"}}},
	}}.SignedBy(operator))
	v := trust.Verifier{Policy: must.Get(trust.Pin(id.Chain...).WithTrustedLists(t.Context(), string(f), operator.Cert))}
	for _, tsa := range []*testpki.Identity{own, listed} {
		report := expect(t, v, document(stamped(by(id), stamp(tsa, day(-10), false))), trust.Request{}, "")
		credited := strings.Contains(fmt.Sprint(report.Warnings), "own issuer")
		if report.Signatures[0].ProvenTime.IsZero() || credited != (tsa == own) {
			t.Errorf("%s: got the proven time %v, and the warnings %q", tsa.Cert.Subject, report.Signatures[0].ProvenTime, report.Warnings)
		}
	}
}

func TestRefreshNoticesMoreThanTheNewestFile(t *testing.T) {
	operator, ca := testpki.Root("Operator"), testpki.Root("Qualified CA")
	seal := document(by(ca.Issue("Seal", signing.ES256, testlists.Of("VATDE-1"), qualifiedSeal)))
	for name, change := range map[string]func(file string){
		"removed": func(file string) { must.Do(os.Remove(file)) },
		"copied with its date": func(file string) {
			must.Do(os.WriteFile(file, testlists.List{Territory: "DE", Sequence: 2}.SignedBy(operator), 0o600))
			must.Do(os.Chtimes(file, day(-1), day(-1)))
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFolder(t, map[string]*testpki.Identity{"operator": operator})
			file := f.write("DE.xml", testlists.List{Territory: "DE", Services: []testlists.Service{{Cert: ca.Cert}}}.SignedBy(operator))
			f.write("FR.xml", testlists.List{Territory: "FR"}.SignedBy(operator))
			v := f.verifier(strings.Replace(supplierByLists, "folder: .", "folder: ., refresh: 0s", 1))
			expect(t, v, seal, trust.Request{}, "")
			change(file)
			v.Policy = must.Get(v.Policy.RefreshTrustedLists(t.Context()))
			expect(t, v, seal, trust.Request{}, fault.UnknownSigner)
		})
	}
}

func TestRevocationIsUncheckedUnlessTheDataCounts(t *testing.T) {
	rig := testtsa.New(t)
	operator := testpki.Root("Operator")
	id := rig.Issue("Seal", signing.ES256, qualifiedSeal)
	f := newFolder(t, nil)
	f.write("DE.xml", testlists.List{Territory: "DE", Services: []testlists.Service{{Cert: rig.Root.Cert}}}.SignedBy(operator))
	v := trust.Verifier{Policy: must.Get(trust.Pin(id.Cert).WithTrustedLists(t.Context(), string(f), operator.Cert))}
	genuine := must.Get(rig.Collector().Collect(t.Context(), id.Cert, id.Chain))
	namesake := testpki.Root("Anyone", func(c *x509.Certificate) { c.RawSubject = id.Cert.RawIssuer })
	for name, c := range map[string]struct {
		data      formats.ValidationData
		at        time.Time
		unchecked bool
	}{
		"genuine": {data: genuine},
		"none":    {unchecked: true},
		"stale":   {data: genuine, at: day(60), unchecked: true},
		"forged":  {data: formats.ValidationData{CRLs: [][]byte{rig.CRL(namesake)}}, unchecked: true},
	} {
		doc := document(by(id))
		doc.Validation = c.data
		got := expect(t, v, doc, trust.Request{At: c.at}, "").Signatures[0]
		if got.Qualification != "QESeal" || strings.Contains(fmt.Sprint(got.Unchecked), "revoked") != c.unchecked {
			t.Errorf("%s: got %q, and unchecked %q", name, got.Qualification, got.Unchecked)
		}
	}
}
