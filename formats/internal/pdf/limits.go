package pdf

import "github.com/signmill/signmill/fault"

// The limits, all far above what real files need. docs/pdf.md states them.
const (
	maxObjects  = 1<<23 - 1 // the highest object number, as in ISO 32000-1 annex C
	maxSections = 4096      // cross-reference sections, about one for each revision
	maxDepth    = 200       // of arrays and dictionaries in each other, and of trees
	maxValues   = 1 << 20   // in one object
	maxFields   = 100_000   // in the form
	maxToken    = 16 << 20  // bytes in a string or name
	maxStream   = 64 << 20  // bytes in a stream that must be read; an image never is
	maxJunk     = 1024      // bytes before the header, as far as viewers look
	maxTrailing = 16 << 20  // bytes after the last startxref

	baseWork    = 64 << 20 // bytes parsed or inflated in all,
	workPerByte = 50       // and this many more for each byte of the file
)

func tooLarge(format string, args ...any) error {
	return fault.New(fault.TooLarge, "the PDF is past a limit: "+format, args...).
		WithHint("split the document, or save it again from the program that made it")
}

// Malformed returns the error for a damaged file.
func Malformed(format string, args ...any) error {
	return fault.New(fault.MalformedDocument, "the PDF is damaged: "+format, args...).
		WithHint("copy or export it again from its source")
}

func unsupported(format string, args ...any) error {
	return fault.New(fault.UnsupportedDocument, "the PDF uses "+format+", which is not supported", args...).
		WithHint("save it again without that feature")
}
