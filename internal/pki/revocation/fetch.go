package revocation

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"golang.org/x/crypto/ocsp"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/certs"
)

const (
	// MaxDownload is the size of the largest CRL that a Collector fetches.
	MaxDownload = 16 << 20
	maxSmall    = 256 << 10 // an OCSP response or an issuer's certificates
	maxURLs     = 3         // of one kind in one certificate
	nonceSize   = 32        // the most that RFC 8954 allows, and the least that RFC 9654 does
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
	a, err := resp.about(cert, issuer, c.Issuers)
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
	der, err := c.download(ctx, url, request, maxSmall)
	if err != nil {
		return nil, nil, err
	}
	resp, err := parseResponse(der)
	return der, resp, err
}

func (c *Collector) fetchCRL(ctx context.Context, url string, cert, issuer *x509.Certificate) (entry, *answer, error) {
	e, err := c.cache.get(ctx, cacheKey("CRL", issuer.Raw, []byte(url)), clock(c.Now), func(ctx context.Context) (entry, error) {
		der, err := c.download(ctx, url, nil, MaxDownload)
		if err != nil {
			return entry{}, err
		}
		if block, _ := pem.Decode(der); block != nil && der[0] != ber.Sequence {
			der = block.Bytes
		}
		der = firstElement(der)
		list, err := certs.ParseCRL(der)
		if err != nil {
			return entry{}, fmt.Errorf("it is not a CRL: %w", err)
		}
		if err := certs.CheckSigned(der, issuer); err != nil {
			return entry{}, fmt.Errorf("it is not signed by %q: %w", issuer.Subject, err)
		}
		dates := &answer{thisUpdate: list.ThisUpdate, nextUpdate: list.NextUpdate}
		return c.keep(formats.ValidationData{CRLs: [][]byte{der}}, dates)
	})
	if err != nil {
		return entry{}, nil, err
	}
	a, err := readCRL(e.data.CRLs[0], cert, issuer)
	return e, a, err
}

func (c *Collector) fetchIssuers(ctx context.Context, url string) (entry, error) {
	return c.cache.get(ctx, cacheKey("issuers", []byte(url)), clock(c.Now), func(ctx context.Context) (entry, error) {
		data, err := c.download(ctx, url, nil, maxSmall)
		if err != nil {
			return entry{}, err
		}
		found, err := certs.Load(data)
		return entry{formats.ValidationData{Certificates: found}, clock(c.Now).Add(time.Hour)}, err
	})
}

// keep makes an entry of the data that holds an answer, to be retired well before that goes stale.
func (c *Collector) keep(data formats.ValidationData, a *answer) (entry, error) {
	now := clock(c.Now)
	if a.thisUpdate.After(now.Add(skew)) {
		return entry{}, fmt.Errorf("it is dated %s, in the future", stamp(a.thisUpdate))
	}
	return entry{data, now.Add(min(cmp.Or(c.MaxAge, defaultMaxAge), a.expiry().Sub(now)-skew))}, nil
}

// firstElement drops what a server sent after the value, which would corrupt a file that embeds it.
func firstElement(data []byte) []byte { return ber.NewReader(data).Any().Raw }

// download posts an OCSP request, or gets url if that is nil.
func (c *Collector) download(ctx context.Context, url string, request []byte, limit int64) ([]byte, error) {
	// A CRL can be too long to arrive within the client's time, which then limits each silence.
	client, advanced := *c.Client, func() {}
	if patience := client.Timeout; limit == MaxDownload && patience > 0 {
		var cancel context.CancelCauseFunc
		ctx, cancel = context.WithCancelCause(ctx)
		defer cancel(nil)
		silence := time.AfterFunc(patience, func() { cancel(fmt.Errorf("it sent nothing for %s", patience)) })
		defer silence.Stop()
		client.Timeout, advanced = 0, func() { silence.Reset(patience) }
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, bytes.NewReader(request))
	if err != nil {
		return nil, fault.New(fault.AddressBlocked, "it is not a valid URL")
	}
	if request != nil {
		req.Method = http.MethodPost
		req.Header.Set("Content-Type", "application/ocsp-request")
		req.Header["Idempotency-Key"] = nil // lets net/http retry on a kept-alive connection that has died
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, errors.Unwrap(err) // the caller names the URL
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return nil, httpStatus(resp.StatusCode)
	}
	data, err := io.ReadAll(io.LimitReader(progress{resp.Body, advanced}, limit+1))
	if int64(len(data)) > limit {
		return nil, fault.New(fault.TooLarge, "its answer is longer than %d KiB", limit>>10)
	}
	return data, err
}

type httpStatus int

func (s httpStatus) Error() string { return fmt.Sprint("it answered HTTP ", int(s)) }

// progress tells of each read.
type progress struct {
	io.Reader
	advanced func()
}

func (p progress) Read(b []byte) (int, error) {
	p.advanced()
	return p.Reader.Read(b)
}
