package main

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// tsa is a timestamp authority in this process, which counts its requests.
type tsa struct {
	settings config.TimestampAuthority
	requests atomic.Int64
}

func (b *bench) startTSA(latency time.Duration) (*tsa, error) {
	root := testpki.Root("Benchmark Root")
	id := root.Issue("Benchmark TSA", signing.ES256, func(c *x509.Certificate) {
		c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Critical: true, Value: ber.Seq(ber.OID("1.3.6.1.5.5.7.3.8"))}}
	})
	t, authority := &tsa{}, &tsp.Authority{Signer: id.Signer()}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		t.requests.Add(1)
		time.Sleep(latency)
		authority.ServeHTTP(w, r)
	}))
	b.stops = append(b.stops, func() error { server.Close(); return nil })
	t.settings = config.TimestampAuthority{URL: server.URL, Roots: filepath.Join(b.dir, "tsa.pem")}
	return t, os.WriteFile(t.settings.Roots, testpki.PEM(root.Cert), 0o600)
}

func (t *tsa) configure(c *config.Config) { c.Timestamps = []config.TimestampAuthority{t.settings} }
