package pdf

import "slices"

// Some writers put "/Prev 0" in the trailer of an update, which cuts the earlier revisions out of
// the chain of cross-reference sections. If that loses the pages, every viewer scans the file for
// them. This file finds the lost sections again.

// endsAtZero reports whether the oldest section that was read has "/Prev 0".
func (d *Document) endsAtZero() bool {
	return len(d.sections) > 0 && d.sections[len(d.sections)-1].trailer["Prev"] == int64(0)
}

// lostSections returns the sections that "/Prev 0" cut off, newest first. Each cut is bridged by
// the startxref that precedes it in the file.
func (d *Document) lostSections() (lost []*section) {
	oldest := d.sections[len(d.sections)-1]
	for before := d.size; oldest.trailer["Prev"] == int64(0) && len(lost) < maxSections; {
		before = d.lastIndex("startxref", min(before, oldest.offset), d.size)
		if before < 0 {
			break
		}
		offset, _ := d.parserAt(before + int64(len("startxref"))).unsigned()
		older, err := d.readChain(offset)
		if err != nil {
			break
		}
		lost = append(lost, older...)
		oldest = older[len(older)-1]
	}
	return lost
}

// rejoin adds the lost sections to the chain. It also scans the file, so that the next update
// lists every object.
func (d *Document) rejoin() error {
	d.sections = append(d.sections, d.lostSections()...)
	d.rejoined = true
	clear(d.objects)
	if err := d.chooseTrailer(); err != nil {
		return err
	}
	return d.repair()
}

// Rejoined reports whether the chain of cross-references was cut, so that viewers scan the file.
func (d *Document) Rejoined() bool { return d.rejoined }

// Shadowed finds an object at or after an offset that a scan of a rejoined file takes in place
// of the one that the cross-references give.
func (d *Document) Shadowed(from int64) (ref Ref, ok bool) {
	for num, scanned := range d.found.entries {
		if scanned.kind != inFile || d.base+scanned.where < from {
			continue
		}
		isSection := slices.ContainsFunc(d.sections, func(s *section) bool { return s.offset == d.base+scanned.where })
		listed := d.find(int32(num))
		if !isSection && (listed.kind != inFile || d.skipSpace(listed.where) != d.skipSpace(scanned.where)) {
			return Ref{Num: int32(num)}, true
		}
	}
	return Ref{}, false
}

// skipSpace returns where in the file the object that an entry leads to really starts.
func (d *Document) skipSpace(where int64) int64 {
	p := d.parserAt(d.base + where)
	p.skip()
	return p.offset()
}

// HasGaps reports whether the file's first cross-reference section skips object numbers that no
// other lists. ISO 32000-2 §7.5.4 wants an entry for each, if only a free one.
func (d *Document) HasGaps() bool {
	runs := d.sections[len(d.sections)-1].runs
	for i := 1; i < len(runs) && !d.Repaired(); i++ {
		skipped := runs[i-1].first + runs[i-1].count
		listed := slices.ContainsFunc(d.sections, func(s *section) bool {
			_, ok := s.find(skipped)
			return ok
		})
		if !listed {
			return true
		}
	}
	return false
}
