package pdf

import (
	"bytes"
	"slices"
)

// Trailing returns how many bytes follow the last revision, and whether all are line ends.
func (d *Document) Trailing() (n int64, blank bool) {
	n = d.size - d.end
	return n, n <= 8 && len(bytes.Trim(d.read(d.end, n), " \r\n")) == 0
}

// HasTrailingObjects reports whether objects follow the last revision. Viewers ignore them.
func (d *Document) HasTrailingObjects() bool {
	_, _, p := d.nextHeader(d.end)
	return p != nil
}

// CheckComplete fails if another revision starts after the last one, and was cut short. The
// remains of a longer file that this one overwrote are told apart by starting at no object.
func (d *Document) CheckComplete() error {
	if _, ok := d.parserAt(d.end).header(); ok {
		return Malformed("its end is missing, as after a broken transfer")
	}
	return d.err
}

// WrittenSince reports whether an indirect object lies at or after an offset of the file.
func (v Value) WrittenSince(offset int64) bool {
	e := v.doc.find(v.Ref.Num)
	if e.kind == inStream {
		e = v.doc.find(int32(e.where & maxObjects))
	}
	return v.Ref.Num != 0 && e.kind == inFile && v.doc.base+e.where >= offset
}

// Unlisted finds an object at or after an offset that no cross-reference section leads to. A
// viewer that repairs the file would show it, and one that does not would not.
func (d *Document) Unlisted(from int64) (ref Ref, ok bool) {
	sections := d.sections
	if !d.rejoined {
		sections = slices.Concat(sections, d.lostSections())
	}
	for d.err == nil {
		ref, offset, p := d.nextHeader(from)
		if p == nil {
			break
		}
		from = p.offset()
		d.spend(int64(len(sections)))
		listed := slices.ContainsFunc(sections, func(s *section) bool {
			e, _ := s.find(int64(ref.Num))
			return e.kind == inFile && e.index == ref.Gen && d.skipSpace(e.where) == offset
		})
		// A cross-reference stream need not list itself, but it may not take a number in use.
		if !listed && (d.find(ref.Num).kind != free || d.value(p.body(ref)).Key("Type").Name() != "XRef") {
			return ref, true
		}
	}
	return Ref{}, false
}

// Sound reports whether every reader finds this value by its reference: the generation is the
// listed one, and the object is where it is listed.
func (v Value) Sound() bool {
	switch e := v.doc.find(v.Ref.Num); e.kind {
	case inFile:
		return e.index == v.Ref.Gen && (v.doc.found == nil || v.doc.leadsTo(e, v.Ref.Num))
	case inStream:
		return v.Ref.Gen == 0 && !v.doc.objectStream(e.where).repeats
	default:
		return true
	}
}

// SamePlace reports, without reading it, whether an entry of two dictionaries from revisions of
// one file leads to the same object at the same offset.
func SamePlace(a, b Value, key Name) bool {
	ref, ok := a.Dict()[key].(Ref)
	e := a.doc.find(ref.Num)
	return ok && b.Dict()[key] == Object(ref) && e.kind == inFile && e == b.doc.find(ref.Num)
}
