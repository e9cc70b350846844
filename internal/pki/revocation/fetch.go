package revocation

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

const (
	// DefaultMaxCRL is the size of the largest CRL that a Collector fetches, unless it is given another.
	DefaultMaxCRL = 16 << 20

	// leastReuse is how long any answer is kept, so that a caller who gave up on its fetch finds it.
	leastReuse = 30 * time.Second

	maxSmall  = 256 << 10 // an OCSP response or an issuer's certificates
	maxURLs   = 3         // of one kind in one certificate
	nonceSize = 32        // the most that RFC 8954 allows, and the least that RFC 9654 does
)

// webURLs leaves out LDAP addresses, and all but the first few.
func webURLs(urls []string) (web []string) {
	for _, url := range urls {
		url = strings.TrimSpace(url)
		scheme, _, _ := strings.Cut(strings.ToLower(url), "://")
		if (scheme == "http" || scheme == "https") && len(web) < maxURLs {
			web = append(web, url)
		}
	}
	return web
}

// fetchOCSP sends a nonce, and asks again without if the responder refuses that. An answer with
// no nonce counts, since many responders sign ahead of time (RFC 5019 §4); its dates make it fresh.
func (c *Collector) fetchOCSP(ctx context.Context, url string, cert, issuer *x509.Certificate) (entry, *answer, error) {
	random := make([]byte, nonceSize)
	rand.Read(random)
	nonce := ber.Octets(random)
	der, resp, err := c.askOCSP(ctx, url, encodeRequest(cert, issuer, nonceExtension(ber.Context+2, nonce)))
	if errors.As(err, new(ocsp.ResponseError)) || errors.As(err, new(httpStatus)) {
		der, resp, err = c.askOCSP(ctx, url, encodeRequest(cert, issuer, nil))
	}
	if err != nil {
		return entry{}, nil, err
	}
	a, err := resp.about(cert, issuer, nil)
	// A revocation is true whoever asked.
	if resp.nonce != nil && !bytes.Equal(resp.nonce, nonce) && (err != nil || !a.revoked) {
		err = errors.New("its nonce is another request's")
	}
	if err != nil {
		return entry{}, nil, err
	}
	e, err := c.keep(formats.ValidationData{OCSP: [][]byte{firstElement(der)}}, a)
	return e, a, err
}

func (c *Collector) askOCSP(ctx context.Context, url string, request []byte) ([]byte, *response, error) {
	der, err := download(ctx, c.Client, url, request, maxSmall, nil)
	if err != nil {
		return nil, nil, err
	}
	resp, err := parseResponse(der)
	return der, resp, err
}

func (c *Collector) fetchCRL(ctx context.Context, url string, cert, issuer *x509.Certificate) (entry, *answer, error) {
	e, err := c.cached(ctx, cacheKey("CRL", issuer.Raw, []byte(url)), 0, func(ctx context.Context) (entry, error) {
		return c.loadCRL(ctx, url, issuer)
	})
	if err != nil {
		return entry{}, nil, err
	}
	a, err := readCRL(e.data.CRLs[0], cert, issuer)
	if err != nil { // the list is authentic, so its issuer's next one will be no different
		return entry{}, nil, permanent{err}
	}
	return e, a, nil
}

// loadCRL downloads a CRL, and checks that issuer signed it.
func (c *Collector) loadCRL(ctx context.Context, url string, issuer *x509.Certificate) (entry, error) {
	der, err := c.downloadCRL(ctx, url)
	if fault.CodeOf(err) == fault.TooLarge {
		hint := "raise revocation.max_crl_mib, or use a certificate that has an OCSP responder, or level B-T"
		if c.MaxCRL == 0 { // a verifier's collector, which no setting reaches
			hint = "online verification cannot fetch a larger one; ask the signer for level B-LT, which carries its own revocation data"
		}
		return entry{}, fault.New(fault.TooLarge, "the CRL is longer than %g MiB", float64(c.maxCRL())/(1<<20)).WithHint("%s", hint)
	}
	if err != nil {
		return entry{}, err
	}
	if len(der) > 0 && der[0] != ber.Sequence {
		if block, _ := pem.Decode(der); block != nil {
			der = block.Bytes
		}
	}
	der = firstElement(der)
	list, err := parseCRL(der)
	if err != nil && certs.CheckSigned(der, issuer) == nil {
		return entry{}, permanent{fmt.Errorf("its issuer signed it, but it cannot be read as a CRL: %w", err)}
	}
	if err != nil {
		return entry{}, fmt.Errorf("it is not a CRL: %w", err)
	}
	if !certs.SameName(list.RawIssuer, issuer.RawSubject) {
		return entry{}, permanent{fmt.Errorf("it is the CRL of %q, and indirect CRLs are not supported", certs.Name(list.RawIssuer))}
	}
	if err := certs.CheckSigned(der, issuer); err != nil {
		return entry{}, fmt.Errorf("it is not signed by %q: %w", issuer.Subject, err)
	}
	dates := &answer{thisUpdate: list.ThisUpdate, nextUpdate: list.NextUpdate}
	return c.keep(formats.ValidationData{CRLs: [][]byte{der}}, dates)
}

func (c *Collector) fetchIssuers(ctx context.Context, patience time.Duration, url string) (entry, error) {
	return c.cached(ctx, cacheKey("issuers", []byte(url)), patience, func(ctx context.Context) (entry, error) {
		data, err := download(ctx, c.Client, url, nil, maxSmall, nil)
		if err != nil {
			return entry{}, err
		}
		found, err := certs.Load(data)
		return entry{data: formats.ValidationData{Certificates: found}, until: c.now().Add(time.Hour)}, err
	})
}

// keep makes an entry of the data that holds an answer, to expire well before the answer goes stale.
func (c *Collector) keep(data formats.ValidationData, a *answer) (entry, error) {
	now := c.now()
	if a.thisUpdate.After(now.Add(skew)) {
		return entry{}, fmt.Errorf("it is dated %s, in the future", stamp(a.thisUpdate))
	}
	left := a.expiry().Sub(now)
	reuse := max(left-skew, min(left/2, leastReuse))
	return entry{data: data, until: now.Add(min(longestReuse, reuse))}, nil
}

// firstElement drops what a server sent after the value, which would corrupt a file that embeds it.
func firstElement(data []byte) []byte { return ber.NewReader(data).Any().Raw }
