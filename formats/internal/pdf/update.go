package pdf

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
)

// edit is an indirect object with its new value.
type edit struct {
	ref    Ref
	object Object
}

// update is what has changed since the file was opened.
type update struct {
	edits    map[int32]edit
	pending  []int32 // the edits that no revision holds yet
	next     int64   // the first unused object number
	appended int64   // bytes in the revisions committed so far
}

func (d *Document) record(e edit) {
	if d.edits == nil {
		d.edits = map[int32]edit{}
	}
	d.edits[e.ref.Num] = e
	d.pending = append(d.pending, e.ref.Num)
}

// avoid keeps new objects from taking a number that some dangling reference has, which would then
// lead to them. A number far beyond the last is left alone: an update never gets that far.
func (d *Document) avoid(number int64) {
	if number >= d.next && number < d.next+1000 {
		d.next = number + 1
	}
}

func (d *Document) nextNumber() int64 {
	if d.next >= maxObjects {
		d.fail(tooLarge("it has more than %d objects", maxObjects))
	}
	return d.next
}

// Add makes a new indirect object.
func (d *Document) Add(o Object) Value {
	ref := Ref{Num: int32(d.nextNumber())}
	d.next++
	d.record(edit{ref, o})
	return Value{Object: o, Ref: ref, doc: d, holder: edit{ref, o}}
}

// Set changes an entry of a dictionary, and so the indirect object that holds it.
func (v Value) Set(key Name, o Object) {
	dict, ok := v.Object.(Dict)
	if _, inStream := v.holder.object.(*Stream); !ok || inStream {
		v.doc.fail(Malformed("the place for its /%s entry is not a dictionary", key))
		return
	}
	dict[key] = o
	v.doc.record(v.holder)
}

// Ensure returns the dictionary under a key, after making it if there is none.
func (v Value) Ensure(key Name) Value {
	if _, ok := v.Key(key).Object.(Dict); !ok {
		v.Set(key, Dict{})
	}
	return v.Key(key)
}

// Append adds to the array under a key. An array that is an object of its own stays one, unless
// it is empty: writers share those between pages.
func (v Value) Append(key Name, items ...Object) {
	old := v.Key(key)
	if old.Ref.Num != 0 && old.Len() > 0 {
		v.doc.record(edit{old.Ref, slices.Concat(old.Array(), items)})
		return
	}
	if old.Dict() != nil { // a single item in place of the array
		items = append(Array{v.Dict()[key]}, items...)
	}
	v.Set(key, slices.Concat(old.Array(), items))
}

// Slot stands for the value of a signature dictionary, in its Contents entry. It writes the
// ByteRange entry too.
type Slot struct {
	Size int // in bytes, before they are written in hex

	start, end int
}

const (
	byteRangeWidth = len("/ByteRange [0   ]") + 3*13
	maxTableOffset = 9_999_999_999 // a table has ten digits for it
)

// reserve writes a string of zeros for the signature, and blanks for the ByteRange entry after it.
func (e *encoder) reserve(s *Slot) {
	e.slot = s
	s.start = len(e.buf)
	e.buf = slices.Grow(e.buf, 2*s.Size+byteRangeWidth+2048)[:s.start+2*s.Size+2]
	s.end = len(e.buf)
	digits := e.buf[s.start:s.end]
	for n := copy(digits, "0"); n < len(digits); n *= 2 {
		copy(digits[n:], digits[:n])
	}
	digits[0], digits[len(digits)-1] = '<', '>'
	e.buf = fmt.Appendf(e.buf, "%*s", byteRangeWidth, "")
}

// Revision is the bytes to append to a file for the changes made to it.
type Revision struct {
	Bytes []byte

	slot      *Slot
	startxref int64
	next      int64
}

// Signed returns the parts of the revision before and after its slot.
func (r *Revision) Signed() (before, after []byte) {
	return r.Bytes[:r.slot.start], r.Bytes[r.slot.end:]
}

// Fill puts a value in the slot, if it fits.
func (r *Revision) Fill(value []byte) bool {
	if len(value) > r.slot.Size {
		return false
	}
	hex.Encode(r.Bytes[r.slot.start+1:], value)
	return true
}

// Encode returns the pending changes as an incremental update (ISO 32000-2 §7.5.6), with the
// kind of cross-references that the file has. The id, of 16 bytes, tells it from other revisions.
func (d *Document) Encode(id []byte) (*Revision, error) {
	origin := d.size + d.appended
	e := encoder{buf: append(make([]byte, 0, 1024), '\n')}
	here := func() int64 { return origin + int64(len(e.buf)) - d.base }
	rows := make(map[int64]entry, len(d.pending)+2)
	trailer := d.nextTrailer(id)
	if d.Repaired() && d.appended == 0 {
		// This section lists everything, and leads to the old ones only if their entries are right.
		maps.Insert(rows, d.corrected)
		if !d.rejoined {
			delete(trailer, "Prev")
		}
	}
	slices.Sort(d.pending)
	d.pending = slices.Compact(d.pending)
	for _, num := range d.pending {
		edit := d.edits[num]
		rows[int64(num)] = entry{inFile, edit.ref.Gen, here()}
		if d.crypt != nil {
			e.encrypt = func(data []byte, stream bool) []byte { return d.crypt.encrypt(edit.ref, data, stream) }
		}
		e.ref(edit.ref, " obj\n")
		e.object(edit.object)
		e.text("\nendobj\n")
	}
	e.encrypt = nil

	r := &Revision{slot: e.slot, startxref: here(), next: d.nextNumber()}
	stream := d.sections[0].stream || d.Repaired() && d.found.stream || r.startxref > maxTableOffset
	if _, chained := trailer["Prev"]; !chained || !stream {
		rows[0] = entry{index: 0xFFFF} // the head of the list of free objects
	}
	if stream {
		self := Ref{Num: int32(r.next)}
		rows[r.next] = entry{kind: inFile, where: here()}
		r.next++
		trailer["Size"] = r.next
		e.xrefStream(self, sectionOf(rows), trailer)
	} else {
		trailer["Size"] = r.next
		e.xrefTable(sectionOf(rows), trailer)
	}
	e.text("\nstartxref\n")
	e.int(r.startxref)
	e.text("\n%%EOF\n")

	r.Bytes = e.buf
	if r.slot != nil {
		start, end := int64(r.slot.start), int64(r.slot.end)
		copy(r.Bytes[end:], fmt.Sprintf("/ByteRange [0 %d %d %d]", origin+start, origin+end, int64(len(r.Bytes))-end))
	}
	return r, d.err
}

// Commit notes that a revision was appended, so that the next one follows it.
func (d *Document) Commit(r *Revision) {
	d.appended += int64(len(r.Bytes))
	d.startxref = r.startxref
	d.next = r.next
	d.pending = nil
}

func (d *Document) nextTrailer(id []byte) Dict {
	trailer := maps.Clone(d.trailer)
	for _, key := range []Name{"XRefStm", "Type", "W", "Index", "Length", "Filter", "DecodeParms", "DL"} {
		delete(trailer, key)
	}
	trailer["Prev"] = d.startxref
	// The first identifier is part of the encryption key, so none is made up.
	if first := d.Trailer().Key("ID").Index(0); !first.IsNull() {
		trailer["ID"] = Array{first.Object, String(id)}
	}
	return trailer
}

func (e *encoder) xrefTable(s *section, trailer Dict) {
	e.text("xref\n")
	for _, r := range s.runs {
		e.buf = fmt.Appendf(e.buf, "%d %d\n", r.first, r.count)
		for i := range r.count {
			row := r.entry(i)
			e.buf = fmt.Appendf(e.buf, "%010d %05d %c \n", row.where, row.index, "fn"[row.kind])
		}
	}
	e.text("trailer\n")
	e.dict(trailer)
}

func (e *encoder) xrefStream(self Ref, s *section, trailer Dict) {
	var index Array
	var data []byte
	width := 4 // some readers take no wider offsets, so only a file that needs them gets them
	if own, _ := s.find(int64(self.Num)); own.where >= 1<<32 {
		width = 8
	}
	for _, r := range s.runs {
		index = append(index, r.first, r.count)
	}
	for _, row := range s.entries {
		data = append(data, byte(row.kind))
		data = append(data, binary.BigEndian.AppendUint64(nil, uint64(row.where))[8-width:]...)
		data = binary.BigEndian.AppendUint32(data, uint32(row.index))
	}
	trailer["Type"] = Name("XRef")
	trailer["W"] = Array{1, width, 4}
	trailer["Index"] = index
	e.ref(self, " obj\n")
	e.stream(&Stream{Dict: trailer, Data: data})
	e.text("\nendobj")
}
