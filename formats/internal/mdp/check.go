package mdp

import (
	"fmt"
	"maps"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/pdf"
)

// Class is a kind of change.
type Class string

// The classes of change.
const (
	Metadata       Class = "metadata"
	ValidationData Class = "validation data"
	Timestamp      Class = "document timestamp"
	Signature      Class = "signature"
	FormFilling    Class = "form filling"
	Annotation     Class = "annotation"
	Other          Class = "other change"
)

func (c Class) needs() Permission {
	switch c {
	case Metadata, ValidationData, Timestamp:
		return NoChanges
	case Signature, FormFilling:
		return FillAndSign
	case Annotation:
		return Annotate
	default:
		return never
	}
}

// Change is one difference between two revisions.
type Change struct {
	Class Class
	What  string // such as `field "total" was filled in`

	remark  bool // it adds an annotation that nobody can take for part of the page
	visible bool // it draws on a page, which "no changes allowed" forbids whatever its class
}

func (c Change) String() string { return string(c.Class) + ": " + c.What }

func change(class Class, format string, args ...any) *Change {
	return &Change{Class: class, What: fmt.Sprintf(format, args...)}
}

// checker goes through the parts of a document that may change, and leaves all else that can
// be reached from its trailer to a strict comparison.
type checker struct {
	comparison
	rules Rules

	newFields  map[int32]bool // signature fields that were added
	newWidgets map[int32]bool // widgets that may appear on a page

	visibleStamps map[int32]string       // new widgets that must cover nothing, with their fields' names
	pageMarks     map[pdf.Ref][]pdf.Rect // what each signed page shows, once it has been read
}

// Check lists the changes from a signed revision to the current one. It fails with
// fault.ModifiedAfterSigning if the signatures in the signed revision do not allow one of them.
//
// It compares what the two revisions show, not what the updates between them list. So it makes
// no difference whether an object was rewritten, freed, swapped for one that lay hidden in the
// signed bytes, or supplied only now for a reference that led nowhere.
func Check(signed, current *pdf.Document) ([]Change, error) {
	fields := signed.Fields()
	c := &checker{
		comparison: newComparison(signed, current), rules: RulesOf(signed, fields),
		newFields: map[int32]bool{}, newWidgets: map[int32]bool{},
		visibleStamps: map[int32]string{}, pageMarks: map[pdf.Ref][]pdf.Rect{},
	}
	c.form(fields)
	c.pages()
	c.catalog()
	c.finish()
	c.tags()
	c.crossReferences()
	c.rewrittenStore()
	if err := signed.Err(); err != nil {
		return nil, err
	}
	if err := current.Err(); err != nil {
		return nil, err
	}
	for _, found := range c.changes {
		if !c.rules.allow(found) {
			return nil, fault.New(fault.ModifiedAfterSigning, "%s after signing, which %s", found.What, c.rules.forbids(found.Class)).
				WithHint("what was signed is the first %d bytes of the file; ask the sender for that version", signed.Size())
		}
	}
	return c.changes, nil
}

// crossReferences looks for objects that only some viewers would show.
func (c *checker) crossReferences() {
	if c.after.Rebuilt() {
		c.note(change(Other, "the cross-references of a later revision are broken"))
		return
	}
	from := c.before.Size()
	if c.after.Rejoined() && !c.before.Rejoined() {
		from = 0 // viewers have started to scan the file, and may find what lay hidden in the signed part
	}
	ref, found := c.after.Unlisted(from)
	if !found && c.after.Rejoined() {
		ref, found = c.after.Shadowed(from)
	}
	if found {
		c.note(change(Other, "object %d was added outside the cross-references", ref.Num))
	}
}

// tags compares the structure trees. They paint nothing, so one that was damaged when it was
// signed is no reason to reject the signature.
func (c *checker) tags() {
	changed := change(Other, "the catalog's /StructTreeRoot changed")
	apart := c.comparison
	apart.changes = nil
	apart.noted = map[Change]bool{}
	var laterDamage error
	signedDamage := c.before.Probe(func(before *pdf.Document) {
		laterDamage = c.after.Probe(func(after *pdf.Document) {
			apart.before = before
			apart.after = after
			apart.entry(before.Catalog(), after.Catalog(), "StructTreeRoot", changed)
			apart.finish()
		})
	})
	if fault.CodeOf(signedDamage) == fault.MalformedDocument {
		return
	}
	if signedDamage != nil || laterDamage != nil || len(apart.changes) > 0 {
		c.note(changed)
	}
}

// rewrittenStore notes a revision whose only work was to write the same validation data again.
func (c *checker) rewrittenStore() {
	if slices.ContainsFunc(c.changes, func(found Change) bool { return found.Class != Metadata }) {
		return
	}
	const depth = 4 // from the store through VRI, a signature's entry and a list to a stream
	var rewritten func(v pdf.Value, depth int) bool
	rewritten = func(v pdf.Value, depth int) bool {
		if v.WrittenSince(c.before.Size()) {
			return true
		}
		parts := slices.AppendSeq(slices.Clip(v.Array()), maps.Values(v.Dict()))
		return depth > 0 && slices.ContainsFunc(parts, func(o pdf.Object) bool { return rewritten(v.Resolve(o), depth-1) })
	}
	catalog := c.after.Catalog()
	store := catalog.Key("DSS")
	inCatalog := store.Dict() != nil && store.Ref.Num == 0
	if rewritten(store, depth) || inCatalog && catalog.WrittenSince(c.before.Size()) {
		c.note(change(ValidationData, "the security store was written again, unchanged"))
	}
}

func (r Rules) allow(found Change) bool {
	switch {
	case found.visible && r.Permission == NoChanges:
		return false
	case found.remark && !r.stated:
		return true
	}
	return found.Class.needs() <= r.Permission
}

func (r Rules) forbids(class Class) string {
	switch {
	case class == Other:
		return "no signature allows"
	case r.Permission == NoChanges:
		return `"no changes allowed" forbids`
	default:
		return "only a certification that allows annotations permits"
	}
}

func (c *checker) catalog() {
	before, after := c.before.Trailer(), c.after.Trailer()
	if !pdf.SamePlace(before, after, "Info") { // it is not read without need, since writers often botch its strings
		c.entry(before, after, "Info", change(Metadata, "the document information changed"))
	}
	c.entry(before, after, "Encrypt", change(Other, "the encryption changed"))

	before, after = c.before.Catalog(), c.after.Catalog()
	c.exempt(before, after, change(Other, "the catalog was replaced"))
	empty := emptyInBoth(before, after)
	for _, key := range keys(before, after) {
		if slices.Contains(empty, key) && key != "DSS" {
			continue
		}
		switch key {
		case "AcroForm", "StructTreeRoot": // each has a comparison of its own
		case "DSS":
			c.entry(before, after, key, change(ValidationData, "the security store was updated"))
		case "Metadata", "Extensions", "Version", "PieceInfo", "LastModified", "Lang", "MarkInfo", "PageMode", "PageLayout":
			c.entry(before, after, key, change(Metadata, "the catalog's /%s changed", key))
		case "Pages":
			c.entry(before, after, key, change(Other, "the pages changed"))
		default:
			c.entry(before, after, key, change(Other, "the catalog's /%s changed", key))
		}
	}
}
