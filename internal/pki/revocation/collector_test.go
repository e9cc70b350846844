package revocation_test

import (
	"bytes"
	"context"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/netguard"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func TestCollectFetchesOnceWhileFresh(t *testing.T) {
	rig := testtsa.New(t)
	signer, collector := rig.Issue("Signer", signing.ES256), rig.Collector()
	var group sync.WaitGroup
	for range 20 {
		group.Go(func() {
			data, err := collector.Collect(t.Context(), signer.Cert, nil)
			if err != nil || len(data.OCSP) != 2 || len(data.CRLs) != 0 {
				t.Errorf("%d responses, %d CRLs, %v", len(data.OCSP), len(data.CRLs), err)
			}
			for _, want := range append(signer.Chain[:3:3], rig.Responder.Cert) {
				if !slices.ContainsFunc(data.Certificates, want.Equal) {
					t.Errorf("%s is missing", want.Subject)
				}
			}
		})
	}
	group.Wait()
	for _, path := range []string{"/ca/ocsp", "/root/ocsp", "/ca/cert", "/root/cert"} {
		if n := rig.Requests(path); n != 1 {
			t.Errorf("%d requests for %s", n, path)
		}
	}
	rig.Revoke(rig.CA.Cert, time.Now())
	rig.SetTime(time.Now().Add(6 * time.Minute))
	if _, err := collector.Collect(t.Context(), signer.Cert, nil); fault.CodeOf(err) != fault.CertificateRevoked {
		t.Errorf("after the answers aged, a revoked CA gave %v", err)
	}
}

func TestCollectFallsBackThenWaits(t *testing.T) {
	rig := testtsa.New(t)
	signer := rig.Issue("Signer", signing.ES256)
	dated := func(offset time.Duration) (response, crl http.HandlerFunc) {
		rig.SetTime(time.Now().Add(offset))
		defer rig.SetTime(time.Time{})
		return testtsa.Serve(ask(t, rig.OCSP(rig.CA, rig.Responder), signer.Cert)), testtsa.Serve(rig.CRL(rig.CA))
	}
	staleResponse, staleCRL := dated(-30 * 24 * time.Hour)
	futureResponse, futureCRL := dated(time.Hour)
	garbage, impostor := testtsa.Serve([]byte("<html>")), testpki.Root("Test CA")
	for name, handlers := range map[string][2]http.HandlerFunc{
		"down":    {testtsa.Down, testtsa.Down},
		"garbage": {garbage, garbage},
		"empty":   {testtsa.Serve(nil), testtsa.Serve(nil)},
		"stale":   {staleResponse, staleCRL},
		"future":  {futureResponse, futureCRL},
		"forged":  {rig.OCSP(rig.CA, impostor).ServeHTTP, testtsa.Serve(rig.CRL(impostor))},
	} {
		collector := rig.Collector()
		rig.Replace("/ca/ocsp", handlers[0])
		rig.Replace("/ca/crl", handlers[1])
		if _, err := collector.Collect(t.Context(), signer.Cert, signer.Chain); fault.CodeOf(err) != fault.RevocationUnavailable {
			t.Errorf("%s: got %v", name, err)
		}
		rig.Replace("/ca/crl", testtsa.Serve(pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: rig.CRL(rig.CA)})))
		data, err := collector.Collect(t.Context(), signer.Cert, signer.Chain)
		if err := errors.Join(err, revocation.Check(signer.Cert, rig.CA.Cert, data, time.Now())); err != nil || len(data.CRLs) != 1 {
			t.Errorf("%s, then a CRL: %d CRLs, %v", name, len(data.CRLs), err)
		}
	}
}

func TestNonces(t *testing.T) {
	rig := testtsa.New(t)
	good, revoked := rig.Issue("Good", signing.ES256), rig.Issue("Revoked", signing.ES256)
	unknown := rig.CA.Issue("Unknown", signing.ES256, func(c *x509.Certificate) { c.OCSPServer = good.Cert.OCSPServer })
	rig.Revoke(revoked.Cert, time.Now())
	rig.Replace("/ca/crl", testtsa.Down)
	responder := rig.OCSP(rig.CA, rig.Responder)
	plain, _ := ocsp.CreateRequest(good.Cert, rig.CA.Cert, nil)
	refusing := func(refusal, answer http.HandlerFunc) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			if request, _ := io.ReadAll(r.Body); bytes.Equal(request, plain) {
				answer(w, r)
			} else {
				refusal(w, r)
			}
		}
	}
	files := testssl.Files{
		"ca": testpki.PEM(rig.CA.Cert), "cert": testpki.PEM(good.Cert), "responder": testssl.KeyAndChain(t, rig.Responder),
		"index": fmt.Appendf(nil, "V\t491231000000Z\t\t%X\tunknown\t/CN=Good\n", good.Cert.SerialNumber.Bytes()),
	}
	openSSL := func(request []byte) http.HandlerFunc {
		files["request"] = request
		return testtsa.Serve(testssl.Run(t, files, "ocsp -index index -CA ca -rsigner responder -reqin request -respout -"))
	}
	echoing := func(w http.ResponseWriter, r *http.Request) {
		request, _ := io.ReadAll(r.Body)
		openSSL(request)(w, r)
	}
	ahead, replayed := testtsa.Serve(ask(t, responder, good.Cert)), openSSL(testssl.Run(t, files, "ocsp -issuer ca -cert cert -reqout -"))
	for name, c := range map[string]struct {
		id       *testpki.Identity
		handler  http.HandlerFunc
		requests int
		want     fault.Code
	}{
		"repeated":               {good, echoing, 1, ""},
		"ignored":                {good, ahead, 1, ""},
		"refused as malformed":   {good, refusing(testtsa.Serve(ocsp.MalformedRequestErrorResponse), ahead), 2, ""},
		"refused as not allowed": {good, refusing(testtsa.Serve(ocsp.UnauthorizedErrorResponse), ahead), 2, ""},
		"refused by HTTP":        {good, refusing(http.NotFound, ahead), 2, ""},
		"another":                {good, testtsa.OtherNonce(responder), 1, fault.RevocationUnavailable},
		"refused, then another":  {good, refusing(http.NotFound, replayed), 2, fault.RevocationUnavailable},
		"another, not known":     {unknown, testtsa.OtherNonce(responder), 1, fault.RevocationUnavailable},
		"another, revoked":       {revoked, testtsa.OtherNonce(responder), 1, fault.CertificateRevoked},
	} {
		rig.Replace("/ca/ocsp", c.handler)
		before := rig.Requests("/ca/ocsp")
		_, err := rig.Collector().Collect(t.Context(), c.id.Cert, c.id.Chain)
		if n := rig.Requests("/ca/ocsp") - before; fault.CodeOf(err) != c.want || n != c.requests {
			t.Errorf("%s: got %v after %d requests", name, err, n)
		}
	}
}

func TestSlowResponder(t *testing.T) {
	rig := testtsa.New(t)
	signer, collector := rig.Issue("Signer", signing.ES256), rig.Collector()
	collector.Client.Timeout = time.Second
	impatient, giveUp := context.WithCancel(t.Context())
	rig.Replace("/ca/ocsp", func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.ReadAll(r.Body)
		giveUp()
		<-r.Context().Done()
	})
	if _, err := collector.Collect(impatient, signer.Cert, signer.Chain); !errors.Is(err, context.Canceled) {
		t.Errorf("a caller that gave up got %v", err)
	}
	if data, err := collector.Collect(t.Context(), signer.Cert, signer.Chain); err != nil || len(data.CRLs) != 1 || rig.Requests("/ca/ocsp") != 1 {
		t.Errorf("the next caller got %d CRLs, %v", len(data.CRLs), err)
	}
}

func TestCollectVetsAResponderWithAStatus(t *testing.T) {
	rig := testtsa.New(t)
	signer := rig.Issue("Signer", signing.ES256)
	responder := rig.Issue("Responder", signing.ES256, func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageOCSPSigning} })
	rig.Replace("/ca/ocsp", rig.OCSP(rig.CA, responder).ServeHTTP)
	for _, want := range []int{2, 1} {
		data, err := rig.Collector().Collect(t.Context(), signer.Cert, signer.Chain)
		if err != nil || len(data.OCSP) != want || len(data.CRLs) != 1 {
			t.Errorf("%d responses, want %d; %d CRLs; %v", len(data.OCSP), want, len(data.CRLs), err)
		}
		rig.Revoke(responder.Cert, time.Now())
	}
}

func TestCollectFailsForGood(t *testing.T) {
	rig := testtsa.New(t)
	revoked := rig.Issue("Revoked", signing.ES256)
	rig.Revoke(revoked.Cert, time.Now().Add(time.Minute))
	asRevoked := func(c *x509.Certificate) {
		c.OCSPServer, c.CRLDistributionPoints = revoked.Cert.OCSPServer, revoked.Cert.CRLDistributionPoints
	}
	for name, c := range map[string]struct {
		id   *testpki.Identity
		want fault.Code
	}{
		"revoked":      {revoked, fault.CertificateRevoked},
		"never issued": {rig.CA.Issue("Unknown", signing.ES256, asRevoked), fault.RevocationUnknown},
		"no address":   {rig.CA.Issue("Silent", signing.ES256), fault.RevocationUnknown},
		"no issuer":    {testpki.Root("Other").Issue("Orphan", signing.ES256), fault.RevocationUnknown},
		"expired":      {rig.Issue("Expired", signing.ES256, func(c *x509.Certificate) { c.NotAfter = time.Now().Add(-time.Hour) }), fault.RevocationUnknown},
	} {
		if _, err := rig.Collector().Collect(t.Context(), c.id.Cert, revoked.Chain); fault.CodeOf(err) != c.want {
			t.Errorf("%s: got %v, want %s", name, err, c.want)
		}
	}
	guard := netguard.Guard{Dial: func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("dialled") }}
	guarded := &revocation.Collector{Client: guard.Client()}
	if _, err := guarded.Collect(t.Context(), revoked.Cert, revoked.Chain); fault.CodeOf(err) != fault.AddressBlocked {
		t.Errorf("a private address gave %v", err)
	}
}
