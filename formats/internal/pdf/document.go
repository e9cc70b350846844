// Package pdf reads a PDF lazily and appends revisions to it.
//
// Start with [Open]. Only the objects that are asked for are read, so time and memory follow
// what is used and not the size of the file. The libraries that we tried either load the whole
// file, or miss hybrid cross-references and AES-256.
//
// A [Value] that is absent, or of another type, gives zero values. A failure to read does so
// too, and is kept: check [Document.Err] before acting on what was read.
package pdf

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

const cachedObjectBytes = 256 << 10

var errMisplaced = Malformed("an object is not where the cross-references say")

// Document is a PDF as its last revision has it, with the changes made since. It is not safe
// for concurrent use.
type Document struct {
	*file
	Version string // from the header, such as "1.7"

	base      int64 // what offsets count from: the header, unless the writer counted junk before it
	startxref int64
	end       int64      // of the last %%EOF
	sections  []*section // newest first
	found     *section   // what a scan of the file gave, once the sections proved wrong
	rejoined  bool       // the chain of sections was cut, and was put together again
	trailer   Dict
	crypt     *crypt

	objects     map[int32]Object
	objectBytes int64
	largest     int64
	loading     int // how deeply loads are nested, as when a stream's length is an object of its own
	streams     streamCache
	scratch     []byte

	update
}

// Open reads a PDF's cross-references, and unlocks it with the password or the empty one.
func Open(ctx context.Context, src formats.Source, password string) (*Document, error) {
	if src.Size() == 0 {
		return nil, fault.New(fault.EmptyDocument, "the document is empty").WithHint("copy or export it again from its source")
	}
	d := &Document{file: newFile(ctx, src), objects: map[int32]Object{}}
	err := d.open(password)
	if d.err != nil { // a failure to read explains whatever else went wrong
		return nil, d.err
	}
	if err != nil {
		return nil, err
	}
	return d, nil
}

func (d *Document) open(password string) error {
	head := d.read(0, maxJunk+8)
	header := bytes.Index(head, []byte("%PDF-"))
	if header < 0 {
		return fault.New(fault.MalformedDocument, "the document is not a PDF: it has no %%PDF header in its first %d bytes", maxJunk).
			WithHint("check the file, or choose another format")
	}
	d.Version = string(head[header+5 : min(header+8, len(head))])
	if !d.hasLineEnds() {
		return fault.New(fault.MalformedDocument, "the PDF is damaged: its line ends were removed, as when a file is sent as text").
			WithHint("send it again as binary data, such as with curl --data-binary @FILE in place of curl -d")
	}
	if err := d.readTail(); err != nil {
		return err
	}
	if err := d.readReferences(int64(header)); err != nil {
		return err
	}
	d.findUnusedNumber()
	if encrypt := d.Trailer().Key("Encrypt"); !encrypt.IsNull() {
		var err error
		d.crypt, err = unlock(encrypt, d.Trailer().Key("ID").Index(0).Bytes(), password)
		if err != nil {
			return err
		}
		clear(d.objects) // their strings were read without being decrypted
	}
	if d.endsAtZero() && !d.Repaired() && d.Page(1).IsNull() {
		if err := d.rejoin(); err != nil {
			return err
		}
		d.findUnusedNumber()
	}
	if catalog := d.Catalog(); catalog.Ref.Num == 0 || catalog.Key("Pages").Dict() == nil {
		return Malformed("it has no catalog of pages")
	}
	return nil
}

// hasLineEnds looks at both ends of the file. Every PDF has one after its header.
func (d *Document) hasLineEnds() bool {
	const near = 2 * maxJunk
	return bytes.ContainsAny(d.read(0, near), "\r\n") || bytes.ContainsAny(d.read(max(0, d.size-near), near), "\r\n")
}

func (d *Document) findUnusedNumber() {
	d.next = max(d.next, 1, d.Trailer().Key("Size").Int())
	for _, s := range d.sections {
		d.next = max(d.next, s.end()) // Size is often too low
	}
}

// readReferences finds the objects by offsets from the header, or else from the start of the
// file, or else by scanning.
func (d *Document) readReferences(header int64) (err error) {
	for _, base := range slices.Compact([]int64{header, 0}) {
		d.base = base
		err = d.readSections()
		if fault.CodeOf(err) != fault.MalformedDocument {
			break
		}
	}
	if fault.CodeOf(err) == fault.MalformedDocument {
		d.base = header
		d.sections = nil
		err = d.repair()
		d.sections = []*section{d.found}
		d.trailer = d.found.trailer
	}
	return err
}

func (d *Document) readTail() error {
	at := d.lastIndex("startxref", d.size, maxTrailing)
	if at < 0 {
		at = d.lastIndex("%%EOF", d.size, maxJunk)
		if at < 0 {
			return Malformed("its end is missing, as after a broken transfer")
		}
		d.end = at + int64(len("%%EOF")) // it is all there, and a scan will find the objects
		return nil
	}
	p := d.parserAt(at + int64(len("startxref")))
	d.startxref, _ = p.unsigned()
	d.end = p.offset()
	if before, _, ok := bytes.Cut(d.read(at, 128), []byte("%%EOF")); ok {
		d.end = at + int64(len(before)+len("%%EOF"))
	}
	return nil
}

// Err returns the first failure to read.
func (d *Document) Err() error { return d.err }

// Size returns the length of the file.
func (d *Document) Size() int64 { return d.size }

// Trailer returns the last trailer.
func (d *Document) Trailer() Value { return d.value(d.trailer) }

// Catalog returns the root of the document.
func (d *Document) Catalog() Value { return d.Trailer().Key("Root") }

func (d *Document) parserAt(offset int64) *parser {
	return &parser{lexer: lexer{file: d.file, start: offset, scratch: d.scratch}}
}

// load returns an indirect object. As viewers do, it goes by the number alone.
func (d *Document) load(num int32) Object {
	d.spend(8)
	if edit, ok := d.edits[num]; ok {
		return edit.object
	}
	if object, ok := d.objects[num]; ok || d.err != nil {
		return object
	}
	if d.loading > 16 {
		d.fail(Malformed("object %d is needed in order to read itself", num))
		return nil
	}
	d.loading++
	object, size, err := d.parse(num, d.find(num))
	if errors.Is(err, errMisplaced) {
		if d.found == nil && d.trailer != nil {
			d.fail(d.repair())
		}
		err = Malformed("object %d is missing", num)
		if e, ok := d.found.find(int64(num)); ok {
			object, size, err = d.parse(num, e)
		}
	}
	d.loading--
	d.fail(err)
	d.spend(size)
	if d.trailer != nil { // until all sections are read, an object may wrongly seem absent
		d.remember(num, object, size)
	}
	return object
}

// remember caches an object. The cache grows with the largest one, or a parent with ten thousand
// kids would push itself out, and be parsed again for each kid.
func (d *Document) remember(num int32, object Object, size int64) {
	d.largest = max(d.largest, size)
	if d.objectBytes > cachedObjectBytes+2*d.largest {
		clear(d.objects)
		d.objectBytes = 0
	}
	d.objects[num] = object
	d.objectBytes += size + 16
}

func (d *Document) parse(num int32, e entry) (object Object, size int64, err error) {
	switch e.kind {
	case inFile:
		p := d.parserAt(d.base + e.where)
		ref, ok := p.header()
		if !ok || ref.Num != num {
			return nil, 0, errMisplaced
		}
		if encrypt, _ := d.trailer["Encrypt"].(Ref); d.crypt != nil && encrypt.Num != num {
			p.decrypt = func(data []byte) []byte { return d.crypt.decrypt(ref, data, false) }
		}
		object = p.body(ref)
		d.scratch = p.scratch
		d.avoid(p.highest)
		return object, p.offset() - d.base - e.where, p.err
	case inStream:
		return d.parsePacked(num, e)
	}
	return nil, 0, nil
}
