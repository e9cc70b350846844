package xades

import (
	"bytes"
	"context"
	"regexp"
	"slices"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/c14n"
)

// marks are the facts by which a document's recipient is recognized. The keys are:
//
//	root       the root's namespace
//	name       the root's local name
//	xmlns      each namespace that is declared
//	@local     each value of an attribute
//	Local      each text of an element
//
// A row of [recipients] asks for one as "key=start of a value", with a final $ for a whole value.
type marks map[string][]string

const (
	maxMarkValues   = 64 // for one key
	maxMarkLength   = 200
	maxHeadElements = 10_000

	ublAggregates = ublSpaces + "CommonAggregateComponents-2"
	signatureURI  = "URI" // the element by which UBL's cac:Signature points to the ds:Signature
)

// wantedMarks holds the keys that any row asks for. No other is collected.
var wantedMarks = func() map[string]bool {
	wanted := map[string]bool{}
	for _, row := range recipients {
		for _, mark := range slices.Concat(row.marks...) {
			key, _, _ := strings.Cut(mark, "=")
			wanted[key] = true
		}
	}
	return wanted
}()

func (m marks) hasAll(wanted []string) bool {
	for _, mark := range wanted {
		key, start, _ := strings.Cut(mark, "=")
		start, whole := strings.CutSuffix(start, "$")
		if !slices.ContainsFunc(m[key], func(value string) bool { return value == start || !whole && strings.HasPrefix(value, start) }) {
			return false
		}
	}
	return true
}

func (m marks) add(key string, value []byte) {
	value = value[:min(len(value), maxMarkLength)]
	if known := m[key]; len(known) < maxMarkValues && !slices.Contains(known, string(value)) {
		m[key] = append(known, string(value))
	}
}

// addTag notes the marks in a start tag.
func (m marks) addTag(t *c14n.Token) {
	for _, binding := range t.Bindings {
		m.add("xmlns", []byte(binding.URI))
	}
	for i := range t.Attrs {
		if key := "@" + string(t.Attrs[i].Local()); wantedMarks[key] {
			m.add(key, t.Attrs[i].Value)
		}
	}
}

// readMarks returns a document's marks. The root's start tag settles most documents. Where several
// recipients share a root, as with UBL, the head of the document is read ahead.
func readMarks(ctx context.Context, src formats.Source, root *c14n.Token) (marks, error) {
	found := marks{"root": {root.Space}, "name": {string(root.Local())}}
	found.addTag(root)
	sharedRoots := [][]string{{isUBL}, {"root=urn:sunat:"}, {isTicketBAI}, {"root=$", "name=document$"}}
	if !slices.ContainsFunc(sharedRoots, found.hasAll) {
		return found, nil
	}

	var key string // of the element whose text is being gathered
	var text []byte
	inSignature := false
	err := scan(ctx, src, func(t *c14n.Token) bool {
		switch t.Kind {
		case c14n.Start:
			if t.Depth == 2 && t.Space == ublAggregates && bytes.HasSuffix(t.Local(), []byte("Line")) {
				return false // UBL's line items follow its head
			}
			found.addTag(t)
			if t.Depth == 2 {
				inSignature = string(t.Local()) == "Signature"
			}
			key = ""
			text = text[:0]
			if isMarkElement(t, inSignature) {
				key = string(t.Local())
			}
			return t.Index <= maxHeadElements
		case c14n.Text:
			if key != "" && len(text) < maxMarkLength {
				text = append(text, t.Data...)
			}
		case c14n.End:
			if key != "" {
				found.add(key, bytes.TrimSpace(text))
			}
			key = ""
			// In UBL, all marks come before the customer.
			return t.Depth != 2 || !bytes.HasSuffix(t.Local(), []byte("SupplierParty"))
		}
		return true
	})
	return found, err
}

func isMarkElement(t *c14n.Token, inSignature bool) bool {
	switch string(t.Local()) {
	case "root", "name", "xmlns": // these keys have meanings of their own
		return false
	case signatureURI:
		return inSignature
	}
	return wantedMarks[string(t.Local())]
}

var validID = regexp.MustCompile(`^[A-Za-z_][\w.-]*$`)

// signatureID returns the Id that a UBL document gives its signature, or "" if it gives none that XML allows.
func (m marks) signatureID() string {
	for _, uri := range m[signatureURI] {
		if id := strings.TrimPrefix(uri, "#"); validID.MatchString(id) {
			return id
		}
	}
	return ""
}
