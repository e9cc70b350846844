package revocation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/signmill/signmill/fault"
)

// downloadCRL applies the client's timeout to each silence, because a long CRL may take more than
// that to arrive.
func (c *Collector) downloadCRL(ctx context.Context, url string) ([]byte, error) {
	timeout := c.Client.Timeout
	if timeout == 0 {
		return download(ctx, c.Client, url, nil, c.maxCRL(), nil)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(timeout, func() { cancel(fmt.Errorf("it sent nothing for %s", timeout)) })
	defer silence.Stop()
	client := *c.Client
	client.Timeout = 0
	return download(ctx, &client, url, nil, c.maxCRL(), func() { silence.Reset(timeout) })
}

// download posts an OCSP request, or gets url if that is nil. Unless onRead is nil, it is called
// before each read of the answer.
func download(ctx context.Context, client *http.Client, url string, request []byte, limit int64, onRead func()) ([]byte, error) {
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
	tooLarge := fault.New(fault.TooLarge, "its answer is longer than %d KiB", limit>>10)
	if resp.ContentLength > limit {
		return nil, tooLarge
	}
	data, err := io.ReadAll(io.LimitReader(observed{resp.Body, onRead}, limit+1))
	if int64(len(data)) > limit {
		return nil, tooLarge
	}
	return data, err
}

type httpStatus int

func (s httpStatus) Error() string { return fmt.Sprint("it answered HTTP ", int(s)) }

// observed is a reader that calls onRead, if there is one, before each read.
type observed struct {
	io.Reader
	onRead func()
}

func (o observed) Read(b []byte) (int, error) {
	if o.onRead != nil {
		o.onRead()
	}
	return o.Reader.Read(b)
}
