package faults

import (
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

func (r *rig) useAuthorities(pki *testtsa.Rig) {
	r.config.Timestamps = []config.TimestampAuthority{{URL: pki.URL + "/tsa", Roots: r.write("root.pem", string(testpki.PEM(pki.Root.Cert))), Timeout: 2 * time.Second}}
	r.config.AllowHosts = []string{strings.TrimPrefix(pki.URL, "http://")}
}

// authorities is the only scenario that may use the lab's TSA, OCSP and CRL, for it breaks them.
func authorities(r *rig) {
	r.useAuthorities(r.pki)
	r.config.Timestamps = slices.Insert(r.config.Timestamps, 0, config.TimestampAuthority{URL: r.pki.URL + "/gone"})
	r.start()
	garbage := testtsa.Serve([]byte("<html>maintenance</html>"))
	silent := func(_ http.ResponseWriter, request *http.Request) {
		_, _ = io.Copy(io.Discard, request.Body) // until then the server does not notice a client leave
		<-request.Context().Done()
	}
	monthAgo := func() time.Time { return time.Now().AddDate(0, -1, 0) }
	r.pki.SetTime(monthAgo())
	staleCRL := testtsa.Serve(r.pki.CRL(r.pki.CA))
	r.pki.SetTime(time.Time{})
	staleOCSP, staleTSA := r.pki.OCSP(r.pki.CA, r.pki.Responder), r.pki.Authority(r.pki.TSA)
	staleOCSP.Now, staleTSA.Now = monthAgo, monthAgo

	// One job waits through them all, each time for the reasons that the row gives. The signer's
	// status comes first, because a job fetches it before it signs.
	job := r.job("a.pdf", "long-term")
	job.Level = string(formats.BLT)
	r.pki.Replace("/tsa", testtsa.Down)
	r.pki.Replace("/ca/ocsp", testtsa.Down)
	r.pki.Replace("/ca/crl", testtsa.Down)
	wait := r.submit(job)
	for _, c := range []struct {
		ocsp, crl http.HandlerFunc
		reasons   []string
	}{
		{testtsa.Down, testtsa.Down, []string{`ocsp": it answered HTTP 503`, `crl": it answered HTTP 503`}},
		{silent, silent, []string{"Timeout", "it sent nothing"}},
		{testtsa.OtherNonce(r.pki.OCSP(r.pki.CA, r.pki.Responder)), testtsa.Down, []string{"nonce"}},
		{garbage, garbage, []string{`ocsp": it is damaged`, "not a CRL"}},
		{staleOCSP.ServeHTTP, staleCRL, []string{`ocsp": it went stale`, `crl": it went stale`}},
	} {
		r.pki.Replace("/ca/ocsp", c.ocsp)
		r.pki.Replace("/ca/crl", c.crl)
		r.awaitWaiting(job, fault.RevocationUnavailable, c.reasons...)
	}

	// A CRL that keeps coming is waited for, past the ten seconds that a silent one gets.
	r.pki.Replace("/ca/crl", func(w http.ResponseWriter, _ *http.Request) {
		crl := r.pki.CRL(r.pki.CA)
		for part := range slices.Chunk(crl, len(crl)/12) {
			r.last(time.Second)
			_, _ = w.Write(part)
			w.(http.Flusher).Flush()
		}
	})
	for _, c := range []struct {
		tsa     http.HandlerFunc
		reasons []string
	}{
		{testtsa.Down, []string{"/gone: it answered HTTP 404", "/tsa: it answered HTTP 503"}},
		{silent, []string{"Timeout"}},
		{testtsa.OtherNonce(r.pki.Authority(r.pki.TSA)), []string{"nonce"}},
		{garbage, []string{"not a timestamp response"}},
		{staleTSA.ServeHTTP, []string{"from this machine's clock"}},
	} {
		r.pki.Replace("/tsa", c.tsa)
		r.awaitWaiting(job, fault.TSAUnavailable, c.reasons...)
	}
	r.pki.Replace("/tsa", nil)
	wait()
}

// goneAuthority has a job extend a stranger's signature, whose CA no longer answers.
func goneAuthority(r *rig) {
	pki := testtsa.New(r)
	pki.Replace("/ca/ocsp", testtsa.Down)
	pki.Replace("/ca/crl", testtsa.Down)
	r.useAuthorities(pki)
	r.start()
	job := r.onSigned(tasks.Extend, "a.pdf", formats.PAdES, pki.Issue("Stranger", signing.ES256))
	job.Level = string(formats.BLT)
	r.expect(job.ID(), fault.RevocationUnavailable)
	r.run(job)
	if r.count(job, "starts") != 12 {
		r.Errorf("it gave up after %d tries", r.count(job, "starts"))
	}
}
