package pades

import (
	"context"
	"crypto"
	"fmt"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/levels"
	"github.com/signmill/signmill/formats/internal/mdp"
	"github.com/signmill/signmill/formats/internal/pdf"
)

// usualTokenSize holds the tokens of public authorities, which have 4 to 8 KB.
const usualTokenSize = 10 << 10

const acrobatVoidsCertification = `the PDF is certified with "no changes allowed", and Adobe Acrobat is reported to call that invalid ` +
	`once validation data or a timestamp follows, though the standard allows it; for Acrobat, certify with 2 or stay at level B-T`

// update is a document on its way to the output, with the revisions being appended to it.
type update struct {
	doc      *pdf.Document
	fields   []pdf.Field
	rules    mdp.Rules
	opts     *formats.Options
	out      output
	warnings []string

	tags     *structure // nil if the document has none that can be read
	tagsRead bool
}

func newUpdate(ctx context.Context, src formats.Source, opts *formats.Options) (*update, error) {
	if err := levels.Check(opts.Level, formats.BLTA, formats.PAdES); err != nil {
		return nil, err
	}
	doc, err := pdf.Open(ctx, src, opts.PDF.Password)
	if err != nil {
		return nil, err
	}
	u := &update{doc: doc, fields: doc.Fields(), opts: opts}
	u.rules = mdp.RulesOf(doc, u.fields)
	if err := doc.CheckComplete(); err != nil {
		return nil, err
	}
	if doc.HasTrailingObjects() {
		u.warn("the PDF ends with what look like the remains of an older, longer file; they are kept, and viewers ignore them")
	}
	if doc.HasGaps() {
		u.warn("the PDF's cross-reference table skips object numbers, for which Adobe Acrobat is reported to call a signature invalid " +
			"once another revision follows it; save the PDF again, such as with qpdf, before it is first signed")
	}
	if catalog := doc.Catalog(); catalog.Key("NeedsRendering").Object == true {
		u.warn("the PDF is a dynamic XFA form, whose viewers may not show the signature")
	} else if !catalog.Key("Perms").Key("UR3").IsNull() {
		u.warn("the PDF has Adobe Reader usage rights, which Reader may withdraw once it is signed")
	}
	return u, doc.Err()
}

func (u *update) warn(format string, args ...any) {
	if text := fmt.Sprintf(format, args...); !slices.Contains(u.warnings, text) {
		u.warnings = append(u.warnings, text)
	}
}

// rootCause returns the document's failure to read, if it had one, and otherwise err. An object
// that could not be read looks absent, so err may be a false conclusion.
func (u *update) rootCause(err error) error {
	if readErr := u.doc.Err(); readErr != nil {
		return readErr
	}
	return err
}

// appendSigned appends the pending changes, with what sign makes of their digest in the slot.
// If that is too long it starts again with a wider slot, which takes no second pass over the input.
func (u *update) appendSigned(slot *pdf.Slot, hash crypto.Hash, sign func(digest []byte) ([]byte, error)) error {
	for range 4 {
		revision, err := u.doc.Encode(u.out.id())
		if err != nil {
			return err
		}
		before, after := revision.Signed()
		value, err := sign(u.out.digestWith(hash, before, after))
		if err != nil {
			return err
		}
		if revision.Fill(value) {
			return u.commit(revision)
		}
		slot.Size = max(2*slot.Size, len(value)+len(value)/4)
	}
	return fault.New(fault.TSAUnavailable, "the timestamp authority's tokens keep growing").WithHint("check the authority")
}

func (u *update) commit(revision *pdf.Revision) error {
	u.doc.Commit(revision)
	u.rules.Signed = true
	_, err := u.out.Write(revision.Bytes)
	return err
}

func (u *update) receipt(err error) (formats.Receipt, error) {
	if err := u.rootCause(err); err != nil {
		return formats.Receipt{}, err
	}
	if u.doc.Repaired() {
		u.warn("the PDF's cross-references were wrong, so the update holds a corrected set")
	}
	return formats.Receipt{InputSHA256: u.out.input, OutputSHA256: u.out.sum(), Warnings: u.warnings}, nil
}
