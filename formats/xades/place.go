package xades

import (
	"cmp"
	"context"
	"strconv"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
)

// Values of formats.XMLOptions.Position. The default is the last child.
const (
	after   = "after"
	inEmpty = "empty"
)

// matcher finds the elements at a path, such as /a/*/c[2], among a document's tokens.
type matcher struct {
	steps   []step
	matched int // how many steps the open elements satisfy
}

type step struct {
	local string // or *
	nth   int    // among its siblings of that name; zero for any
	seen  int
}

// newMatcher takes a path that XMLOptions.Validate has accepted. Prefixes in it are ignored.
func newMatcher(path string) *matcher {
	m := new(matcher)
	for part := range strings.SplitSeq(path[1:], "/") {
		name, number, _ := strings.Cut(strings.TrimSuffix(part, "]"), "[")
		nth, _ := strconv.Atoi(number)
		m.steps = append(m.steps, step{local: name[strings.Index(name, ":")+1:], nth: nth})
	}
	return m
}

// match takes the next token, and reports whether it starts or ends an element at the path.
func (m *matcher) match(t *c14n.Token) bool {
	if t.Kind == c14n.End && t.Depth == m.matched {
		m.matched--
		return t.Depth == len(m.steps)
	}
	if t.Kind != c14n.Start || t.Depth != m.matched+1 || t.Depth > len(m.steps) {
		return false
	}
	s := &m.steps[m.matched]
	if s.local != "*" && s.local != string(t.Local()) {
		return false
	}
	s.seen++
	if s.nth != 0 && s.nth != s.seen {
		return false
	}
	m.matched++
	if m.matched == len(m.steps) {
		return true
	}
	m.steps[m.matched].seen = 0
	return false
}

// findID returns the Id of the first element at a path.
func findID(ctx context.Context, src formats.Source, path string) (id string, err error) {
	m := newMatcher(path)
	found := false
	err = scan(ctx, src, func(t *c14n.Token) bool {
		found = m.match(t)
		for i := 0; found && i < len(t.Attrs); i++ {
			if isID(string(t.Attrs[i].Local())) {
				id = cmp.Or(id, string(t.Attrs[i].Value))
			}
		}
		return !found
	})
	switch {
	case err != nil:
		return "", err
	case !found:
		return "", missingElement("no element " + path + " to sign")
	case id == "":
		return "", fault.New(fault.UnsupportedDocument, "the element %s has no Id, ID or id attribute for the signature to refer to", path).
			WithHint("give it one, or set the profile's xml.reference to document")
	}
	return id, nil
}

func missingElement(what string) error {
	return fault.New(fault.UnsupportedDocument, "the document has %s", what).
		WithHint("check that it is complete, and the profile's xml.layout, xml.place and xml.reference")
}

// placer finds the place for a signature. It is given each token until it has found it.
type placer interface {
	// before reports whether the signature goes just before this token, and inside which new elements.
	before(t *c14n.Token) (wrappers []string, here bool)
}

func (l *layout) newPlacer() placer {
	if l.inUBLContainer() {
		return &ublPlacer{path: ublPath}
	}
	p := &pathPlacer{matcher: newMatcher(cmp.Or(l.Place, "/*")), position: l.Position}
	if l.Place == ublSlot && l.Position == inEmpty {
		p.otherwise = &ublPlacer{path: ublPath[:ublSignatures-1]}
	}
	return p
}

// pathPlacer puts the signature in or after the element at a path.
type pathPlacer struct {
	*matcher
	position  string
	otherwise placer // makes a new slot, once it is clear that there is no empty one

	empty  bool // nothing has been seen in the element at the path
	passed bool // the element at the path has ended
}

func (p *pathPlacer) before(t *c14n.Token) (wrappers []string, here bool) {
	if p.passed {
		return nil, t.Kind == c14n.Start || t.Kind == c14n.End
	}
	atPath := p.match(t)
	switch {
	case t.Kind == c14n.Start:
		p.empty = atPath
	case t.Kind == c14n.Text:
		p.empty = p.empty && c14n.Blank(t.Data)
	case !atPath:
	case p.position == after:
		p.passed = true
	case p.position != inEmpty || p.empty:
		return nil, true
	}
	if p.otherwise != nil {
		return p.otherwise.before(t)
	}
	return nil, false
}

// ublPath leads from the root of a UBL document to a signature's parent.
var ublPath = []string{
	"ext:UBLExtensions", "ext:UBLExtension", "ext:ExtensionContent", "sig:UBLDocumentSignatures", "sac:SignatureInformation",
}

const ublSignatures = 4 // the length of the path to the element that holds all signatures

// ublPlacer puts the signature at the end of a path: in the container of signatures if the path
// goes through one and the document has it, or else in a new extension.
type ublPlacer struct {
	path    []string
	matched int // how much of the path is open
}

func (p *ublPlacer) before(t *c14n.Token) (wrappers []string, here bool) {
	start, end := t.Kind == c14n.Start, t.Kind == c14n.End
	switch {
	case start && t.Depth == p.matched+2 && p.matched < len(p.path)-1 && is(t, p.path[p.matched]):
		p.matched++
	case start && t.Depth == 2: // extensions come first, so there are none
		return p.path, true
	case end && t.Depth == p.matched+1:
		if p.matched <= 1 || p.matched == ublSignatures {
			return p.path[p.matched:], true
		}
		p.matched-- // an extension that is about something else
	}
	return nil, false
}
