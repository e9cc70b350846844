package c14n

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
)

// Limits on a document. Its size, and the size of its text, have none.
const (
	MaxDepth      = 1000    // nested elements
	MaxAttributes = 1000    // on one element
	MaxBindings   = 1000    // namespace declarations in force at once
	MaxMarkup     = 8 << 20 // bytes in a comment, an instruction, or the start tags of the open elements
)

const (
	chunk          = 64 << 10
	maxDeclaration = 1024
)

// input is a window on a document, decoded to UTF-8 that holds only XML characters.
type input struct {
	src      io.Reader
	encoding Encoding
	raw      []byte // read, and not yet decoded
	eof      bool
	failed   error // what is wrong just past the end of buf

	buf  []byte
	pos  int // the first byte of buf that is not consumed
	line int // of buf[0]

	counted int   // a position in buf,
	offset  int64 // and its offset in the source
}

// begin reads the byte order mark and the declaration.
func (in *input) begin() error {
	if err := in.read(); err != nil {
		return err
	}
	if len(in.raw) == 0 {
		return fault.New(fault.EmptyDocument, "the document is empty")
	}
	encoding, length, err := detect(in.raw[:min(len(in.raw), maxDeclaration)])
	if err != nil {
		return err
	}
	in.encoding, in.offset = encoding, int64(length)
	in.line = 1 + bytes.Count(in.raw[:length], []byte("\n"))
	in.raw = in.raw[:copy(in.raw, in.raw[length:])]
	return nil
}

func (in *input) read() error {
	for !in.eof && len(in.raw) < cap(in.raw) {
		n, err := in.src.Read(in.raw[len(in.raw):cap(in.raw)])
		in.raw = in.raw[:len(in.raw)+n]
		in.eof = err == io.EOF
		if err != nil && !in.eof { //nolint:errorlint // a wrapped EOF is a failure
			return err
		}
	}
	return nil
}

// more drops what is consumed and extends the window, or returns io.EOF. The window at least
// doubles, so that scanning long markup again from its start takes linear time in all.
func (in *input) more() error {
	in.offsetOf(in.pos)
	in.line = in.lineAt(in.pos)
	in.buf = in.buf[:copy(in.buf, in.buf[in.pos:])]
	in.pos, in.counted = 0, 0
	kept := len(in.buf)
	if kept >= MaxMarkup {
		return tooLarge(in.line, "a tag, comment or instruction is longer than %d MiB", MaxMarkup>>20)
	}
	for in.failed == nil && len(in.buf) <= min(2*kept, MaxMarkup-1) {
		in.failed = in.decode()
	}
	if len(in.buf) > kept {
		return nil
	}
	return in.failed
}

func (in *input) decode() error {
	if err := in.read(); err != nil {
		return err
	}
	if len(in.raw) == 0 {
		return io.EOF
	}
	from := len(in.buf)
	buf, used, ok := in.encoding.decode(in.buf, in.raw)
	in.buf, in.raw = buf, in.raw[:copy(in.raw, in.raw[used:])]
	if i := forbidden(buf[from:]); i >= 0 {
		r, _ := utf8.DecodeRune(buf[from+i:])
		in.buf = buf[:from+i]
		return malformed(in.lineAt(from+i), "the character %U is not allowed in XML", r)
	}
	if !ok || used == 0 {
		return malformed(in.lineAt(len(buf)), "the byte 0x%02X is not valid %s", in.raw[0], in.encoding).
			WithHint("save the document as UTF-8, or name its real encoding in its first line")
	}
	return nil
}

// forbidden returns the index of the first character that XML 1.0 §2.2 excludes, or -1.
func forbidden(text []byte) int {
	const ones = 0x0101010101010101
	for i := 0; i < len(text); {
		if i+8 <= len(text) {
			// Eight bytes at a time, unless one is below 0x20 or past ASCII.
			if word := binary.LittleEndian.Uint64(text[i:]); (word|(word-0x20*ones))&(0x80*ones) == 0 {
				i += 8
				continue
			}
		}
		for end := min(i+8, len(text)); i < end; i++ {
			c := text[i]
			if c < 0x20 && classes[c]&space == 0 || c == 0xef && text[i+1] == 0xbf && text[i+2] >= 0xbe {
				return i
			}
		}
	}
	return -1
}

// IsChar reports whether XML can hold the character.
func IsChar(r rune) bool {
	return r >= 0x20 && r != 0xfffe && r != 0xffff && utf8.ValidRune(r) || r == '\t' || r == '\n' || r == '\r'
}

// offsetOf returns the source offset of a position, which must not precede the last one asked for.
func (in *input) offsetOf(pos int) int64 {
	in.offset += in.encoding.width(in.buf[in.counted:pos])
	in.counted = pos
	return in.offset
}

func (in *input) lineAt(pos int) int { return in.line + bytes.Count(in.buf[:pos], []byte("\n")) }

func (in *input) malformed(format string, args ...any) error {
	return malformed(in.lineAt(in.pos), format, args...)
}

// errShort says that the window ends inside a token.
var errShort = errors.New("the window is too short")

func malformed(line int, format string, args ...any) *fault.Error {
	return fault.New(fault.MalformedDocument, "the XML is damaged at line %d: %s", line, fmt.Sprintf(format, args...)).
		WithHint("export the document again from the program that made it")
}

func tooLarge(line int, format string, args ...any) error {
	return fault.New(fault.TooLarge, "the XML is past a limit at line %d: %s", line, fmt.Sprintf(format, args...)).
		WithHint("sign its bytes with the xades-detached format")
}
