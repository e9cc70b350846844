package c14n

import (
	"bytes"
	"io"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
)

// Reader splits a document into tokens.
type Reader struct {
	input
	token   Token
	start   int    // of the token in the window
	scratch []byte // holds the token's data where it differs from the source

	open     []element
	tags     []byte // the start tags of the open elements, end to end
	scope    scope
	elements int64
	closing  bool // the next token is the End of an empty element
	inCDATA  bool
}

type element struct {
	name     Name // points into tags
	index    int64
	tags     int // the lengths of tags and scope before the element
	bindings int
}

// NewReader returns a reader for a document of about the given size.
func NewReader(src io.Reader, size int64) (*Reader, error) {
	window := min(max(size+1, maxDeclaration), chunk)
	r := &Reader{input: input{src: src, raw: make([]byte, 0, window)}}
	return r, r.begin()
}

// Each calls visit with every token of a document of about the given size, until it fails.
func Each(src io.Reader, size int64, visit func(*Reader, *Token) error) error {
	r, err := NewReader(src, size)
	for err == nil {
		var t *Token
		t, err = r.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a failure
			return nil
		}
		if err == nil {
			err = visit(r, t)
		}
	}
	return err
}

// Encoding returns the document's encoding.
func (r *Reader) Encoding() Encoding { return r.encoding }

// Offset returns where in the source the current token begins. The End of an empty element
// begins at its slash.
func (r *Reader) Offset() int64 { return r.offsetOf(r.start) }

// Next returns the next token, or io.EOF at the end of a well-formed document. White space
// outside the root is no token.
func (r *Reader) Next() (*Token, error) {
	if r.closing {
		r.closing, r.start = false, r.pos-len("/>")
		r.pop()
		return &r.token, nil
	}
	for {
		r.start, r.token.Kind, r.token.Depth = r.pos, 0, len(r.open)
		err := r.scan(r.buf[r.pos:])
		if err == errShort { //nolint:errorlint // never wrapped, and this is the hot loop
			err = r.more()
			if err == io.EOF { //nolint:errorlint // a wrapped EOF is a failure
				err = r.finish()
			}
		}
		if err != nil {
			return nil, err
		}
		if r.token.Kind != 0 {
			return &r.token, nil
		}
	}
}

func (r *Reader) finish() error {
	switch {
	case len(r.open) > 0:
		return malformed(r.lineAt(len(r.buf)), "the document ends inside <%.80s>", r.open[len(r.open)-1].name.Qualified)
	case r.pos < len(r.buf):
		return r.malformed("the document ends inside markup")
	case r.elements == 0:
		return r.malformed("the document has no root element")
	}
	return io.EOF
}

// scan consumes something from the start of b, which may or may not yield a token.
func (r *Reader) scan(b []byte) error {
	switch {
	case len(b) == 0:
		return errShort
	case r.inCDATA:
		return r.cdata(b)
	case b[0] != '<':
		return r.text(b)
	case len(b) < 2:
		return errShort
	case b[1] == '/':
		return r.endTag(b)
	case b[1] == '?':
		return r.instruction(b)
	case b[1] != '!':
		return r.startTag(b)
	case bytes.HasPrefix(b, []byte("<!--")):
		return r.comment(b)
	case len(b) < len("<![CDATA["):
		return errShort
	case bytes.HasPrefix(b, []byte("<![CDATA[")) && len(r.open) > 0:
		r.pos, r.inCDATA = r.pos+len("<![CDATA["), true
		return nil
	case bytes.HasPrefix(b, []byte("<!DOCTYPE")):
		return fault.New(fault.UnsupportedDocument, "the document has a DOCTYPE, which validators refuse or expand in different ways").
			WithHint("remove the DOCTYPE, or sign the file's bytes with the xades-detached format")
	}
	return r.malformed("%.12q is not markup that may stand here", b)
}

func (r *Reader) emit(kind Kind, data []byte, consumed int) error {
	r.token.Kind, r.token.Data = kind, data
	r.pos += consumed
	return nil
}

func (r *Reader) text(b []byte) error {
	if len(r.open) == 0 {
		n := skipSpace(b, 0)
		if n == 0 {
			return r.malformed("the text %.20q stands outside the root element", b)
		}
		r.pos += n
		return nil
	}
	n := find(b, textStop)
	for ; n < len(b) && b[n] == '>'; n += 1 + find(b[n+1:], textStop) {
		if bytes.HasSuffix(b[:n], []byte("]]")) {
			return malformed(r.lineAt(r.pos+n), `"]]>" is not allowed in text`)
		}
	}
	if n == len(b) {
		return r.partialText(b)
	}
	if n > 0 {
		return r.emit(Text, b[:n], n)
	}
	if b[0] == '\r' {
		return r.lineEnd(b)
	}
	char, n, err := r.reference(b)
	if err != nil {
		return err
	}
	r.scratch = utf8.AppendRune(r.scratch[:0], char)
	return r.emit(Text, r.scratch, n)
}

// partialText emits text that reaches the end of the window, but for what may begin a "]]>".
func (r *Reader) partialText(b []byte) error {
	b = bytes.TrimSuffix(bytes.TrimSuffix(b, []byte("]")), []byte("]"))
	if len(b) == 0 {
		return errShort
	}
	return r.emit(Text, b, len(b))
}

// lineEnd reads a CR, alone or before an LF (XML 1.0 §2.11).
func (r *Reader) lineEnd(b []byte) error {
	switch {
	case len(b) < 2:
		return errShort
	case b[1] == '\n':
		r.pos++
		return nil
	}
	r.scratch = append(r.scratch[:0], '\n')
	return r.emit(Text, r.scratch, 1)
}

func (r *Reader) cdata(b []byte) error {
	for i, c := range b {
		if c != '\r' && (c != ']' || !bytes.HasPrefix(b[i:], []byte("]]>"))) {
			continue
		}
		switch {
		case i > 0:
			return r.emit(Text, b[:i], i)
		case c == '\r':
			return r.lineEnd(b)
		}
		r.pos, r.inCDATA = r.pos+len("]]>"), false
		return nil
	}
	return r.partialText(b)
}

// reference reads the character or entity reference at the start of b.
func (r *Reader) reference(b []byte) (char rune, length int, err error) {
	end := 1
	for end < len(b) && (classes[b[end]]&nameByte != 0 || b[end] == '#') {
		end++
	}
	if end == len(b) {
		return 0, 0, errShort
	}
	if b[end] != ';' {
		return 0, 0, r.malformed(`a "&" must be written as "&amp;"`)
	}
	switch string(b[1:end]) {
	case "amp":
		char = '&'
	case "lt":
		char = '<'
	case "gt":
		char = '>'
	case "quot":
		char = '"'
	case "apos":
		char = '\''
	default:
		digits, numeric := strings.CutPrefix(string(b[1:end]), "#")
		if !numeric {
			return 0, 0, r.malformed("the entity %.40s is not defined", b[:end+1])
		}
		base := 10
		if hex, ok := strings.CutPrefix(digits, "x"); ok {
			digits, base = hex, 16
		}
		number, err := strconv.ParseUint(digits, base, 31)
		char = rune(number)
		if err != nil || !IsChar(char) {
			return 0, 0, r.malformed("%.40s is not a character that XML allows", b[:end+1])
		}
	}
	return char, end + 1, nil
}

func (r *Reader) comment(b []byte) error {
	body, rest, found := bytes.Cut(b[len("<!--"):], []byte("--"))
	if !found || len(rest) == 0 {
		return errShort
	}
	if rest[0] != '>' {
		return r.malformed(`"--" is not allowed in a comment`)
	}
	return r.emit(Comment, unifyLineEnds(body), len(b)-len(rest)+1)
}

func (r *Reader) instruction(b []byte) error {
	body, _, found := bytes.Cut(b[len("<?"):], []byte("?>"))
	if !found {
		return errShort
	}
	n, err := r.name(b[len("<?"):], &r.token.Name)
	if err != nil {
		return err
	}
	if bytes.EqualFold(r.token.Qualified, []byte("xml")) {
		return r.malformed("the XML declaration is not at the very start of the file")
	}
	data := skipSpace(body, n)
	if data == n && n < len(body) {
		return r.malformed("the instruction %.40q has no space after its target", body)
	}
	return r.emit(Instruction, unifyLineEnds(body[data:]), len(body)+len("<??>"))
}

func unifyLineEnds(b []byte) []byte {
	if bytes.IndexByte(b, '\r') < 0 {
		return b
	}
	return bytes.ReplaceAll(bytes.ReplaceAll(b, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
}
