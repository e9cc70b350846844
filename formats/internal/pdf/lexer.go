package pdf

import (
	"bytes"
	"encoding/hex"
	"strconv"
)

// lexer reads tokens from a file or from memory. After a failure it sees only the end of input.
type lexer struct {
	file    *file // nil if buf is all there is
	buf     []byte
	start   int64 // the offset of buf
	pos     int
	scratch []byte
	err     error
}

const eof = -1

func isSpace(c int) bool {
	return c == ' ' || c == '\n' || c == '\r' || c == '\t' || c == '\f' || c == 0
}

func isDigit(c int) bool { return c >= '0' && c <= '9' }

func isRegular(c byte) bool {
	switch c {
	case '(', ')', '<', '>', '[', ']', '{', '}', '/', '%':
		return false
	}
	return !isSpace(int(c))
}

func (l *lexer) offset() int64 { return l.start + int64(l.pos) }

func (l *lexer) seek(offset int64) {
	switch {
	case l.err != nil:
	case offset >= l.start && offset <= l.start+int64(len(l.buf)):
		l.pos = int(offset - l.start)
	case l.file == nil:
		l.pos = len(l.buf)
	default:
		l.buf = nil
		l.start = offset
		l.pos = 0
	}
}

func (l *lexer) fail(err error) {
	if l.err == nil {
		l.err = err
		l.pos = len(l.buf)
	}
}

func (l *lexer) peek() int {
	if l.pos < len(l.buf) {
		return int(l.buf[l.pos])
	}
	return l.refill()
}

func (l *lexer) refill() int {
	if l.file == nil || l.err != nil {
		return eof
	}
	offset := l.offset()
	l.buf, l.start = l.file.block(offset)
	l.pos = int(offset - l.start)
	if l.buf == nil {
		return eof
	}
	return int(l.buf[l.pos])
}

func (l *lexer) next() int {
	c := l.peek()
	if c != eof {
		l.pos++
	}
	return c
}

func (l *lexer) take(c int) bool {
	if l.peek() != c {
		return false
	}
	l.pos++
	return true
}

// skip moves past white space and comments, and returns the byte after them.
func (l *lexer) skip() int {
	for comment := false; ; l.pos++ {
		switch c := l.peek(); {
		case c == '%':
			comment = true
		case c == '\n' || c == '\r':
			comment = false
		case c == eof || !comment && !isSpace(c):
			return c
		}
	}
}

func (l *lexer) keep(c byte) {
	if len(l.scratch) >= maxToken {
		l.fail(tooLarge("a string or name is longer than %d MiB", maxToken>>20))
	}
	l.scratch = append(l.scratch, c)
}

// keyword takes a word if it is next. Writers leave out the space after one, so none is needed.
func (l *lexer) keyword(word string) bool {
	l.skip()
	from := l.offset()
	for _, c := range []byte(word) {
		if !l.take(int(c)) {
			l.seek(from)
			return false
		}
	}
	return true
}

// unsigned takes a run of digits if one is next.
func (l *lexer) unsigned() (n int64, ok bool) {
	for l.skip(); isDigit(l.peek()); l.pos++ {
		n = min(n, 1<<56)*10 + int64(l.buf[l.pos]-'0') // a huge number stays huge, and never overflows
		ok = true
	}
	return n, ok
}

// number reads an integer or a real, and tolerates the doubled signs that some writers leave.
func (l *lexer) number() Object {
	l.scratch = l.scratch[:0]
	for c := l.peek(); isDigit(c) || c == '+' || c == '-' || c == '.'; c = l.peek() {
		l.keep(byte(l.next()))
	}
	if !bytes.Contains(l.scratch, []byte(".")) {
		if n, err := strconv.ParseInt(string(l.scratch), 10, 64); err == nil {
			return n
		}
	}
	if c := l.peek(); c == 'e' || c == 'E' { // an exponent, unless it is the e of endobj
		from := l.offset()
		l.pos++
		if l.peek() != '-' && l.peek() != '+' && !isDigit(l.peek()) {
			l.seek(from)
			return Real(l.scratch)
		}
		l.keep(byte(c))
		for l.peek() == '-' || l.peek() == '+' || isDigit(l.peek()) {
			l.keep(byte(l.next()))
		}
	}
	return Real(l.scratch)
}

func unhex(c int) int {
	switch {
	case isDigit(c):
		return c - '0'
	case c|0x20 >= 'a' && c|0x20 <= 'f':
		return c | 0x20 - 'a' + 10
	}
	return -1
}

// name reads what follows a solidus.
func (l *lexer) name() Name {
	l.scratch = l.scratch[:0]
	for c := l.peek(); c != eof && isRegular(byte(c)); c = l.peek() {
		l.pos++
		if c == '#' {
			from := l.offset()
			high := unhex(l.next())
			low := unhex(l.next())
			if high >= 0 && low >= 0 {
				c = high<<4 | low
			} else {
				l.seek(from)
			}
		}
		l.keep(byte(c))
	}
	return Name(l.scratch)
}

// hexString reads what follows a less-than sign.
func (l *lexer) hexString() []byte {
	l.scratch = l.scratch[:0]
	for odd := false; ; {
		if !odd {
			l.hexPairs()
		}
		c := l.next()
		switch digit := unhex(c); {
		case digit >= 0 && odd:
			l.scratch[len(l.scratch)-1] |= byte(digit)
			odd = false
		case digit >= 0:
			l.keep(byte(digit << 4))
			odd = true
		case c == '>':
			return l.scratch
		case !isSpace(c):
			l.fail(Malformed("a hexadecimal string is broken at offset %d", l.offset()))
			return nil
		}
	}
}

// hexPairs decodes the run of whole digit pairs that is next in the buffer. A signature has
// thousands, which take several times as long one digit at a time.
func (l *lexer) hexPairs() {
	const window = 4096 // or a string with many spaces would be searched to its end after each
	had := len(l.scratch)
	digits := l.buf[l.pos:]
	digits, _, _ = bytes.Cut(digits[:min(len(digits), window, 2*max(maxToken-had, 0))], []byte(">"))
	l.scratch, _ = hex.AppendDecode(l.scratch, digits) // it keeps the pairs before any other byte
	l.pos += 2 * (len(l.scratch) - had)
}

// literalString reads what follows an opening parenthesis.
func (l *lexer) literalString() []byte {
	l.scratch = l.scratch[:0]
	for depth := 1; ; {
		c := l.next()
		switch c {
		case eof:
			l.fail(Malformed("a string never ends"))
			return nil
		case '(':
			depth++
		case ')':
			depth--
			if depth == 0 {
				return l.scratch
			}
		case '\\':
			c = l.escape()
			if c == eof {
				continue
			}
		}
		// A bare CR stays one, against §7.3.4.2: writers leave it unescaped in encrypted strings.
		l.keep(byte(c))
	}
}

// escape returns the byte that a backslash stands for, or eof if it stands for none.
func (l *lexer) escape() int {
	c := l.next()
	if i := bytes.IndexByte([]byte("nrtbf"), byte(c)); i >= 0 {
		return int("\n\r\t\b\f"[i])
	}
	switch {
	case c == '\r':
		l.take('\n')
		return eof
	case c == '\n':
		return eof
	case c >= '0' && c <= '7':
		c -= '0'
		for i := 0; i < 2 && l.peek() >= '0' && l.peek() <= '7'; i++ {
			c = c<<3 | (l.next() - '0')
		}
		return c & 0xFF
	}
	return c
}
