package c14n

import (
	"bytes"
	"slices"
	"unicode/utf8"
)

func (r *Reader) startTag(b []byte) error {
	t := &r.token
	n, err := r.name(b[1:], &t.Name)
	if err != nil {
		return err
	}
	t.Attrs, t.Bindings, r.scratch = t.Attrs[:0], t.Bindings[:0], r.scratch[:0]
	for n++; ; {
		next := skipSpace(b, n)
		if next == len(b) || b[next] == '/' && next+1 == len(b) {
			return errShort
		}
		t.Empty = b[next] == '/' && b[next+1] == '>'
		if t.Empty {
			return r.push(b[:next+2])
		}
		if b[next] == '>' {
			return r.push(b[:next+1])
		}
		if next == n {
			return r.malformed("the tag <%.80s> has a stray %.1q", t.Qualified, b[next:])
		}
		n, err = r.attribute(b[next:])
		if err != nil {
			return err
		}
		n += next
	}
}

// attribute adds the attribute or declaration at the start of b to the token, and returns its length.
func (r *Reader) attribute(b []byte) (int, error) {
	t := &r.token
	if len(t.Attrs)+len(t.Bindings) == MaxAttributes {
		return 0, tooLarge(r.lineAt(r.pos), "an element has more than %d attributes", MaxAttributes)
	}
	var attr Attr
	n, err := r.name(b, &attr.Name)
	if err != nil {
		return 0, err
	}
	equals := skipSpace(b, n)
	quote := skipSpace(b, equals+1)
	if quote >= len(b) {
		return 0, errShort
	}
	if b[equals] != '=' || b[quote] != '"' && b[quote] != '\'' {
		return 0, r.malformed("the attribute %.80s has no value in quotes", attr.Qualified)
	}
	length := bytes.IndexByte(b[quote+1:], b[quote])
	if length < 0 {
		return 0, errShort
	}
	attr.Value, err = r.normalize(b[quote+1 : quote+length+2])
	if err != nil {
		return 0, err
	}
	switch {
	case string(attr.Qualified) == "xmlns":
		err = r.bind(Binding{"", string(attr.Value)})
	case string(attr.Prefix()) == "xmlns":
		err = r.bind(Binding{string(attr.Local()), string(attr.Value)})
	default:
		t.Attrs = append(t.Attrs, attr)
	}
	return quote + length + 2, err
}

// normalize returns the value of an attribute, given up to and with its closing quote (XML 1.0 §3.3.3).
func (r *Reader) normalize(quoted []byte) ([]byte, error) {
	value := quoted[:len(quoted)-1]
	if find(value, valueStop) == len(value) {
		return value, nil
	}
	from := len(r.scratch)
	for i := 0; i < len(value); i++ {
		switch c := value[i]; {
		case c == '<':
			return nil, r.malformed(`a "<" in an attribute must be written as "&lt;"`)
		case c == '&':
			char, n, err := r.reference(quoted[i:])
			if err != nil {
				return nil, err
			}
			r.scratch, i = utf8.AppendRune(r.scratch, char), i+n-1
		case c == '\r' && quoted[i+1] == '\n':
		case classes[c]&space != 0:
			r.scratch = append(r.scratch, ' ')
		default:
			r.scratch = append(r.scratch, c)
		}
	}
	return r.scratch[from:], nil
}

// bind checks a declaration against Namespaces in XML 1.0 §3.
func (r *Reader) bind(b Binding) error {
	switch {
	case b.Prefix == "xmlns", b.URI == "http://www.w3.org/2000/xmlns/",
		(b.Prefix == "xml") != (b.URI == xmlSpace), b.Prefix != "" && b.URI == "":
		return r.malformed("the prefix %.80q cannot stand for %.80q", b.Prefix, b.URI)
	case slices.ContainsFunc(r.token.Bindings, func(other Binding) bool { return other.Prefix == b.Prefix }):
		return r.malformed("the prefix %.80q is declared twice in one tag", b.Prefix)
	}
	r.token.Bindings = append(r.token.Bindings, b)
	return nil
}

// push opens the element whose start tag has been read into the token.
func (r *Reader) push(tag []byte) error {
	t := &r.token
	switch {
	case len(r.open) == 0 && r.elements > 0:
		return r.malformed("<%.80s> is a second root element", t.Qualified)
	case len(r.open) == MaxDepth:
		return tooLarge(r.lineAt(r.pos), "elements are nested more than %d deep", MaxDepth)
	case len(r.scope)+len(t.Bindings) > MaxBindings:
		return tooLarge(r.lineAt(r.pos), "more than %d namespaces are in force", MaxBindings)
	case len(r.tags)+len(tag) > MaxMarkup:
		return tooLarge(r.lineAt(r.pos), "the open elements' tags are longer than %d MiB", MaxMarkup>>20)
	}
	tags, bindings := len(r.tags), len(r.scope)
	r.tags, r.scope = append(r.tags, tag...), append(r.scope, t.Bindings...)
	if unbound := r.scope.resolve(t); unbound != nil {
		return r.malformed("the prefix of %.80s is not declared", unbound.Qualified)
	}
	for i := 1; i < len(t.Attrs); i++ {
		if compareAttrs(t.Attrs[i-1], t.Attrs[i]) == 0 {
			return r.malformed("<%.80s> has the attribute %.80s twice", t.Qualified, t.Attrs[i].Qualified)
		}
	}
	r.elements++
	name := Name{r.tags[tags+1:][:len(t.Qualified)], t.Space, t.local}
	r.open = append(r.open, element{name, r.elements, tags, bindings})
	t.Kind, t.Depth, t.Index = Start, len(r.open), r.elements
	r.pos, r.closing = r.pos+len(tag), t.Empty
	return nil
}

// resolve gives a Start's names their namespaces and sorts its attributes. It returns a name
// whose prefix is not declared, if there is one.
func (s scope) resolve(t *Token) (unbound *Name) {
	t.Space = s.lookup(t.Prefix())
	if t.Space == "" && t.local > 0 {
		return &t.Name
	}
	for i := range t.Attrs {
		if name := &t.Attrs[i].Name; name.local > 0 {
			name.Space = s.lookup(name.Prefix())
			if name.Space == "" {
				return name
			}
		}
	}
	if len(t.Attrs) > 1 {
		slices.SortFunc(t.Attrs, compareAttrs)
	}
	return nil
}

func (r *Reader) endTag(b []byte) error {
	if len(r.open) == 0 {
		return r.malformed("an end tag stands outside the root element")
	}
	name := r.open[len(r.open)-1].name.Qualified
	end := skipSpace(b, len("</")+len(name))
	if end < len(b) && b[end] == '>' && bytes.HasPrefix(b[len("</"):], name) {
		r.pos, r.token.Empty = r.pos+end+1, false
		r.pop()
		return nil
	}
	found, _, whole := bytes.Cut(b, []byte(">"))
	if !whole {
		return errShort
	}
	return r.malformed("<%.80s> is closed by %.80q", name, string(found)+">")
}

func (r *Reader) pop() {
	last := &r.open[len(r.open)-1]
	r.token.Kind, r.token.Name, r.token.Depth = End, last.name, len(r.open)
	r.open, r.tags, r.scope = r.open[:len(r.open)-1], r.tags[:last.tags], r.scope[:last.bindings]
}

// name reads the qualified name at the start of b, and returns its length.
func (r *Reader) name(b []byte, name *Name) (int, error) {
	n, local, plain := 0, 0, true
	for ; n < len(b); n++ {
		class := classes[b[n]] & (nameByte | nameCheck)
		if class == nameByte {
			continue
		}
		if class == 0 {
			break
		}
		if b[n] == ':' && local == 0 {
			local = n + 1
		} else {
			plain = false
		}
	}
	if n == len(b) {
		return 0, errShort
	}
	*name = Name{Qualified: b[:n], local: local}
	// Of the ASCII bytes in names, those that cannot begin one all come before 'A'.
	if n == local || b[0] < 'A' || b[local] < 'A' || !plain && (!validName(name.Prefix()) || !validName(name.Local())) {
		return 0, r.malformed("%.40q does not begin with a valid name", b[:min(n+10, len(b))])
	}
	return n, nil
}

// validName checks for colons, and the characters past ASCII against XML 1.0 §2.3.
func validName(name []byte) bool {
	for i, c := range string(name) {
		in := func(low, high rune) bool { return low <= c && c <= high }
		starts := c < utf8.RuneSelf && c != ':' || in(0xc0, 0x2ff) && c != 0xd7 && c != 0xf7 ||
			in(0x370, 0x1fff) && c != 0x37e || in(0x200c, 0x200d) || in(0x2070, 0x218f) || in(0x2c00, 0x2fef) ||
			in(0x3001, 0xd7ff) || in(0xf900, 0xfdcf) || in(0xfdf0, 0xeffff)
		continues := c == 0xb7 || in(0x300, 0x36f) || in(0x203f, 0x2040)
		if !starts && (i == 0 || !continues) {
			return false
		}
	}
	return true
}
