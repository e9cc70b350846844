package s3

import (
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"hash"
	"io"
	"os"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
)

// maxPutSize is the most that S3 takes in one PUT.
const maxPutSize = 5 << 30

// spool is the upload for a bucket that honours a condition on a PUT, but ignores it on a multipart
// upload. The object is collected in a temporary file, because a PUT must state its length.
type spool struct {
	*write
	ctx         context.Context
	file        *os.File
	size        int64
	md5, sha256 hash.Hash
}

func newSpool(ctx context.Context, w *write) (*spool, error) {
	s := &spool{write: w, ctx: ctx, md5: md5.New(), sha256: sha256.New()}
	file, err := os.CreateTemp("", "signmill-upload-")
	if err != nil {
		return nil, s.explainFile(err)
	}
	s.file = file
	_ = os.Remove(file.Name()) // so that a crash leaves nothing; Windows refuses, and abort tries again
	return s, nil
}

func (s *spool) explainFile(err error) error {
	return fault.New(fault.StoreUnavailable, "%s: this bucket takes large objects only through a temporary file: %w", s.ref, err).
		WithHint("make room in the temporary folder, or name another in TMPDIR")
}

func (s *spool) Write(p []byte) (int, error) {
	s.size += int64(len(p))
	if s.size > maxPutSize {
		return 0, fault.New(fault.TooLarge, "%s: the store ignores conditions on multipart uploads, and one PUT takes at most 5 GiB", s.ref).
			WithHint("write it to a folder, or to a bucket that honours them")
	}
	s.md5.Write(p)
	if s.signPayloads {
		s.sha256.Write(p)
	}
	n, err := s.file.Write(p)
	if err != nil {
		return n, s.explainFile(err)
	}
	return n, nil
}

func (s *spool) commit() (etag string, err error) {
	content := body{ReadSeeker: io.NewSectionReader(s.file, 0, s.size), size: s.size}
	content.md5 = base64.StdEncoding.EncodeToString(s.md5.Sum(nil))
	if s.signPayloads {
		content.sha256 = hex.EncodeToString(s.sha256.Sum(nil))
	}
	return s.publish(s.ctx, func() (minio.UploadInfo, error) { return s.send(s.ctx, content) })
}

func (s *spool) abort() {
	s.file.Close()
	_ = os.Remove(s.file.Name())
}
