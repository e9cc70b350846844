package xades

import (
	"context"
	"fmt"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/c14n"
)

// role is the part that an element plays, which decides whether it may go unsigned.
type role uint8

const (
	content   role = iota // must be signed
	wrapper               // holds signatures
	label                 // names a signature in a wrapper
	frame                 // a ds:Signature
	object                // a ds:Object
	machinery             // a standard part of a signature, such as a certificate or a timestamp
	vouched               // signed by another signature, which is validated on its own
	exempt                // in the outline of a document whose recipient has only one element signed
	archived              // in an Object that only an archive timestamp covers
)

const maxSpaces = 1000 // distinct namespaces, or names, that an inspector remembers

// inspector checks what a signature leaves out. A transform hides whole elements from the
// digest, and a program that searches the document would find whatever was put there later.
// So nothing but signatures may be left out.
type inspector struct {
	of   *signature
	open []level

	outline *outline // nil unless the signature is of a kind that leaves a wrapper unsigned

	used     map[string]bool   // the namespaces of the signed content
	lastUsed string            // spares most look-ups in used
	names    map[string]bool   // its local names, if an archive timestamp could excuse an Object
	excused  map[string]bool   // the local names in such Objects
	strays   map[string]string // by namespace, an element that is tolerated unless the content uses it too
	archives []*signature      // those whose archive timestamps must hold for strays to be tolerated
	signsAny bool
	changes  []string
	err      error
}

type level struct {
	role       role
	owner      *owner
	properties bool // it is the Object with the qualifying properties, which no archive timestamp covers
	text       bool // it has had signed text
	hole       bool // it has had an unsigned child
}

// owner is the innermost signature around an element.
type owner struct {
	*signature
	archived bool
	vouches  bool // it is another signature of the document; a countersignature may be anyone's
}

func newInspector(of *signature) *inspector {
	in := &inspector{of: of, open: make([]level, 1, 16), used: map[string]bool{}, strays: map[string]string{}}
	if p := of.partial(); p != nil {
		in.outline = &outline{partial: p}
	}
	if slices.ContainsFunc(of.doc.signatures, (*signature).isArchived) {
		in.names, in.excused = map[string]bool{}, map[string]bool{}
	}
	return in
}

func (in *inspector) inspect(t *c14n.Token, signed bool) {
	current := &in.open[len(in.open)-1]
	inOutline := in.outline != nil && in.outline.allows(t, signed)
	switch t.Kind {
	case c14n.Start:
		next := in.classify(t, *current)
		if inOutline && !signed && next.role == content {
			next.role = exempt
		}
		if in.outline != nil && !inOutline && (t.Depth == 1 || current.role == exempt) {
			in.fail("the element <%.80s> in that place", t.Qualified)
		}
		if signed {
			in.noteSigned(t, next.role)
		} else {
			in.noteUnsigned(t, next)
			current.hole = true
		}
		// A signature that is moved into a value, as in 1<Signature/>00, changes how the value
		// reads and no digest. Only the root's text may be followed by one.
		if !signed && current.text && t.Depth > 2 {
			in.fail("the element <%.80s> inside a text", t.Qualified)
		}
		in.open = append(in.open, next)
	case c14n.End:
		in.open = in.open[:len(in.open)-1]
	case c14n.Text:
		switch {
		case c14n.Blank(t.Data), inOutline:
		case signed && current.hole:
			in.fail("the element before the text %.40q", t.Data)
		case signed:
			current.text, in.signsAny = true, in.signsAny || current.role == object
		case !slices.Contains([]role{label, machinery, vouched, archived}, current.role):
			in.fail("the text %.40q", t.Data)
		}
	case c14n.Instruction:
		if !signed {
			in.fail("the instruction <?%.80s?>", t.Qualified)
		}
	}
}

func (in *inspector) classify(t *c14n.Token, parent level) level {
	if t.Is(dsSpace, "Signature") {
		doc := in.of.doc
		if i := slices.IndexFunc(doc.signatures, func(s *signature) bool { return doc.index(s.el) == t.Index }); i >= 0 {
			s := doc.signatures[i]
			return level{role: frame, owner: &owner{s, s.isArchived(), s != in.of && s.countersigned() == nil}}
		}
	}
	if t.Depth == 1 && in.of.doc.files != nil {
		return level{role: wrapper} // the root of a container's signature file, whose name varies
	}
	next := level{role: roleOf(t, parent), owner: parent.owner}
	if next.role == object && next.owner.qualifying != nil {
		next.properties = t.Index == in.of.doc.index(next.owner.qualifying.Parent())
	}
	return next
}

func roleOf(t *c14n.Token, parent level) role {
	owner := parent.owner
	switch parent.role {
	case content:
		if is(t, "sig:UBLDocumentSignatures") || t.Depth == 1 && t.Is(asicSpace, "XAdESSignatures") {
			return wrapper
		}
	case wrapper:
		if is(t, "sac:SignatureInformation") {
			return wrapper
		}
		if is(t, "cbc:ID") || is(t, "sbc:ReferencedSignatureID") {
			return label
		}
	case vouched, archived:
		return parent.role
	case frame, object, machinery:
		switch {
		case owner.vouches && (t.Index == owner.doc.index(owner.signedInfo) || owner.signsByID(t)):
			return vouched
		case parent.role == frame && t.Is(dsSpace, "Object"):
			return object
		case t.Index == owner.doc.index(owner.qualifying):
			return machinery
		case parent.role == object && owner.archived && !parent.properties:
			return archived
		case parent.role != object && inVocabulary(t):
			return machinery
		}
	}
	return content
}

// signsByID reports whether one of the signature's references is to the whole of this element.
func (s *signature) signsByID(t *c14n.Token) bool {
	return slices.ContainsFunc(s.references, func(ref *reference) bool {
		return ref.id != "" && len(ref.omit) == 0 && tokenHasID(t, ref.id)
	})
}

func (in *inspector) noteSigned(t *c14n.Token, role role) {
	if role != content && role != archived {
		return
	}
	if in.names != nil && len(in.names) < maxSpaces && !in.names[string(t.Local())] {
		in.names[string(t.Local())] = true
	}
	if len(in.used) > 0 && t.Space == in.lastUsed || isSignatureSpace(t.Space) {
		return
	}
	in.signsAny, in.lastUsed = true, t.Space
	if len(in.used) < maxSpaces {
		in.used[t.Space] = true
	}
}

func (in *inspector) noteUnsigned(t *c14n.Token, at level) {
	if at.role == archived && !slices.Contains(in.archives, at.owner.signature) {
		in.archives = append(in.archives, at.owner.signature)
	}
	switch {
	case at.role == content, len(in.strays) == maxSpaces, len(in.excused) == maxSpaces:
		in.fail("the element <%.80s>", t.Qualified)
	case at.role == frame && in.of.doc.index(at.owner.el) > in.of.doc.index(in.of.el):
		in.changes = append(in.changes, at.owner.String())
	case at.role != vouched && at.role != archived:
	case isSignatureSpace(t.Space):
		if at.role == archived && !inVocabulary(t) {
			in.fail("the element <%.80s>", t.Qualified)
		}
	default:
		if at.role == archived {
			in.excused[string(t.Local())] = true
		}
		if _, known := in.strays[t.Space]; !known {
			in.strays[t.Space] = fmt.Sprintf("<%.80s>", t.Qualified)
			if at.role == archived {
				in.changes = append(in.changes, "unsigned "+in.strays[t.Space]+" in the signature, under its archive timestamp")
			}
		}
	}
}

func (in *inspector) fail(format string, args ...any) {
	if in.err == nil {
		in.err = unsigned(fmt.Sprintf(format, args...))
	}
}

func (in *inspector) result() (changes []string, err error) {
	// In a container the documents are files of their own, and no element can pass for part of one.
	inContainer := in.of.doc.files != nil
	for space, name := range in.strays {
		if !inContainer && (in.used[space] || len(in.used) == maxSpaces) {
			in.fail("the element %s", name)
		}
	}
	// Anyone can have an archive timestamp, and many programs search without regard to namespaces.
	for name := range in.excused {
		if in.names[name] || len(in.names) == maxSpaces {
			in.fail("the element <%.80s>", name)
		}
	}
	detached := slices.ContainsFunc(in.of.references, func(ref *reference) bool { return ref.detached })
	if !detached && in.of.doc.payload != nil {
		in.fail("the document that was given as the payload")
	}
	if !detached && !in.signsAny {
		in.fail("the content")
	}
	if in.err != nil {
		return nil, in.err
	}
	return in.changes, nil
}

// checkArchived demands that the last archive timestamp is intact, and so covers the signature's Objects.
func (s *signature) checkArchived(ctx context.Context) error {
	for _, stamp := range slices.Backward(s.claims(s.validationData(), nil).Timestamps) {
		if stamp.Archival {
			return intact(ctx, &stamp.Signature)
		}
	}
	return unsigned("an Object in " + s.String())
}

func unsigned(what string) error {
	return fault.New(fault.UnsignedContent, "%s is not signed", what).
		WithHint("it may have been added after signing; ask the sender for a signature over the whole document")
}
