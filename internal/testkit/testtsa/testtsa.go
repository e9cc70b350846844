// Package testtsa runs a certificate authority's services on loopback, for tests of the long-term
// levels: a timestamp authority, and OCSP, a CRL and the certificate of each CA.
//
// Start with [New], [Rig.Issue] and [Rig.Options]. To make an old document, call [Rig.SetTime]
// before issuing and signing. The rig's own certificates are valid for twenty years each way.
package testtsa

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"errors"
	"io"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/netguard"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// Rig is a root, which certifies TSA and CA, and their services. The root answers OCSP itself,
// and CA through Responder.
type Rig struct {
	Root, CA, TSA, Responder *testpki.Identity

	// URL is the base of /tsa, and of /ocsp, /crl and /cert under both /root and /ca.
	URL string

	mu       sync.Mutex
	now      time.Time
	status   map[string]revocation.Status // by serial number
	faults   map[string]http.Handler
	requests map[string]int
}

// New starts a rig that stops when the test ends.
func New(t testing.TB) *Rig {
	r := &Rig{status: map[string]revocation.Status{}, faults: map[string]http.Handler{}, requests: map[string]int{}}
	mux := http.NewServeMux()
	server := httptest.NewUnstartedServer(r.intercept(mux))
	r.URL = "http://" + server.Listener.Addr().String()

	lasting := func(c *x509.Certificate) {
		c.NotBefore, c.NotAfter = time.Now().AddDate(-20, 0, 0), time.Now().AddDate(20, 0, 0)
	}
	r.Root = testpki.Root("Test Root", lasting)
	r.CA = r.issue(r.Root, "Test CA", signing.ES256, testpki.AsCA, lasting)
	r.TSA = r.IssueTSA("Test TSA", lasting)
	r.Responder = r.CA.Issue("Test Responder", signing.ES256, AsResponder, lasting)

	mux.Handle("/tsa", r.Authority(r.TSA))
	r.serve(mux, "/root", r.Root, r.Root)
	r.serve(mux, "/ca", r.CA, r.Responder)
	server.Start()
	t.Cleanup(server.Close)
	return r
}

// AsTSA makes the certificate a timestamp authority's.
func AsTSA(c *x509.Certificate) {
	usage := pkix.Extension{Id: asn1.ObjectIdentifier{2, 5, 29, 37}, Critical: true, Value: ber.Seq(ber.OID("1.3.6.1.5.5.7.3.8"))}
	c.ExtraExtensions = append(c.ExtraExtensions, usage)
}

// AsResponder makes the certificate that of an OCSP responder whose own status is not checked.
func AsResponder(c *x509.Certificate) {
	c.KeyUsage, c.ExtKeyUsage = x509.KeyUsageDigitalSignature, []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning}
	noCheck := pkix.Extension{Id: asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 48, 1, 5}, Value: ber.Encode(ber.Null)}
	c.ExtraExtensions = append(c.ExtraExtensions, noCheck)
}

// Issue certifies a signer under CA, from a day before the rig's time until a year after it.
func (r *Rig) Issue(name string, algorithm signing.Algorithm, edits ...testpki.Edit) *testpki.Identity {
	return r.issue(r.CA, name, algorithm, edits...)
}

// IssueTSA certifies another timestamp authority under Root, for as long as Issue does.
func (r *Rig) IssueTSA(name string, edits ...testpki.Edit) *testpki.Identity {
	return r.issue(r.Root, name, signing.ES256, append([]testpki.Edit{AsTSA}, edits...)...)
}

func (r *Rig) issue(ca *testpki.Identity, name string, algorithm signing.Algorithm, edits ...testpki.Edit) *testpki.Identity {
	base := r.URL + "/ca"
	if ca == r.Root {
		base = r.URL + "/root"
	}
	defaults := func(c *x509.Certificate) {
		c.NotBefore, c.NotAfter = r.Now().AddDate(0, 0, -1), r.Now().AddDate(1, 0, 0)
		c.OCSPServer, c.CRLDistributionPoints, c.IssuingCertificateURL = []string{base + "/ocsp"}, []string{base + "/crl"}, []string{base + "/cert"}
	}
	id := ca.Issue(name, algorithm, append([]testpki.Edit{defaults}, edits...)...)
	r.Revoke(id.Cert, time.Time{})
	return id
}

// Revoke lists a certificate as revoked since a time, or as good if that is zero. A collector
// that already holds its status will not notice until that has aged.
func (r *Rig) Revoke(cert *x509.Certificate, at time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.status[cert.SerialNumber.String()] = revocation.Status{Issued: true, RevokedAt: at, Reason: 1}
}

// SetTime stops the rig's clock at a time. The zero time lets it run again.
func (r *Rig) SetTime(now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.now = now
}

// Now returns the rig's time.
func (r *Rig) Now() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.now.IsZero() {
		return time.Now()
	}
	return r.now
}

// Authority returns a timestamper with this identity and the rig's clock.
func (r *Rig) Authority(id *testpki.Identity) *tsp.Authority {
	return &tsp.Authority{Signer: id.Signer(), Now: r.Now}
}

// Collector returns a new collector, with the rig's clock, that can reach only the rig.
func (r *Rig) Collector() *revocation.Collector {
	return &revocation.Collector{Client: r.client(), Now: r.Now}
}

func (r *Rig) client() *http.Client {
	host := strings.TrimPrefix(r.URL, "http://")
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		if address != host {
			return nil, errors.New("the address is not the rig's")
		}
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	resolve := func(context.Context, string) ([]netip.Addr, error) {
		return nil, errors.New("the name is not the rig's")
	}
	return netguard.Guard{AllowHosts: []string{host}, MaxBytes: revocation.DefaultMaxCRL, Dial: dial, Resolve: resolve}.Client()
}

// Options returns options for signing at a level and at the rig's time, with a new collector.
func (r *Rig) Options(level formats.Level) formats.Options {
	return formats.Options{Level: level, Time: r.Now(), Timestamper: r.Authority(r.TSA), Collector: r.Collector()}
}

// Replace has a handler answer for a path, such as "/ca/ocsp". Nil restores the service.
func (r *Rig) Replace(path string, handler http.HandlerFunc) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.faults[path] = handler
	if handler == nil {
		delete(r.faults, path)
	}
}

// Down is a handler for [Rig.Replace].
func Down(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }

// OtherNonce returns a handler that has a TSA or an OCSP responder answer the request with one bit
// of its nonce changed. The nonce is its last value but for a TSA's three-byte flag.
func OtherNonce(service http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		body, _ := io.ReadAll(req.Body) // the service refuses a cut request
		body[len(body)-4] ^= 1
		req.Body = io.NopCloser(bytes.NewReader(body))
		service.ServeHTTP(w, req)
	}
}

// Requests returns how many requests a path has had.
func (r *Rig) Requests(path string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.requests[path]
}

func (r *Rig) intercept(services http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, req *http.Request) {
		r.mu.Lock()
		r.requests[req.URL.Path]++
		handler, replaced := r.faults[req.URL.Path]
		r.mu.Unlock()
		if !replaced {
			handler = services
		}
		handler.ServeHTTP(w, req)
	}
}

// OCSP returns a responder for ca's certificates that signs as signer, by the rig's records.
func (r *Rig) OCSP(ca, signer *testpki.Identity) *revocation.Responder {
	return &revocation.Responder{Issuer: ca.Cert, Signer: signer.Signer(), Now: r.Now,
		Lookup: func(_ context.Context, serial *big.Int) (revocation.Status, error) {
			r.mu.Lock()
			defer r.mu.Unlock()
			return r.status[serial.String()], nil
		}}
}

// CRL returns ca's list at the rig's time, good for a week.
func (r *Rig) CRL(ca *testpki.Identity, extensions ...pkix.Extension) []byte {
	now := r.Now()
	list := &x509.RevocationList{Number: big.NewInt(now.Unix()), ThisUpdate: now, NextUpdate: now.AddDate(0, 0, 7), ExtraExtensions: extensions}
	r.mu.Lock()
	defer r.mu.Unlock()
	for text, status := range r.status {
		if serial, _ := new(big.Int).SetString(text, 10); !status.RevokedAt.IsZero() {
			entry := x509.RevocationListEntry{SerialNumber: serial, RevocationTime: status.RevokedAt, ReasonCode: status.Reason}
			list.RevokedCertificateEntries = append(list.RevokedCertificateEntries, entry)
		}
	}
	der, err := x509.CreateRevocationList(rand.Reader, list, ca.Cert, ca.Key)
	if err != nil {
		panic(err)
	}
	return der
}

// Serve returns a handler for [Rig.Replace] that always answers with data.
func Serve(data []byte) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(data) }
}

func (r *Rig) serve(mux *http.ServeMux, base string, ca, responder *testpki.Identity) {
	mux.Handle(base+"/ocsp", r.OCSP(ca, responder))
	mux.Handle(base+"/cert", Serve(ca.Cert.Raw))
	mux.HandleFunc(base+"/crl", func(w http.ResponseWriter, req *http.Request) { Serve(r.CRL(ca))(w, req) })
}
