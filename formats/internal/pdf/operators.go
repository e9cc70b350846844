package pdf

import (
	"bytes"
	"iter"
)

// maxSyntaxErrors is how many broken operands one stream may have before it counts as damaged.
const maxSyntaxErrors = 32

// Operators visits the operators of a content stream or a CMap, each with its operands
// (ISO 32000-2 §7.8.2). An array of streams is read as one. The operands are valid only until the
// next operator. An inline image is reported as "BI" and "ID", and its data is skipped.
func (v Value) Operators() iter.Seq2[string, Value] {
	return func(yield func(string, Value) bool) {
		p := parser{lexer: lexer{buf: v.joinedData()}}
		var operands Array
		syntaxErrors := 0
		for c := p.skip(); c != eof && v.doc.err == nil; c = p.skip() {
			start := p.pos
			switch {
			case len(operands) > maxValues:
				v.doc.fail(tooLarge("an operator has more than %d operands", maxValues))
			case isDigit(c) || c == '+' || c == '-' || c == '.':
				operands = append(operands, p.number())
			case c == '/' || c == '(' || c == '<' || c == '[':
				p.values = 0
				operands = append(operands, p.object(0))
			case !isRegular(byte(c)):
				p.pos++
			default:
				operator := string(p.name())
				if !yield(operator, v.Resolve(operands)) {
					return
				}
				operands = operands[:0]
				if operator == "ID" {
					p.skipInlineImage()
				}
			}
			if p.err == nil {
				continue
			}
			// Viewers go on after a broken operand.
			syntaxErrors++
			if syntaxErrors > maxSyntaxErrors {
				v.doc.fail(Malformed("a content stream cannot be read"))
			}
			p.err = nil
			p.pos = start + 1
			operands = operands[:0]
		}
	}
}

func (v Value) joinedData() []byte {
	if v.IsStream() {
		return v.Data()
	}
	var data []byte
	for stream := range v.Items() {
		data = append(append(data, stream.Data()...), '\n')
		if len(data) > maxStream {
			v.doc.fail(tooLarge("a page's content has more than %d MiB", maxStream>>20))
			return nil
		}
	}
	return data
}

// skipInlineImage moves past the "EI" that ends an image. Nothing gives the length of the data,
// which may hold those letters too, so they count only as a word of their own that text follows.
func (l *lexer) skipInlineImage() {
	for {
		i := bytes.Index(l.buf[l.pos:], []byte("EI"))
		if i < 0 {
			l.pos = len(l.buf)
			return
		}
		before := l.buf[l.pos+i-1]
		l.pos += i + len("EI")
		after := l.buf[l.pos:min(l.pos+8, len(l.buf))]
		isWord := (isSpace(int(before)) || before == '>') && (len(after) == 0 || isSpace(int(after[0])))
		if isWord && !bytes.ContainsFunc(after, func(r rune) bool { return r > '~' || r == 0 }) {
			return
		}
	}
}
