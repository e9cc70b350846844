package pdf

// parser reads objects.
type parser struct {
	lexer
	decrypt func(data []byte) []byte // nil for plain text
	values  int
	highest int64 // of the object numbers referred to
}

func (p *parser) object(depth int) Object {
	p.values++
	if p.values > maxValues {
		p.fail(tooLarge("an object holds more than %d values", maxValues))
	}
	if depth > maxDepth {
		p.fail(tooLarge("objects are nested more than %d deep", maxDepth))
	}
	switch c := p.skip(); {
	case p.take('/'):
		return p.name()
	case p.take('('):
		return p.string(p.literalString())
	case p.take('['):
		return p.array(depth)
	case p.take('<'):
		if p.take('<') {
			return p.dict(depth)
		}
		return p.string(p.hexString())
	case isDigit(c) || c == '+' || c == '-' || c == '.':
		return p.numberOrRef()
	case p.keyword("true"):
		return true
	case p.keyword("false"):
		return false
	case p.keyword("null"):
		return nil
	case p.keyword("NaN"): // which some writers print for a number, and viewers skip
		return Real("NaN")
	}
	p.fail(Malformed("there is no object at offset %d, where one must be", p.offset()))
	return nil
}

func (p *parser) string(data []byte) String {
	if p.decrypt != nil {
		data = p.decrypt(data)
	}
	return String(data)
}

func (p *parser) numberOrRef() Object {
	number := p.number()
	if num, ok := number.(int64); ok && num >= 0 {
		after := p.offset()
		if gen, ok := p.unsigned(); ok && p.keyword("R") {
			p.highest = max(p.highest, num)
			return Ref{int32(min(num, maxObjects+1)), int32(min(gen, 0xFFFF))}
		}
		p.seek(after)
	}
	return number
}

func (p *parser) array(depth int) Array {
	array := make(Array, 0, 4)
	for p.err == nil && !p.keyword("]") {
		array = append(array, p.object(depth+1))
	}
	return array
}

func (p *parser) dict(depth int) Dict {
	dict := Dict{}
	var contents Contents
	for p.err == nil && !p.keyword(">>") {
		if !p.take('/') {
			p.fail(Malformed("a dictionary lacks a key at offset %d", p.offset()))
			break
		}
		key := p.name()
		switch c := p.skip(); {
		case c == '>': // a last key without a value
		case key == "Contents" && (c == '<' || c == '('):
			// A signature's value is not encrypted. Only a ByteRange, which may come later, tells
			// that this is one, so the string is read as it is and decrypted at the end.
			decrypt, start := p.decrypt, p.offset()
			if c == '(' || !p.keyword("<<") {
				p.decrypt = nil
			}
			p.seek(start)
			dict[key] = p.object(depth + 1)
			p.decrypt = decrypt
			if p.file != nil {
				contents = Contents{Start: start, End: p.offset()}
			}
		default:
			value := p.object(depth + 1)
			if name, ok := value.(Name); ok && (key == "BaseFont" || key == "FontName") {
				value = p.restOfName(name)
			}
			dict[key] = value
		}
	}
	if data, ok := dict["Contents"].(String); ok {
		if dict["ByteRange"] != nil {
			dict["Contents"] = Contents{data, contents.Start, contents.End}
		} else {
			dict["Contents"] = p.string([]byte(data))
		}
	}
	return dict
}

func isLetter(c int) bool { return c|0x20 >= 'a' && c|0x20 <= 'z' }

// restOfName tolerates a writer that left the spaces in a font's name unescaped, as in
// /BaseFont /Times New Roman. Only the next key could rightly stand there.
func (p *parser) restOfName(first Name) Name {
	name := []byte(first)
	for isLetter(p.skip()) && len(name) < 256 {
		name = append(append(name, ' '), p.name()...)
	}
	return Name(name)
}

// header reads the "12 0 obj" that opens an indirect object.
func (p *parser) header() (Ref, bool) {
	num, hasNum := p.unsigned()
	gen, hasGen := p.unsigned()
	if !hasNum || !hasGen || num > maxObjects || !p.keyword("obj") {
		return Ref{}, false
	}
	return Ref{int32(num), int32(min(gen, 0xFFFF))}, true
}

// body reads what follows an indirect object's header.
func (p *parser) body(ref Ref) Object {
	if p.keyword("endobj") {
		return nil
	}
	object := p.object(0)
	dict, ok := object.(Dict)
	if !ok || !p.keyword("stream") {
		return object
	}
	afterKeyword := p.offset()
	for p.take(' ') {
	}
	hasCR := p.take('\r')
	hasLF := p.take('\n')
	if !hasCR && !hasLF {
		p.seek(afterKeyword)
	}
	return &Stream{Dict: dict, ref: ref, offset: p.offset()}
}
