package s3

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"io"
	"sync"
)

const crcHeader = "X-Amz-Checksum-Crc32c"

// checksums let a store refuse a body that was cut or damaged. Without any, some stores keep the
// part that arrived. Those that are empty are not sent.
type checksums struct {
	crc32c string // the cheapest, but not every store checks it
	md5    string // which all stores check
	sha256 string // for the request's signature
}

// body is what a request sends. It can seek, or minio-go would not send it again after a failure.
type body struct {
	io.ReadSeeker
	size int64
	checksums
}

// payload is the content of a body, in a buffer that is borrowed.
type payload struct {
	mu   sync.Mutex
	data bytes.Reader
}

// newBody returns a body of data. Once release is called, data can be used for something else:
// net/http may go on reading a body after the store has answered.
func (b *bucket) newBody(data []byte, withCRC, withMD5 bool) (_ body, release func()) {
	p := new(payload)
	p.data.Reset(data)
	var sums checksums
	if withCRC {
		crc := crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli))
		sums.crc32c = base64.StdEncoding.EncodeToString(binary.BigEndian.AppendUint32(nil, crc))
	}
	if withMD5 {
		sum := md5.Sum(data)
		sums.md5 = base64.StdEncoding.EncodeToString(sum[:])
	}
	if b.signPayloads {
		sum := sha256.Sum256(data)
		sums.sha256 = hex.EncodeToString(sum[:])
	}
	return body{p, int64(len(data)), sums}, p.release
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

func (p *payload) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.data.Reset(nil)
}
