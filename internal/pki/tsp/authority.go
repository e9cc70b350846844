package tsp

import (
	"context"
	"crypto"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/signing"
)

const (
	// policy lies in the arc that X.660 keeps for examples: the authority promises nothing
	// about its clock.
	policy   = "2.999.3161"
	maxQuery = 4 << 10
)

// Authority issues timestamps by the machine's clock, for development and tests. It is an
// http.Handler and a formats.Timestamper. Serial numbers are random, so it keeps no state.
type Authority struct {
	// Signer's certificate must have timestamping as its only extended key usage, marked critical.
	// "openssl ts" verifies the RS and ES algorithms only.
	Signer *signing.Signer
	Now    func() time.Time // time.Now if nil
}

// Timestamp issues a token without going through HTTP.
func (a *Authority) Timestamp(ctx context.Context, hash crypto.Hash, digest []byte) ([]byte, error) {
	return a.issue(ctx, (&query{hash: hash, digest: digest}).encode())
}

func (a *Authority) issue(ctx context.Context, request []byte) ([]byte, error) {
	q, err := parseQuery(request)
	if err != nil {
		return nil, err
	}
	if q.policy != "" && q.policy != policy {
		return nil, unacceptedPolicy
	}
	now := time.Now()
	if a.Now != nil {
		now = a.Now()
	}
	if !certs.ValidAt(a.Signer.Certificate(), now) {
		return nil, errors.New("the authority's certificate is not valid at this time")
	}
	accuracy := ber.Seq(ber.Int(1)) // one second
	info := ber.Seq(ber.Int(1), ber.OID(policy), q.imprint, randomNumber(), ber.Time(now), accuracy, q.nonce)
	return cms.SignToken(ctx, a.Signer, info, q.wantsChain)
}

// ServeHTTP answers a request as RFC 3161 §3.4 has it.
func (a *Authority) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", http.MethodPost)
		http.Error(w, "post an RFC 3161 timestamp query", http.StatusMethodNotAllowed)
		return
	}
	request, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxQuery))
	if err != nil {
		request = nil // which is answered as malformed
	}
	status := ber.Seq(ber.Int(granted))
	token, err := a.issue(r.Context(), request)
	if err != nil {
		bit, ok := errors.AsType[failure](err)
		if !ok {
			bit = systemFailure
		}
		status = ber.Seq(ber.Int(rejection), ber.Seq(ber.Encode(ber.UTF8String, []byte(err.Error()))), ber.Encode(ber.BitString, bit.bitString()))
	}
	w.Header().Set("Content-Type", "application/timestamp-reply")
	_, _ = w.Write(ber.Seq(status, token)) // a client that has gone cannot be told
}
