package devstack

import (
	"context"
	"math/big"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/pki/ca"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/signing"
)

const (
	tsaPath     = "/tsa"
	ocspPath    = "/ocsp"
	crlPath     = "/intermediate.crl"
	rootCRLPath = "/root.crl"
)

// serve answers for the timestamp authority and the two certificate authorities. It reads their
// directories at each request, so a "ca revoke" shows at once.
func (s *Stack) serve(ctx context.Context, listener net.Listener, p *pki) error {
	t, err := hsm.Open(s.tokenConfig())
	if err != nil {
		return err
	}
	s.stops = append(s.stops, t.Close)
	tsa, err := s.signer(ctx, t, tsaKey)
	if err != nil {
		return err
	}
	responder, err := s.signer(ctx, t, ocspKey)
	if err != nil {
		return err
	}
	ocsp := http.StripPrefix(ocspPath, &revocation.Responder{Issuer: p.intermediate.Certificate, Signer: responder, Lookup: p.statusOf})
	mux := http.NewServeMux()
	mux.Handle(tsaPath, &tsp.Authority{Signer: tsa})
	mux.Handle("GET "+crlPath, crlOf(p.intermediate))
	mux.Handle("GET "+rootCRLPath, crlOf(p.root))
	server := &http.Server{ReadHeaderTimeout: 10 * time.Second, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, ocspPath) { // the mux would clean a "//" out of a GET's base64
			ocsp.ServeHTTP(w, r)
		} else {
			mux.ServeHTTP(w, r)
		}
	})}
	s.stops = append(s.stops, server.Close)
	go func() { _ = server.Serve(listener) }() // it returns only when closed
	return nil
}

func (s *Stack) signer(ctx context.Context, t *hsm.Token, name string) (*signing.Signer, error) {
	key, err := t.Key(ctx, keyURI(name))
	if err != nil {
		return nil, err
	}
	chain, err := s.chain(name)
	if err != nil {
		return nil, err
	}
	return signing.NewSigner(key, signing.ES256, chain)
}

func (p *pki) statusOf(_ context.Context, serial *big.Int) (revocation.Status, error) {
	entries, err := p.intermediate.List()
	for _, e := range entries {
		if e.Serial.Int().Cmp(serial) == 0 {
			reason, _ := e.Reason.Code()
			return revocation.Status{Issued: true, RevokedAt: time.Time(e.RevokedAt), Reason: reason}, nil
		}
	}
	return revocation.Status{}, err
}

func crlOf(a *ca.Authority) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		crl, err := a.CRL(r.Context(), 24)
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "application/pkix-crl")
		_, _ = w.Write(crl.Raw) // a client that has gone cannot be told
	}
}
