package pdf

import "iter"

// Pages visits the pages in order, each with the nodes that lead to it from the root.
func (d *Document) Pages() iter.Seq2[Value, []Value] {
	return func(yield func(Value, []Value) bool) {
		d.walkPages(d.Catalog().Key("Pages"), new(int64), map[Ref]bool{}, nil, yield)
	}
}

// Page returns a page by its number, from 1, or from -1 for the last. It is null if there is none.
func (d *Document) Page(number int) Value {
	root := d.Catalog().Key("Pages")
	page := d.value(nil)
	skip := int64(number) - 1
	if number < 0 {
		skip = root.Key("Count").Int() + int64(number)
	}
	if skip >= 0 {
		d.walkPages(root, &skip, map[Ref]bool{}, nil, func(v Value, _ []Value) bool {
			page = v
			return false
		})
	}
	return page
}

// walkPages visits the pages under a node, after leaving out as many as skip says. Branches that
// hold only skipped pages are not read. It reports whether to go on.
func (d *Document) walkPages(node Value, skip *int64, seen map[Ref]bool, above []Value, yield func(Value, []Value) bool) bool {
	kids := node.Key("Kids")
	if kids.IsNull() || node.Key("Type").Name() == "Page" {
		if node.Dict() == nil || node.Key("Type").Name() == "Pages" {
			return true
		}
		*skip--
		return *skip >= 0 || yield(node, above)
	}
	if count := node.Key("Count").Int(); count > 0 && count <= *skip {
		*skip -= count
		return true
	}
	if len(above) > maxDepth || seen[node.Ref] && node.Ref.Num != 0 {
		d.fail(Malformed("its page tree has a loop"))
		return false
	}
	seen[node.Ref] = true
	above = append(above, node)
	for kid := range kids.Items() {
		if !d.walkPages(kid, skip, seen, above, yield) {
			return false
		}
	}
	return true
}

// Field is a node of the form's tree that has a name. Its widgets are itself or its unnamed kids.
type Field struct {
	Value
	Name    string // in full, such as "buyer.signature"
	Widgets []Value
}

// Fields returns the fields of the document's form, parents before their kids.
func (d *Document) Fields() []Field {
	var fields []Field
	seen := map[Ref]bool{}
	var walk func(node Value, parent, depth int)
	walk = func(node Value, parent, depth int) {
		if node.Dict() == nil || seen[node.Ref] && node.Ref.Num != 0 {
			return
		}
		seen[node.Ref] = true
		if depth > maxDepth || len(fields) >= maxFields {
			d.fail(tooLarge("its form has more than %d fields, or is more than %d deep", maxFields, maxDepth))
			return
		}
		kids := node.Key("Kids")
		if name := node.Key("T"); !name.IsNull() || parent < 0 || kids.Len() > 0 || hasOwnSignature(node, fields[parent]) {
			field := Field{Value: node, Name: name.Text()}
			if parent >= 0 && name.IsNull() {
				field.Name = fields[parent].Name
			} else if parent >= 0 {
				field.Name = fields[parent].Name + "." + field.Name
			}
			d.spend(int64(len(field.Name)))
			parent = len(fields)
			fields = append(fields, field)
		}
		if kids.Len() == 0 && !node.Key("Rect").IsNull() {
			fields[parent].Widgets = append(fields[parent].Widgets, node)
		}
		for kid := range kids.Items() {
			walk(kid, parent, depth+1)
		}
	}
	for node := range d.Catalog().Key("AcroForm").Key("Fields").Items() {
		walk(node, -1, 0)
	}
	return fields
}

// hasOwnSignature reports whether a widget holds a signature other than its field's.
func hasOwnSignature(widget Value, field Field) bool {
	v := widget.Key("V")
	return v.Dict() != nil && (v.Ref.Num == 0 || v.Ref != field.Key("V").Ref)
}
