package trust_test

import (
	"context"
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"os"
	"path/filepath"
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

func day(n int) time.Time { return time.Now().Truncate(time.Second).AddDate(0, 0, n) }

// valid sets a certificate's validity, in days from now.
func valid(from, to int) testpki.Edit {
	return func(c *x509.Certificate) { c.NotBefore, c.NotAfter = day(from), day(to) }
}

func asTSA(c *x509.Certificate) {
	usage := must.Get(asn1.Marshal([]asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, 8}}))
	c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Critical: true, Value: usage}}
}

// by returns a real signature, as a format would parse it.
func by(id *testpki.Identity) formats.Signature {
	value := must.Get(id.Signer().Sign(context.Background(), strings.NewReader("invoice")))
	return formats.Signature{
		Certificate: id.Cert, Certificates: id.Chain, Algorithm: id.Algorithm, Level: formats.BB,
		Check: func(_ context.Context, key crypto.PublicKey) error {
			return id.Algorithm.Verify(key, strings.NewReader("invoice"), value)
		},
	}
}

func broken(sig formats.Signature) formats.Signature {
	sig.Check = func(_ context.Context, key crypto.PublicKey) error {
		return sig.Algorithm.Verify(key, strings.NewReader("another invoice"), make([]byte, 64))
	}
	return sig
}

// untouchable fails the test if the pipeline reaches the signature's mathematics.
func untouchable(t *testing.T, sig formats.Signature) formats.Signature {
	sig.Check = func(context.Context, crypto.PublicKey) error {
		t.Error("the cryptographic check ran")
		return nil
	}
	return sig
}

func stamp(tsa *testpki.Identity, at time.Time, archival bool) formats.Timestamp {
	sig := by(tsa)
	sig.ClaimedTime = at
	return formats.Timestamp{Signature: sig, Archival: archival}
}

func stamped(sig formats.Signature, stamps ...formats.Timestamp) formats.Signature {
	sig.Timestamps = stamps
	return sig
}

func document(signatures ...formats.Signature) *formats.Envelope {
	return &formats.Envelope{Format: "pades", Signatures: signatures}
}

// expect validates a document, and wants it accepted if code is empty and otherwise rejected.
func expect(t *testing.T, v trust.Verifier, doc *formats.Envelope, req trust.Request, code fault.Code) *trust.Report {
	t.Helper()
	report, err := v.Judge(t.Context(), doc, req)
	if err != nil {
		t.Fatal(err)
	}
	verdict := trust.Rejected
	if code == "" {
		verdict = trust.Accepted
	}
	if report.Verdict != verdict || report.Code != code {
		t.Errorf("got %s [%s] %s, want %s [%s]", report.Verdict, report.Code, report.Message, verdict, code)
	}
	return report
}

// folder holds a trust file and what it names.
type folder string

func newFolder(t *testing.T, certificates map[string]*testpki.Identity) folder {
	f := folder(t.TempDir())
	for name, id := range certificates {
		f.write(name+".pem", testpki.PEM(id.Cert))
	}
	return f
}

func (f folder) write(name string, data []byte) string {
	path := filepath.Join(string(f), name)
	if err := os.WriteFile(path, data, 0o600); err != nil {
		panic(err)
	}
	return path
}

func (f folder) load(yaml string) (*trust.Policy, error) {
	return trust.Load(f.write("trust.yaml", []byte("version: 1\n"+yaml)))
}

func (f folder) verifier(yaml string) trust.Verifier {
	return trust.Verifier{Policy: must.Get(f.load(yaml)), State: trust.DirState(filepath.Join(string(f), "state"))}
}

func pinning(ids ...*testpki.Identity) trust.Verifier {
	var all []*x509.Certificate
	for _, id := range ids {
		all = append(all, id.Cert)
	}
	return trust.Verifier{Policy: trust.Pin(all...)}
}

func pinOf(id *testpki.Identity) string { return signing.KeyID(id.Cert) }
