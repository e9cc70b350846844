package mdp

import (
	"slices"

	"github.com/signmill/signmill/formats/internal/pdf"
)

const (
	readOnly = 1 // of a field's flags

	lockingFlags = 64 | 128 | 512   // of a widget's: ReadOnly, Locked and LockedContents
	signingFlags = lockingFlags | 4 // signing may set Print too
)

func (c *checker) form(fields []pdf.Field) {
	known := map[int32]bool{0: true}
	names := map[string]bool{}
	for _, f := range fields {
		known[f.Ref.Num] = true
		names[f.Name] = true
	}
	for _, f := range c.after.Fields() {
		if !known[f.Ref.Num] {
			c.newField(f, names[f.Name])
		}
	}
	for _, f := range fields {
		if f.Ref.Num != 0 { // a direct one is compared strictly, as part of its array
			c.oldField(f)
		}
	}

	before, after := c.before.Catalog().Key("AcroForm"), c.after.Catalog().Key("AcroForm")
	changed := change(Other, "the form changed")
	c.exempt(before, after, changed)
	c.entries(before, after, changed, append(emptyInBoth(before, after), "Fields", "SigFlags", "DR", "DA", "NeedAppearances")...)
	c.kids(before.Key("Fields"), after.Key("Fields"), changed)
	if after.Key("NeedAppearances").Object == true {
		c.entry(before, after, "NeedAppearances", changed)
	}
	if !before.Key("DA").IsNull() && hasValueFields(fields) {
		c.entry(before, after, "DA", changed)
	}
	c.defaultResources(before.Key("DR"), after.Key("DR"), hasValueFields(fields), changed)
}

// kids compares two lists of fields, apart from those that were added.
func (c *checker) kids(before, after pdf.Value, changed *Change) {
	without := func(list pdf.Value) pdf.Array {
		return slices.DeleteFunc(slices.Clone(list.Array()), func(o pdf.Object) bool {
			kid := list.Resolve(o)
			return kid.IsNull() || c.newFields[kid.Ref.Num]
		})
	}
	c.objects(without(before), without(after), scope{change: changed})
}

func (c *checker) newField(f pdf.Field, nameTaken bool) {
	c.newFields[f.Ref.Num] = true
	class := c.signing(f)
	active := !f.Key("AA").IsNull() // it runs a script or another action
	drawn := false
	for _, w := range f.Widgets {
		c.newWidgets[w.Ref.Num] = w.Ref.Num != 0 && w.Key("Subtype").Name() == "Widget"
		active = active || !w.Key("A").IsNull() || !w.Key("AA").IsNull()
		if !c.mayDraw(class) && c.paints(w) {
			drawn = true
			c.visibleStamps[w.Ref.Num] = f.Name
		}
	}
	switch {
	case len(f.Widgets) == 0 && f.Key("Kids").Len() > 0 && f.Key("V").IsNull() && !nameTaken && !active:
		// It only groups other fields, each of which is checked by itself.
	case !IsSignatureField(f) || nameTaken || active || class == Other:
		c.note(change(Other, "field %q was added", f.Name))
	case drawn && class == Timestamp: // the comparison of each page sees to it that it covers nothing
		stamp := change(Timestamp, "field %q was added and signed, with a visible stamp", f.Name)
		stamp.visible = true
		c.note(stamp)
	case drawn:
		c.note(change(Annotation, "a visible field %q was added", f.Name))
	case class == "":
		c.note(change(Signature, "an empty field %q was added", f.Name))
	default:
		c.note(change(class, "field %q was added and signed", f.Name))
	}
}

// mayDraw reports whether a new signature field may cover any part of the page. A signer is named
// in the report and answers for that, but anyone can get a timestamp.
func (c *checker) mayDraw(class Class) bool {
	return class == Signature || class == Timestamp && !c.rules.approved
}

// signing classifies the value of a signature field that was empty, or not there. It returns
// "" if it is still empty.
func (c *checker) signing(f pdf.Field) Class {
	signature := SignatureOf(f)
	contents, _ := signature.Dict()["Contents"].(pdf.Contents)
	switch {
	case f.Key("V").IsNull():
		return ""
	case contents.Start < c.before.Size(): // no signature at all, or an old one shown in a new place
		return Other
	case IsTimestamp(signature):
		return Timestamp
	default:
		return Signature
	}
}

func (c *checker) oldField(f pdf.Field) {
	after := pdf.Field{Value: c.current(f.Value), Name: f.Name}
	changed := change(Other, "field %q changed", f.Name)
	mutable, flags := c.filling(f, after)
	nodes := f.Widgets
	if !slices.ContainsFunc(nodes, func(w pdf.Value) bool { return w.Ref == f.Ref }) {
		nodes = append(slices.Clip(nodes), f.Value)
	}
	for _, before := range nodes {
		if before.Ref.Num == 0 {
			continue
		}
		now := c.current(before)
		c.exempt(before, now, changed)
		c.kids(before.Key("Kids"), now.Key("Kids"), changed)
		widgetFlags := before.Key("F").Int() ^ now.Key("F").Int()
		fieldFlags := before.Key("Ff").Int() ^ now.Key("Ff").Int()
		if widgetFlags&^(flags|lockingFlags) != 0 || fieldFlags&^readOnly != 0 {
			c.note(changed)
		}
		c.entries(before, now, changed, append(mutable, "Kids", "F", "Ff")...)
	}
}

// filling notes that a field was filled in or signed, if it was. It returns the entries and the
// widget flags that may then differ: an appearance changes only along with the value it shows.
func (c *checker) filling(before, after pdf.Field) (mutable []pdf.Name, flags int64) {
	var found *Change
	switch old, now := before.Inherited("V"), after.Inherited("V"); {
	case IsSignatureField(before):
		class := c.signing(after)
		if !old.IsNull() || class == "" {
			return nil, 0
		}
		for _, w := range before.Widgets {
			c.newWidgets[w.Ref.Num] = w.Ref.Num != 0 && c.mayDraw(class) // some signers place it only now
		}
		if !c.mayDraw(class) && slices.ContainsFunc(before.Widgets, visible) {
			class = FormFilling
		}
		found = change(class, "field %q was signed", before.Name)
		mutable = []pdf.Name{"V", "AP", "AS", "M", "DA", "DR", "MK", "Type", "P", "TU", "StructParent"}
		flags = signingFlags
		if before.Key("Lock").IsNull() {
			mutable = append(mutable, "Lock")
		}
	case c.equal(old.Object, now.Object):
		return nil, 0
	case before.Inherited("Ff").Int()&readOnly == 0 || !before.Key("AA").Key("C").IsNull(): // editable, or calculated
		found = change(FormFilling, "field %q was filled in", before.Name)
		mutable = valueEntries()
	case c.wasEmpty(before): // signing services keep such fields for the next signer's name and date
		found = change(FormFilling, "the empty read-only field %q was filled in", before.Name)
		mutable = valueEntries()
	default:
		found = change(Other, "the read-only field %q was given another value", before.Name)
	}
	if c.rules.Locks(before.Name) {
		found = change(Other, "the locked field %q was filled in", before.Name)
	}
	c.note(found)
	return mutable, flags
}

// valueEntries are those of a field that change along with its value.
func valueEntries() []pdf.Name { return []pdf.Name{"V", "AP", "AS", "M", "DA", "I", "RV"} }
