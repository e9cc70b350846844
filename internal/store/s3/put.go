package s3

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"sync"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
)

const checksumHeader = "X-Amz-Checksum-Crc32c"

func locks(o *store.CreateOptions) bool { return !o.RetainUntil.IsZero() }

// putOptions returns the options for minio-go, whose UserMetadata also takes x-amz headers.
func putOptions(o *store.CreateOptions) minio.PutObjectOptions {
	opts := minio.PutObjectOptions{ContentType: o.ContentType, UserMetadata: map[string]string{}, DisableContentSha256: true}
	for name, value := range o.Metadata {
		opts.UserMetadata["X-Amz-Meta-"+name] = value // or minio-go would take "expires" for the HTTP header
	}
	if locks(o) {
		opts.Mode, opts.RetainUntilDate = minio.Compliance, o.RetainUntil
	}
	return opts
}

// condition makes the request that publishes an object create-only.
func condition(o *store.CreateOptions, opts minio.PutObjectOptions) minio.PutObjectOptions {
	if o.Replace != "" {
		opts.SetMatchETag(o.Replace)
	} else if !o.Overwrite {
		opts.SetMatchETagExcept("*")
	}
	return opts
}

// Put stores data as one object, in one request. Its errors are those of [Writer.Commit].
func (s *Store) Put(ctx context.Context, ref store.Ref, data []byte, opts store.CreateOptions) error {
	_, err := s.put(ctx, ref, data, opts)
	return err
}

func (s *Store) put(ctx context.Context, ref store.Ref, data []byte, opts store.CreateOptions) (etag string, err error) {
	if err := checkObject(ref); err != nil {
		return "", err
	}
	body := s.payload(data, locks(&opts)) // Object Lock insists on MD5
	defer body.detach()
	request := putOptions(&opts)
	request.UserMetadata[checksumHeader] = body.crc32c
	stored, err := s.core.PutObject(ctx, ref.Bucket, ref.Key, body, int64(len(data)), body.md5, body.sha256, condition(&opts, request))
	return stored.ETag, s.explainPublish(ctx, ref, &opts, err)
}

func (s *Store) explainPublish(ctx context.Context, ref store.Ref, opts *store.CreateOptions, err error) error {
	err = explain(ctx, ref, err)
	switch code := fault.CodeOf(err); {
	case code == fault.InvalidRequest && locks(opts):
		return fault.From(err).WithHint("retention needs a bucket that has Object Lock enabled")
	case opts.Overwrite:
	case code == fault.SourceChanged, code == fault.SourceNotFound && opts.Replace != "":
		return store.Exists(ref)
	case code == fault.StoreUnavailable:
		// A store may refuse by hanging up on the body, and an upload whose completion went
		// unanswered is unknown when it is tried again.
		if there, err := s.Stat(ctx, ref); err == nil && there.ETag != opts.Replace {
			return store.Exists(ref)
		}
	}
	return err
}

// payload is a request's body. It can seek, or minio-go would not retry it.
//
// A CRC in a signed header is the cheapest way to make a store refuse a cut or damaged body;
// without any checksum, some keep the part that arrived.
type payload struct {
	crc32c, md5, sha256 string

	mu   sync.Mutex
	data bytes.Reader
}

func (s *Store) payload(data []byte, withMD5 bool) *payload {
	crc := crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli))
	p := &payload{crc32c: base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(nil, crc))}
	if s.signPayloads {
		sum := sha256.Sum256(data)
		p.sha256 = hex.EncodeToString(sum[:])
	}
	if withMD5 {
		sum := md5.Sum(data)
		p.md5 = base64.StdEncoding.EncodeToString(sum[:])
	}
	p.data.Reset(data)
	return p
}

func (p *payload) Read(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.data.Read(b)
}

func (p *payload) Seek(offset int64, whence int) (int64, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.data.Seek(offset, whence)
}

// detach frees the bytes for reuse: net/http may go on reading a body after an early answer.
func (p *payload) detach() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.data.Reset(nil)
}
