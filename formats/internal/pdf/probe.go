package pdf

import "github.com/signmill/signmill/fault"

// Probe lets read look at a part of the file that the caller can do without, such as page content.
// It is given a copy of the document as it was opened, and Probe returns the damage that it met.
// That leaves the document itself usable. A failure of the source is kept in [Document.Err] too.
func (d *Document) Probe(read func(*Document)) error {
	file := *d.file
	file.budget = baseWork + workPerByte*file.size
	probe := *d
	probe.file = &file
	probe.objects = map[int32]Object{}
	probe.objectBytes = 0
	probe.streams = streamCache{}
	probe.update = update{}
	read(&probe)
	switch fault.CodeOf(probe.err) {
	case fault.MalformedDocument, fault.UnsupportedDocument, fault.TooLarge:
	default:
		d.fail(probe.err)
	}
	return probe.err
}

// Get returns an indirect object, such as one that was found in another copy of the document.
func (d *Document) Get(ref Ref) Value { return d.value(ref) }

// Fail records that a value cannot be used. [Document.Err] returns the first such failure.
func (v Value) Fail(err error) { v.doc.fail(err) }
