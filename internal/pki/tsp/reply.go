package tsp

import (
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/cms"
)

// maxSkew is how far a new token's time may be from our clock.
const maxSkew = 5 * time.Minute

// accept returns the timestamp token in a TimeStampResp and its chain, after the checks of
// RFC 3161 §2.2.
func (q *query) accept(ctx context.Context, reply []byte, checker chainChecker) ([]byte, []*x509.Certificate, error) {
	der, err := grantedToken(reply)
	if err != nil {
		return nil, nil, err
	}
	token, err := cms.ParseToken(der)
	if err != nil {
		return nil, nil, err
	}
	stamp := token.Timestamp(func(context.Context, crypto.Hash) ([]byte, error) { return q.digest, nil })
	if stamp.Err != nil {
		return nil, nil, stamp.Err
	}
	if err := q.matches(token); err != nil {
		return nil, nil, err
	}
	if err := stamp.Check(ctx, stamp.Certificate.PublicKey); err != nil {
		return nil, nil, err
	}
	if err := checkUsage(stamp.Certificate); err != nil {
		return nil, nil, err
	}
	chain, err := checker.chain(ctx, stamp.Certificate, stamp.Certificates, token.Time)
	if err != nil {
		return nil, nil, err
	}

	// Most authorities leave their root out, and validation data cannot be collected without it.
	// A token's certificates are not signed, so it can be added.
	missing := slices.DeleteFunc(slices.Clone(chain), func(c *x509.Certificate) bool { return slices.ContainsFunc(stamp.Certificates, c.Equal) })
	if len(missing) == 0 {
		return der, chain, nil
	}
	if err := token.AddValidation(formats.ValidationData{Certificates: missing}); err != nil {
		return nil, nil, err
	}
	return token.Bytes(), chain, nil
}

// matches checks that a token answers this query, and was made just now.
func (q *query) matches(token *cms.Token) error {
	nonce := new(big.Int).SetBytes(q.nonce[2:]) // without its tag and length
	switch {
	case token.Hash != q.hash:
		return errors.New("the timestamp covers something else")
	case token.Nonce == nil || token.Nonce.Cmp(nonce) != 0:
		return errors.New("the timestamp does not repeat the request's nonce")
	case q.policy != "" && token.Policy != q.policy:
		return fmt.Errorf("the timestamp has policy %s, not %s", token.Policy, q.policy)
	case time.Since(token.Time).Abs() > maxSkew:
		return fmt.Errorf("the timestamp says %s, which is more than %v from this machine's clock", token.Time.Format(time.RFC3339), maxSkew)
	}
	return nil
}

// chainChecker validates an authority's certificate against the configured roots.
type chainChecker struct {
	roots   *x509.CertPool // nil for the system's
	issuers func(ctx context.Context, cert *x509.Certificate, known []*x509.Certificate) ([]*x509.Certificate, error)
}

// chain returns the path from cert to a root. It fetches issuers only if those that came with the
// token do not lead there.
func (c chainChecker) chain(ctx context.Context, cert *x509.Certificate, known []*x509.Certificate, at time.Time) ([]*x509.Certificate, error) {
	chain, err := c.verify(cert, known, at)
	if !errors.As(err, new(x509.UnknownAuthorityError)) || c.issuers == nil {
		return chain, err
	}
	// Even after a failure, the issuers that were fetched may be enough.
	fetched, fetchErr := c.issuers(ctx, cert, known)
	chain, err = c.verify(cert, slices.Concat(known, fetched), at)
	if err != nil && fetchErr != nil {
		return nil, fmt.Errorf("%w; %w", err, fetchErr)
	}
	return chain, err
}

func (c chainChecker) verify(cert *x509.Certificate, intermediates []*x509.Certificate, at time.Time) ([]*x509.Certificate, error) {
	pool := x509.NewCertPool()
	for _, intermediate := range intermediates {
		pool.AddCert(intermediate)
	}
	chains, err := cert.Verify(x509.VerifyOptions{
		Roots: c.roots, Intermediates: pool, CurrentTime: at,
		KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageTimeStamping},
	})
	if err != nil {
		return nil, fmt.Errorf("certificate %q does not chain to the configured roots: %w", cert.Subject, err)
	}
	return chains[0], nil
}

// grantedToken returns the token in a TimeStampResp, or the reasons that it gives for having none.
func grantedToken(reply []byte) ([]byte, error) {
	r := ber.NewReader(reply)
	fields := r.Enter(ber.Sequence)
	info := fields.Enter(ber.Sequence)
	status := info.Next(ber.Integer).Int()
	text := info.Optional(ber.Sequence)
	bits := info.Optional(ber.BitString).Body
	token := fields.Optional(ber.Sequence)
	if r.Err() != nil {
		return nil, errors.New("its reply is not a timestamp response")
	}
	if (status == granted || status == grantedWithMods) && token.Present() {
		return token.Raw, nil
	}

	reasons := []string{fmt.Sprintf("status %d", status)}
	if len(text.Body) > 0 {
		reasons = append(reasons, fmt.Sprintf("%.200q", text.Children().Any().Body))
	}
	for bit := range systemFailure + 1 {
		if failures[bit] != "" && bit.isSetIn(bits) {
			return nil, fmt.Errorf("it gave no timestamp (%s, %w)", strings.Join(reasons, ", "), bit)
		}
	}
	return nil, fmt.Errorf("it gave no timestamp (%s)", strings.Join(reasons, ", "))
}

// checkUsage applies RFC 3161 §2.3, as OpenSSL and Bouncy Castle will to the token.
func checkUsage(cert *x509.Certificate) error {
	if !certs.OnlyStampsTime(cert) {
		return fmt.Errorf("certificate %q must have timestamping as its only extended key usage, marked critical", cert.Subject)
	}
	if !certs.MaySign(cert) {
		return fmt.Errorf("the key usage of certificate %q does not allow signing", cert.Subject)
	}
	return nil
}
