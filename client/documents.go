package client

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"io"
	"net/url"
	"sync"

	"github.com/signmill/signmill/fault"
)

// Sign uploads a document under a file name, waits until it is signed, and writes the signed document
// or its detached signature to w. A job that fails is an error here, with the job's code.
//
// Signing the same bytes with the same name and options again gives the same output, for as long as
// the server keeps it in its staging prefix. [Options.Nonce] asks for a new one.
func (c *Client) Sign(ctx context.Context, w io.Writer, name string, document io.ReadSeeker, options Options) (Result, error) {
	result, err := c.run(ctx, Job{Operation: "sign", Options: options}, name, document)
	if err != nil {
		return result, err
	}
	return result, c.Download(ctx, w, result)
}

// Verify uploads a signed document and waits for its verdict. [Result.OK] says whether it is accepted.
func (c *Client) Verify(ctx context.Context, name string, document io.ReadSeeker, options Options) (Result, error) {
	return c.run(ctx, Job{Operation: "verify", Options: options}, name, document)
}

func (c *Client) run(ctx context.Context, job Job, name string, document io.ReadSeeker) (result Result, err error) {
	job.Source, err = c.Upload(ctx, job.Tenant, name, document)
	if err != nil {
		return result, err
	}
	id, err := c.Submit(ctx, job)
	if err != nil {
		return result, err
	}
	result, err = c.wait(ctx, id, true)
	switch {
	case err != nil:
		return result, err
	case result.Error != nil:
		return result, result.Error
	case result.State != Succeeded:
		return result, fault.New(fault.Cancelled, "job %s was cancelled", id)
	}
	return result, nil
}

// Upload stores a document for later jobs, and returns the address to give as their source. The same
// name and bytes get the same address. tenant is for an operator's token, and otherwise empty.
func (c *Client) Upload(ctx context.Context, tenant, name string, document io.ReadSeeker) (source string, err error) {
	content, err := rewound(document)
	if err != nil {
		return "", err
	}
	sum := sha256.New()
	if _, err := io.Copy(sum, content); err != nil {
		return "", err
	}
	r := post("/v1/uploads", url.Values{"tenant": {tenant}, "name": {name}, "sha256": {hex.EncodeToString(sum.Sum(nil))}})
	r.body, r.contentType = document, "application/octet-stream"
	uploaded, err := call[struct{ Source string }](ctx, c, r)
	return uploaded.Source, err
}

// Download writes a job's output to w, and checks it against the result's digest. After an error,
// discard what was written.
func (c *Client) Download(ctx context.Context, w io.Writer, result Result) error {
	sum := sha256.New()
	if err := c.copyTo(ctx, io.MultiWriter(w, sum), get(jobPath(result.ID)+"/artifact", nil)); err != nil {
		return err
	}
	if hex.EncodeToString(sum.Sum(nil)) != result.OutputSHA256 {
		return fault.New(fault.SourceChanged, "the output of job %s is not the one in its result", result.ID).WithHint("get the job's result again")
	}
	return nil
}

// Proof writes the proof that a job is in the audit log, which "verify proof" checks offline.
func (c *Client) Proof(ctx context.Context, w io.Writer, id string) error {
	return c.copyTo(ctx, w, get(jobPath(id)+"/proof", nil))
}

// Evidence writes a ZIP file with all that an auditor needs to check a job's document offline. object
// is the path of one object of an archive job, and otherwise empty.
func (c *Client) Evidence(ctx context.Context, w io.Writer, id, object string) error {
	return c.copyTo(ctx, w, get(jobPath(id)+"/evidence", url.Values{"name": {object}}))
}

func (c *Client) copyTo(ctx context.Context, w io.Writer, r request) error {
	body, err := c.open(ctx, r)
	if err != nil {
		return err
	}
	defer body.Close()
	_, err = io.Copy(w, body)
	return err
}

// attemptBody lends a caller's reader to one attempt. net/http may go on reading a body after it has
// returned an answer, which would move the reader under the next attempt.
type attemptBody struct {
	size int64

	mu     sync.Mutex
	reader io.Reader // nil once the attempt is over
}

func rewound(content io.ReadSeeker) (*attemptBody, error) {
	size, err := content.Seek(0, io.SeekEnd)
	if err != nil {
		return nil, err
	}
	_, err = content.Seek(0, io.SeekStart)
	return &attemptBody{size: size, reader: io.LimitReader(content, size)}, err
}

func (b *attemptBody) Read(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.reader == nil {
		return 0, io.EOF
	}
	return b.reader.Read(p)
}

// Close ends the loan, and leaves the caller's reader open.
func (b *attemptBody) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.reader = nil
	return nil
}
