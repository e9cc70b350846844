package mdp

import (
	"maps"
	"math"
	"slices"

	"github.com/signmill/signmill/formats/internal/pdf"
)

// comparison walks two revisions side by side. It follows references last, in finish, when it
// is known which objects have rules of their own.
type comparison struct {
	before, after *pdf.Document
	changes       []Change

	noted     map[Change]bool
	exempted  map[int32]bool // objects that were compared by their own rules
	pagesSeen map[int32]bool
	queued    map[visit]bool
	queue     []step
}

// scope is what a difference would mean.
type scope struct {
	change *Change

	// painted is set below an entry that is drawn. No object has rules of its own there, or
	// a form field that doubles as a font could be "filled in" to redraw the page.
	painted bool
}

type step struct {
	before, after pdf.Object
	scope
}

type visit struct {
	before, after pdf.Ref
	needs         Permission
	painted       bool
}

func newComparison(before, after *pdf.Document) comparison {
	return comparison{
		before: before, after: after,
		noted: map[Change]bool{}, exempted: map[int32]bool{}, pagesSeen: map[int32]bool{}, queued: map[visit]bool{},
	}
}

func (c *comparison) note(found *Change) {
	if !c.noted[*found] {
		c.noted[*found] = true
		c.changes = append(c.changes, *found)
	}
}

// current returns what an indirect object of the signed revision has become.
func (c *comparison) current(v pdf.Value) pdf.Value { return c.after.Trailer().Resolve(v.Ref) }

// exempt takes an object out of the strict comparison, because it has rules of its own.
func (c *comparison) exempt(before, after pdf.Value, replaced *Change) {
	if before.Ref.Num == 0 {
		return
	}
	c.exempted[before.Ref.Num] = true
	if before.Sound() != after.Sound() || after.IsStream() != before.IsStream() {
		c.note(replaced)
	}
}

func keys(values ...pdf.Value) []pdf.Name {
	var all []pdf.Name
	for _, v := range values {
		all = slices.AppendSeq(all, maps.Keys(v.Dict()))
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// emptyInBoth returns the keys that hold nothing in either dictionary. Writers add and drop
// empty arrays and dictionaries freely.
func emptyInBoth(before, after pdf.Value) []pdf.Name {
	empty := func(o pdf.Object) bool {
		array, isArray := o.(pdf.Array)
		dict, isDict := o.(pdf.Dict)
		return o == nil || isArray && len(array) == 0 || isDict && len(dict) == 0
	}
	return slices.DeleteFunc(keys(before, after), func(key pdf.Name) bool {
		return !empty(before.Dict()[key]) || !empty(after.Dict()[key])
	})
}

// entries compares two dictionaries, apart from some keys.
func (c *comparison) entries(before, after pdf.Value, changed *Change, except ...pdf.Name) {
	for _, key := range keys(before, after) {
		if !slices.Contains(except, key) {
			c.entry(before, after, key, changed)
		}
	}
}

func (c *comparison) entry(before, after pdf.Value, key pdf.Name, changed *Change) {
	c.objects(before.Dict()[key], after.Dict()[key], scope{change: changed}.below(key))
}

func (s scope) below(key pdf.Name) scope {
	switch key {
	case "Pages", "Contents", "Resources", "Group", "AP", "OCProperties", "OC", "OutputIntents":
		s.painted = true
	}
	return s
}

// equal compares two objects and all that they lead to, strictly and without noting a change.
func (c *comparison) equal(before, after pdf.Object) bool {
	apart := newComparison(c.before, c.after)
	apart.objects(before, after, scope{change: &Change{}})
	apart.finish()
	return len(apart.changes) == 0
}

// objects compares two direct objects now, and puts references off until finish.
func (c *comparison) objects(before, after pdf.Object, s scope) {
	old, wasRef := before.(pdf.Ref)
	now, isRef := after.(pdf.Ref)
	if !wasRef && !isRef {
		c.values(c.before.Trailer().Resolve(before), c.after.Trailer().Resolve(after), s)
		return
	}
	if wasRef && isRef {
		v := visit{old, now, s.change.Class.needs(), s.painted}
		if c.queued[v] {
			return
		}
		c.queued[v] = true
	}
	c.queue = append(c.queue, step{before, after, s})
}

// finish compares the indirect objects that were put off, and those that they lead to.
func (c *comparison) finish() {
	for len(c.queue) > 0 && c.before.Err() == nil && c.after.Err() == nil {
		next := c.queue[0]
		c.queue = c.queue[1:]
		if ref, ok := next.before.(pdf.Ref); ok && (c.pagesSeen[ref.Num] || c.exempted[ref.Num] && !next.painted) {
			if next.after != ref {
				c.note(next.change)
			}
			continue
		}
		before, after := c.before.Trailer().Resolve(next.before), c.after.Trailer().Resolve(next.after)
		if before.Sound() != after.Sound() {
			c.note(next.change)
		}
		c.values(before, after, next.scope)
	}
}

func (c *comparison) values(before, after pdf.Value, s scope) {
	same := false
	switch old := before.Object.(type) {
	case pdf.Dict:
		_, same = after.Object.(pdf.Dict)
		if same {
			c.dicts(before, after, s)
		}
	case *pdf.Stream:
		same = after.IsStream() && pdf.SameData(before, after)
		if same {
			c.dicts(before, after, s)
		}
	case pdf.Array:
		now, ok := after.Object.(pdf.Array)
		same = ok && len(old) == len(now)
		for i := 0; same && i < len(old); i++ {
			c.objects(old[i], now[i], s)
		}
	case int64, pdf.Real:
		same = sameNumber(before, after, s.painted)
	case pdf.String:
		now, ok := after.Object.(pdf.String)
		same = ok && (old == now || !s.painted && before.Text() == after.Text())
	case pdf.Contents:
		now, ok := after.Object.(pdf.Contents)
		same = ok && old.Data == now.Data
	default:
		same = before.Object == after.Object
	}
	if !same {
		c.note(s.change)
	}
}

// sameNumber allows for signers that round the boxes of a page when they write it again.
func sameNumber(before, after pdf.Value, exact bool) bool {
	old, wasNumber := before.Number()
	now, isNumber := after.Number()
	return before.Object == after.Object || wasNumber && isNumber && (old == now || !exact && math.Abs(old-now) <= 0.0051)
}

func (c *comparison) dicts(before, after pdf.Value, s scope) {
	tagRoot := !s.painted && before.Dict()["Type"] == pdf.Name("StructTreeRoot")
	tag := tagRoot || !s.painted && before.Dict()["S"] != nil && before.Dict()["P"] != nil
	for _, key := range keys(before, after) {
		switch {
		case key == "Length" && before.IsStream():
		case key == "ITXT" && before.Dict()["Type"] == pdf.Name("Pages") && after.Key(key).Text() != "": // iText 2 leaves its version here
		case tagRoot && (key == "ParentTree" || key == "ParentTreeNextKey"):
		case tag && key == "K":
			c.objects(contentTags(before), contentTags(after), s)
		default:
			c.objects(before.Dict()[key], after.Dict()[key], s.below(key))
		}
	}
}

// contentTags returns the kids of a structure element, without those that only tag an
// annotation: an accessible document gains one with each visible signature.
func contentTags(element pdf.Value) pdf.Array {
	kids := element.Key("K").Array()
	if kids == nil && !element.Key("K").IsNull() {
		kids = pdf.Array{element.Dict()["K"]}
	}
	return slices.DeleteFunc(slices.Clone(kids), func(o pdf.Object) bool {
		kid := element.Resolve(o)
		if role := kid.Key("S").Name(); (role == "Form" || role == "Annot") && kid.Key("ActualText").IsNull() {
			kid = kid.Key("K")
			if kid.Len() == 1 {
				kid = kid.Index(0)
			}
		}
		return kid.Key("Type").Name() == "OBJR"
	})
}
