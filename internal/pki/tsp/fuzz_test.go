package tsp

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func trusting(roots []*x509.Certificate) chainChecker {
	pool := x509.NewCertPool()
	for _, cert := range roots {
		pool.AddCert(cert)
	}
	return chainChecker{roots: pool}
}

// FuzzMessages reads its input as a query and as a reply.
func FuzzMessages(f *testing.F) {
	id := testpki.Root("Root").Issue("TSA", signing.ES256, func(c *x509.Certificate) {
		c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Critical: true, Value: ber.Seq(ber.OID("1.3.6.1.5.5.7.3.8"))}}
	})
	authority := &Authority{Signer: id.Signer()}
	ask := func(query []byte) []byte {
		w := httptest.NewRecorder()
		authority.ServeHTTP(w, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(query)))
		return w.Body.Bytes()
	}
	q := query{hash: crypto.SHA256, digest: make([]byte, 32), nonce: ber.Int(7)}
	reply := ask(q.encode())
	if _, _, err := q.accept(f.Context(), reply, trusting(id.Chain[1:])); err != nil {
		f.Fatal(err)
	}
	f.Add(q.encode())
	f.Add(reply)
	strangers := trusting(testpki.Root("Root").Chain)
	f.Fuzz(func(t *testing.T, der []byte) {
		if _, _, err := q.accept(t.Context(), der, strangers); err == nil {
			t.Fatal("a timestamp under no trusted root was accepted")
		}
		_, refusal := parseQuery(der)
		if _, err := grantedToken(ask(der)); err == nil && refusal != nil {
			t.Fatalf("a query was granted, though %v", refusal)
		}
	})
}
