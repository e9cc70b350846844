package mdp

import (
	"slices"

	"github.com/signmill/signmill/formats/internal/pdf"
)

var (
	// impliedEntries have a value in a page that does not state them.
	impliedEntries = []pdf.Name{"Resources", "MediaBox", "CropBox", "BleedBox", "TrimBox", "ArtBox", "Rotate"}
	pageMetadata   = []pdf.Name{"Metadata", "PieceInfo", "LastModified"}
)

func (c *checker) pages() {
	ownRules := slices.Concat(impliedEntries, pageMetadata, []pdf.Name{"Annots", "Tabs", "Parent"})
	tree := change(Other, "the pages changed")
	number := 0
	for before, above := range c.before.Pages() {
		number++
		if before.Ref.Num == 0 {
			continue // it is compared as part of the tree
		}
		after := c.current(before)
		changed := change(Other, "page %d changed", number)
		c.exempt(before, after, changed)
		c.pagesSeen[before.Ref.Num] = true
		c.entries(before, after, changed, ownRules...)
		for _, key := range pageMetadata {
			if before.Dict()[key] != nil || after.Dict()[key] != nil {
				c.entry(before, after, key, change(Metadata, "a page's /%s changed", key))
			}
		}
		for _, key := range impliedEntries {
			old, now := before.Dict()[key], after.Dict()[key]
			if old == nil && now != nil { // iText and Acrobat spell out what a page had implied
				old = implied(append(slices.Clip(above), before), key)
			}
			c.objects(old, now, scope{change: changed}.below(key))
		}
		c.objects(before.Dict()["Parent"], after.Dict()["Parent"], scope{tree, true})
		if before.Dict()["Annots"] != nil || after.Dict()["Annots"] != nil {
			c.annotations(before, after, number)
		}
	}
}

// implied returns what the last node on a path through the page tree inherits, or else the
// default (ISO 32000-2 §7.7.3.3).
func implied(path []pdf.Value, key pdf.Name) pdf.Object {
	for _, node := range slices.Backward(path) {
		if value := node.Dict()[key]; value != nil {
			return value
		}
	}
	switch key {
	case "CropBox":
		return implied(path, "MediaBox")
	case "BleedBox", "TrimBox", "ArtBox":
		return implied(path, "CropBox")
	case "Rotate":
		return int64(0)
	}
	return nil
}
