package pades

import (
	"crypto/x509"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/pdf"
	"github.com/signmill/signmill/formats/internal/seal"
)

// maxWidgets is how many widgets of one field get a seal. The standard allows just one.
const maxWidgets = 64

// placeSeal finds the page and rectangle for a new seal, and warns of what it covers.
func (u *update) placeSeal(s *formats.Seal) (seal.Spot, error) {
	place := seal.Place
	if s.Anchor != "" {
		place = u.placeAtAnchor
	}
	spot, err := place(u.doc, s)
	switch {
	case err != nil:
	case spot.CoversText:
		u.warn("the seal covers text on page %d; give it another place or size", spot.Number)
	case spot.AvoidsText:
		u.warn("the seal would cover text at its default place on page %d, so it was moved; set its y to choose the place", spot.Number)
	case spot.Unread != nil:
		u.warn("the seal may cover text, since page %d cannot be read: %v", spot.Number, spot.Unread)
	}
	return spot, err
}

func (u *update) placeAtAnchor(doc *pdf.Document, s *formats.Seal) (seal.Spot, error) {
	search, err := seal.FindAnchor(doc, s)
	if err != nil {
		return seal.Spot{}, err
	}
	if search.Count > 1 {
		u.warn("the anchor %q occurs %d times, and the seal is at the first, on page %d", s.Anchor, search.Count, search.Number)
	}
	if search.Count > 0 {
		return search.Spot, nil
	}
	if f := s.Fallback; f != nil {
		u.warn("the anchor %q was not found, so the seal is at its fallback place", s.Anchor)
		return seal.Place(doc, &formats.Seal{Page: f.Page, Corner: f.Corner, X: f.X, Y: f.Y, Width: s.Width, Height: s.Height})
	}
	if search.Damage != nil {
		return seal.Spot{}, fmt.Errorf("the seal's anchor %q cannot be looked for: %w", s.Anchor, search.Damage)
	}
	where := "in the PDF"
	if s.Page != 0 {
		where = fmt.Sprintf("on page %d", s.Page)
	}
	if !search.HasText {
		where += ", which has no text that can be searched"
	}
	return seal.Spot{}, fault.New(fault.InvalidRequest, "the seal's anchor %q is not %s", s.Anchor, where).
		WithHint("put the marker into the document as text, or give the profile a seal.fallback")
}

// show draws the seal in each of a field's widgets that can be seen, and its mark on the other pages.
func (u *update) show(field pdf.Field, cert *x509.Certificate, at time.Time) error {
	opts := &u.opts.PDF
	widgets := slices.DeleteFunc(slices.Clone(field.Widgets), func(w pdf.Value) bool { return w.Key("Rect").Rect().Empty() })
	if len(widgets) == 0 && opts.Seal == nil {
		return nil
	}
	painter := seal.NewPainter(u.doc, opts, cert, at)
	var sealedPage pdf.Ref
	for _, widget := range widgets[:min(len(widgets), maxWidgets)] {
		page := u.pageOf(widget)
		rect := widget.Key("Rect").Rect()
		appearance, err := painter.Seal(page, rect)
		if err != nil {
			return err
		}
		widget.Set("AP", pdf.Dict{"N": appearance})
		sealedPage = page.Ref
		if opts.Field != "" && seal.CoversText(u.doc, page, rect) {
			u.warn("the seal in field %q covers text", field.Name)
		}
	}
	switch {
	case len(widgets) > 0:
		u.keepAppearances()
	case opts.Field != "":
		u.warn("field %q has no place on a page, so no seal is shown", field.Name)
	default:
		u.warn("no seal is shown, since one in a new place would break the PDF's certification; to have one, name one of its empty fields: %s", u.emptyFieldNames())
	}
	if opts.Seal == nil || opts.Seal.Mark == nil {
		return nil
	}
	return u.markPages(painter, sealedPage)
}

// markPages puts the mark on every page but the seal's. A signature field may have only one widget
// (ISO 32000-2 §12.7.5.5), so the marks are stamp annotations, which the signature covers.
func (u *update) markPages(painter *seal.Painter, sealedPage pdf.Ref) error {
	if u.rules.Signed {
		u.warn("the other pages are not marked, since that would invalidate the earlier signatures")
		return nil
	}
	spots, err := seal.PlaceMarks(u.doc, u.opts.PDF.Seal.Mark, sealedPage)
	if err != nil {
		return err
	}
	var covered []string
	for _, spot := range spots {
		page := u.doc.Get(spot.Page)
		appearance, text, err := painter.Mark(page, spot.Rect)
		if err != nil {
			return err
		}
		const readOnly = 64
		stamp := u.doc.Add(pdf.Dict{
			"Type": pdf.Name("Annot"), "Subtype": pdf.Name("Stamp"), "F": printedAndLocked | readOnly, "P": page.Ref,
			"Rect": spot.Rect.Array(), "AP": pdf.Dict{"N": appearance}, "Contents": pdf.Text(text),
		})
		u.annotate(page, stamp)
		if spot.CoversText {
			covered = append(covered, strconv.Itoa(spot.Number))
		}
		if spot.Unread != nil {
			u.warn("the marks may cover text, since some pages cannot be read: %v", spot.Unread)
		}
	}
	if covered != nil {
		u.warn("the mark covers text on %d of the pages, such as %s", len(covered), strings.Join(covered[:min(len(covered), 5)], ", "))
	}
	return nil
}
