package pdf

import (
	"bytes"
	"maps"
	"slices"

	"github.com/signmill/signmill/fault"
)

// nextHeader finds the first "12 0 obj" whose keyword lies at or after from.
func (d *Document) nextHeader(from int64) (ref Ref, offset int64, p *parser) {
	for at := d.index("obj", from); at >= 0; at = d.index("obj", at+3) {
		start := max(0, at-32)
		before := d.read(start, at-start)
		for range 2 {
			before = bytes.TrimRight(bytes.TrimRight(before, " \t\r\n\f\x00"), "0123456789")
		}
		offset = start + int64(len(before))
		p = d.parserAt(offset)
		if ref, ok := p.header(); ok && p.offset() == at+3 {
			return ref, offset, p
		}
	}
	return Ref{}, d.size, nil
}

// repair finds the objects by scanning the file, as viewers do when its offsets are wrong. It
// fails if anything was lost: each object that the cross-references list must be found.
func (d *Document) repair() error {
	d.found = &section{}
	found := map[int64]entry{}
	trailer := Dict{}
	var listed []*section
	note := func(offset int64) error {
		s, err := d.readSection(offset)
		if err != nil {
			return err
		}
		listed = append(listed, s)
		if len(listed) > maxSections {
			return tooLarge("it has more than %d revisions", maxSections)
		}
		maps.Copy(trailer, s.trailer)
		for num, e := range s.entries {
			if e.kind == inStream {
				found[num] = e
			}
		}
		return nil
	}

	for from := int64(0); from < d.size && d.err == nil; {
		ref, offset, p := d.nextHeader(from)
		if err := d.scanTables(from, offset, note, trailer); err != nil {
			return err
		}
		if p == nil {
			break
		}
		found[int64(ref.Num)] = entry{inFile, ref.Gen, offset - d.base}
		from = p.offset()
		object := p.body(ref)
		d.spend(p.offset() - from)
		if p.err == nil {
			from = p.offset()
		}
		if s, ok := object.(*Stream); ok {
			length, _ := s.Dict["Length"].(int64)
			from += d.extent(s, length)
			if s.Dict["Type"] == Name("XRef") {
				if err := note(offset); err != nil {
					return err
				}
			}
		}
		if len(found) > maxValues {
			return tooLarge("its cross-references are wrong, and it has more than %d objects to find again", maxValues)
		}
	}

	size, _ := trailer["Size"].(int64)
	for _, s := range listed {
		for num, e := range s.entries {
			if _, ok := found[num]; !ok && e.kind == inFile && num < size {
				return Malformed("object %d is missing", num)
			}
		}
	}
	d.found = sectionOf(found)
	d.found.trailer = trailer
	d.found.stream = slices.ContainsFunc(listed, func(s *section) bool { return s.stream })
	return d.err
}

// Repaired reports whether an object had to be found by scanning.
func (d *Document) Repaired() bool { return d.found != nil }

// Rebuilt reports whether every object had to be found so, because the cross-references cannot be read.
func (d *Document) Rebuilt() bool { return d.sections[0] == d.found }

// leadsTo reports whether an entry is right about an object's place in the file.
func (d *Document) leadsTo(e entry, num int32) bool {
	ref, ok := d.parserAt(d.base + e.where).header()
	return ok && ref.Num == num
}

// corrected visits the objects in use, each where it really is.
func (d *Document) corrected(yield func(int64, entry) bool) {
	for num, e := range d.found.entries {
		listed := d.find(int32(num))
		if listed.kind == inStream || listed.kind == inFile && d.leadsTo(listed, int32(num)) {
			e = listed
		}
		if listed.kind != free && !yield(num, e) {
			return
		}
	}
}

// scanTables reads the tables between two objects. Of a broken one it keeps the trailer.
func (d *Document) scanTables(from, to int64, note func(int64) error, trailer Dict) error {
	if to-from < int64(len("trailer<<>>")) {
		return nil
	}
	gap := d.read(from, min(to-from, maxStream))
	for i := range gap {
		if bytes.HasPrefix(gap[i:], []byte("xref")) && !bytes.HasSuffix(gap[:i], []byte("start")) {
			if err := note(from + int64(i)); err != nil && fault.CodeOf(err) != fault.MalformedDocument {
				return err
			}
		}
		if bytes.HasPrefix(gap[i:], []byte("trailer")) {
			p := d.parserAt(from + int64(i+len("trailer")))
			dict, _ := p.object(0).(Dict)
			d.spend(p.offset() - from - int64(i))
			maps.Copy(trailer, dict)
		}
	}
	return nil
}

func sectionOf(entries map[int64]entry) *section {
	s := &section{}
	for _, num := range slices.Sorted(maps.Keys(entries)) {
		if last := len(s.runs) - 1; last >= 0 && s.runs[last].first+s.runs[last].count == num {
			s.runs[last].count++
		} else {
			s.runs = append(s.runs, run{num, 1, func(i int64) entry { return entries[num+i] }})
		}
	}
	return s
}
