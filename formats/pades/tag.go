package pades

import (
	"github.com/signmill/signmill/formats/internal/pdf"
)

// structure is where a tagged document takes new elements (ISO 32000-2 §14.7).
type structure struct {
	root    pdf.Value
	parent  pdf.Value   // the element for the whole document, or else the root
	path    []pdf.Value // from the root of the parent tree to its last leaf, where the highest key belongs
	nextKey int64
}

// readStructure returns nil if the document is not tagged.
func readStructure(doc *pdf.Document) *structure {
	root := doc.Catalog().Key("StructTreeRoot")
	if root.Ref.Num == 0 || root.Dict() == nil {
		return nil
	}
	s := &structure{root: root, parent: root, path: []pdf.Value{root.Key("ParentTree")}}
	for kid := range root.Key("K").Items() {
		if kid.Key("S").Name() == "Document" && kid.Ref.Num != 0 {
			s.parent = kid
			kid.Key("K") // it is appended to, so it must be readable
		}
	}
	const maxDepth = 64
	for kids := s.leaf().Key("Kids"); kids.Len() > 0 && len(s.path) < maxDepth; kids = s.leaf().Key("Kids") {
		s.path = append(s.path, kids.Index(kids.Len()-1))
	}
	s.nextKey = root.Key("ParentTreeNextKey").Int()
	pairs := s.leaf().Key("Nums")
	for i := 0; i < pairs.Len(); i += 2 {
		s.nextKey = max(s.nextKey, pairs.Index(i).Int()+1)
	}
	return s
}

func (s *structure) leaf() pdf.Value { return s.path[len(s.path)-1] }

// tag keeps an accessible document accessible: a page with annotations follows the order of the
// structure, and a visible annotation has a place in it (ISO 14289-1 §7.18).
func (u *update) tag(page, annotation pdf.Value) {
	s := u.structure()
	if s == nil {
		return
	}
	visible := !annotation.Key("Rect").Rect().Empty()
	if u.rules.Signed {
		// Some validators take any change to the structure for tampering.
		if visible {
			u.warn("the seal is not tagged for screen readers, since that could invalidate the earlier signatures")
		}
		return
	}
	if page.Key("Tabs").IsNull() {
		page.Set("Tabs", pdf.Name("S"))
	}
	if !visible {
		return
	}
	role, description := pdf.Name("Form"), annotation.Dict()["TU"]
	if annotation.Key("Subtype").Name() != "Widget" {
		role, description = "Annot", annotation.Dict()["Contents"]
	}
	element := u.doc.Add(pdf.Dict{
		"Type": pdf.Name("StructElem"), "S": role, "P": s.parent.Ref, "Pg": page.Ref, "Alt": description,
		"K": pdf.Dict{"Type": pdf.Name("OBJR"), "Obj": annotation.Ref, "Pg": page.Ref},
	})
	s.parent.Append("K", element.Ref)

	if s.path[0].Dict() == nil {
		s.path[0] = s.root.Ensure("ParentTree")
	}
	s.leaf().Append("Nums", s.nextKey, element.Ref)
	for _, node := range s.path[1:] {
		node.Set("Limits", pdf.Array{node.Key("Limits").Index(0).Int(), s.nextKey})
	}
	annotation.Set("StructParent", s.nextKey)
	s.nextKey++
	s.root.Set("ParentTreeNextKey", s.nextKey)
}

// structure returns nil if the document has no tags that can be read. No viewer needs them to show
// a page, so damage there does not stop the signing.
func (u *update) structure() *structure {
	if u.tagsRead || u.doc.Catalog().Dict()["StructTreeRoot"] == nil {
		return u.tags
	}
	u.tagsRead = true
	if damage := u.doc.Probe(func(doc *pdf.Document) { readStructure(doc) }); damage != nil {
		u.warn("the PDF's tags for screen readers cannot be read, so the signature is not tagged: %v", damage)
		return nil
	}
	u.tags = readStructure(u.doc)
	return u.tags
}
