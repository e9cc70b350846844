package pdf

import (
	"cmp"
	"slices"
	"sort"
)

type entryKind uint8

const (
	free entryKind = iota
	inFile
	inStream
)

// entry says where an object is.
type entry struct {
	kind  entryKind
	index int32 // its generation, or its place in an object stream
	where int64 // its offset from the header, or the number of that stream
}

// run is a range of object numbers, whose entries are decoded only when they are asked for.
type run struct {
	first, count int64
	entry        func(i int64) entry
}

// section is one cross-reference table or stream.
type section struct {
	offset  int64 // in the file
	runs    []run // sorted
	trailer Dict
	stream  bool
	hidden  *section // the XRefStm of a hybrid file
}

func (s *section) find(num int64) (e entry, ok bool) {
	if s == nil {
		return entry{}, false
	}
	if i := sort.Search(len(s.runs), func(i int) bool { return s.runs[i].first > num }) - 1; i >= 0 {
		if r := s.runs[i]; num < r.first+r.count {
			e = r.entry(num - r.first)
			ok = true
		}
	}
	if e.kind == free {
		if hidden, listed := s.hidden.find(num); listed {
			return hidden, true
		}
	}
	return e, ok
}

// entries visits each entry, those of a hybrid file's stream last.
func (s *section) entries(yield func(int64, entry) bool) {
	for ; s != nil; s = s.hidden {
		for _, r := range s.runs {
			for i := range r.count {
				if !yield(r.first+i, r.entry(i)) {
					return
				}
			}
		}
	}
}

// end returns the number after the section's highest.
func (s *section) end() (end int64) {
	for ; s != nil; s = s.hidden {
		for _, r := range s.runs {
			end = max(end, r.first+r.count)
		}
	}
	return end
}

func (d *Document) find(num int32) entry {
	for _, s := range d.sections {
		if e, ok := s.find(int64(num)); ok {
			return e
		}
	}
	return entry{}
}

func (d *Document) readSections() (err error) {
	d.sections = nil
	d.sections, err = d.readChain(d.startxref)
	if err != nil {
		return err
	}
	err = d.chooseTrailer()
	if err != nil && d.endsAtZero() {
		return d.rejoin()
	}
	return err
}

// readChain follows the chain of sections from the one at an offset to the oldest.
func (d *Document) readChain(offset int64) (chain []*section, err error) {
	known := d.sections
	d.sections = slices.Clip(known)
	defer func() { d.sections = known }()
	seen := map[int64]bool{}
	for {
		if seen[offset] {
			return nil, Malformed("its cross-reference sections form a loop")
		}
		seen[offset] = true
		if len(seen) > maxSections {
			return nil, tooLarge("it has more than %d revisions", maxSections)
		}
		s, err := d.readSection(d.base + offset)
		if err != nil {
			return nil, err
		}
		if hidden, ok := s.trailer["XRefStm"].(int64); ok && !s.stream {
			s.hidden, err = d.readSection(d.base + hidden)
			if err != nil {
				return nil, err
			}
		}
		chain = append(chain, s)
		d.sections = append(d.sections, s) // the next one's offset or length may be an object in these
		offset = d.value(s.trailer).Key("Prev").Int()
		if offset == 0 {
			return chain, nil
		}
	}
}

// chooseTrailer takes the newest that names a catalog: a writer may point at a linearized
// file's second trailer, which does not.
func (d *Document) chooseTrailer() error {
	i := slices.IndexFunc(d.sections, func(s *section) bool { return s.trailer["Root"] != nil })
	if i >= 0 {
		if root, _ := d.sections[i].trailer["Root"].(Ref); d.find(root.Num).kind != free {
			d.trailer = d.sections[i].trailer
			return nil
		}
	}
	return Malformed("its cross-references list no catalog")
}

func (d *Document) readSection(offset int64) (s *section, err error) {
	p := d.parserAt(offset)
	if p.keyword("xref") {
		s, err = d.readTable(p)
	} else if ref, ok := p.header(); ok {
		s, err = d.readXRefStream(d.value(p.body(ref)))
	} else {
		err = Malformed("there is no cross-reference section at offset %d", offset)
	}
	d.spend(p.offset() - offset)
	// A failure to read is the cause of any other, so it is the one to report.
	switch {
	case d.err != nil:
		return nil, d.err
	case p.err != nil:
		return nil, p.err
	case err != nil:
		return nil, err
	}
	s.offset = offset
	if s.end() > maxObjects+1 {
		return nil, tooLarge("it has more than %d objects", maxObjects)
	}
	s.runs = slices.DeleteFunc(s.runs, func(r run) bool { return r.count == 0 })
	slices.SortStableFunc(s.runs, func(a, b run) int { return cmp.Compare(a.first, b.first) })
	for i := 1; i < len(s.runs); i++ {
		// Readers disagree on which of two entries counts, so neither is trusted.
		if s.runs[i].first < s.runs[i-1].first+s.runs[i-1].count {
			return nil, Malformed("object %d is listed twice in one cross-reference section", s.runs[i].first)
		}
	}
	return s, nil
}

func (d *Document) readTable(p *parser) (*section, error) {
	s := &section{}
	for !p.keyword("trailer") {
		first, hasFirst := p.unsigned()
		count, hasCount := p.unsigned()
		if !hasFirst || !hasCount {
			return nil, Malformed("the cross-reference table is broken at offset %d", p.offset())
		}
		if first+count > maxObjects+1 || len(s.runs) > maxValues {
			return nil, tooLarge("it has more than %d objects", maxObjects)
		}
		s.runs = append(s.runs, run{first, count, d.tableRows(p, count)})
	}
	var ok bool
	s.trailer, ok = p.object(0).(Dict)
	if !ok {
		return nil, Malformed("its trailer is not a dictionary")
	}
	return s, nil
}

// tableRows moves past count rows. Rows of the standard width stay in the file, so that a table
// costs the same however long it is. Others are read now.
func (d *Document) tableRows(p *parser, count int64) func(int64) entry {
	const width = 20
	p.skip()
	start := p.offset()
	standard := func(i int64) bool {
		row := d.read(start+i*width, width)
		return len(row) == width && row[10] == ' ' && row[16] == ' ' && (row[17] == 'n' || row[17] == 'f') &&
			isSpace(int(row[18])) && isSpace(int(row[19]))
	}
	if count > 0 && standard(0) && standard(min(1, count-1)) && standard(count-1) {
		p.seek(start + count*width)
		return func(i int64) entry {
			row := lexer{buf: d.read(start+i*width, width)}
			return row.tableRow()
		}
	}
	var rows []entry
	for int64(len(rows)) < count && p.err == nil {
		rows = append(rows, p.tableRow())
		if rows[len(rows)-1] == brokenRow() {
			p.fail(Malformed("the cross-reference table is broken at offset %d", p.offset()))
		}
	}
	return func(i int64) entry { return rows[i] }
}

// brokenRow leads to no object, so that using it starts a repair.
func brokenRow() entry { return entry{kind: inFile, where: -maxJunk - 1} }

func (l *lexer) tableRow() entry {
	offset, hasOffset := l.unsigned()
	gen, hasGen := l.unsigned()
	used := l.keyword("n")
	switch {
	case !hasOffset || !hasGen || !used && !l.keyword("f"):
		return brokenRow()
	case used && offset > 0: // some writers list objects that they never wrote at offset 0
		return entry{inFile, int32(min(gen, 0xFFFF)), offset}
	}
	return entry{}
}

func (d *Document) readXRefStream(v Value) (*section, error) {
	w := v.Key("W")
	widths := [3]int64{w.Index(0).Int(), w.Index(1).Int(), w.Index(2).Int()}
	width := widths[0] + widths[1] + widths[2]
	if !v.IsStream() || v.Key("Type").Name() != "XRef" || slices.Min(widths[:]) < 0 || slices.Max(widths[:]) > 8 || width == 0 {
		return nil, Malformed("a cross-reference stream is not valid")
	}
	index := v.Key("Index")
	if index.Len() == 0 {
		index = d.value(Array{int64(0), v.Key("Size").Int()})
	}
	s := &section{trailer: v.Dict(), stream: true}
	data := v.Data()
	for i := 0; i+1 < index.Len(); i += 2 {
		first, count := index.Index(i).Int(), index.Index(i+1).Int()
		if max(first, count) > maxObjects+1 {
			return nil, tooLarge("it has more than %d objects", maxObjects)
		}
		if first < 0 || count < 0 {
			return nil, Malformed("a cross-reference stream is not valid")
		}
		count = min(count, int64(len(data))/width)
		rows := data[:count*width]
		data = data[count*width:]
		s.runs = append(s.runs, run{first, count, func(i int64) entry { return streamRow(rows[i*width:], widths) }})
	}
	return s, nil
}

func streamRow(row []byte, widths [3]int64) entry {
	var fields [3]int64
	for i, width := range widths {
		for _, b := range row[:width] {
			fields[i] = fields[i]<<8 | int64(b)
		}
		row = row[width:]
	}
	switch {
	case (widths[0] == 0 || fields[0] == 1) && fields[1] != 0:
		return entry{inFile, int32(fields[2] & 0xFFFF), fields[1]}
	case fields[0] == 2:
		return entry{inStream, int32(fields[2] & maxObjects), fields[1]}
	}
	return entry{}
}
