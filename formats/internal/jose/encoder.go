package jose

import (
	"bytes"
	"encoding/base64"
	"errors"
	"io"
)

// Encode returns a reader of the base64url form of src.
func Encode(src io.Reader) io.Reader { return &encoder{src: src} }

type encoder struct {
	src     io.Reader
	plain   bytes.Buffer
	encoded []byte
	unread  []byte
}

func (e *encoder) Read(p []byte) (int, error) {
	if len(e.unread) == 0 {
		const chunk = 3 << 13 // whole groups of three, so that only the last can be short
		e.plain.Reset()
		n, err := io.CopyN(&e.plain, e.src, chunk)
		if err != nil && (n == 0 || !errors.Is(err, io.EOF)) {
			return 0, err
		}
		e.encoded = base64.RawURLEncoding.AppendEncode(e.encoded[:0], e.plain.Bytes())
		e.unread = e.encoded
	}
	n := copy(p, e.unread)
	e.unread = e.unread[n:]
	return n, nil
}
