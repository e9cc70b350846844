package seal

import "github.com/signmill/signmill/formats/internal/pdf"

// Shown returns the part of a page that a viewer shows.
func Shown(page pdf.Value) pdf.Rect {
	media := page.Inherited("MediaBox").Rect()
	if media.Empty() {
		media = pdf.Rect{X1: 612, Y1: 792}
	}
	if cropped := media.Intersect(page.Inherited("CropBox").Rect()); !cropped.Empty() {
		return cropped
	}
	return media
}

// view is a page as a viewer shows it: cropped, turned, and measured in points from its lower
// left corner.
type view struct {
	width, height float64

	box   pdf.Rect // in the page's own coordinates
	turns int      // quarter turns, clockwise
	unit  float64  // the length of the page's own unit, in points
}

func viewOf(page pdf.Value) view {
	v := view{box: Shown(page), turns: int(page.Inherited("Rotate").Int()/90) & 3, unit: 1}
	if unit := page.Key("UserUnit").Float(); unit > 0 {
		v.unit = unit
	}
	whole := v.fromPage(v.box)
	v.width = whole.Width()
	v.height = whole.Height()
	return v
}

// fromPage converts a rectangle from the page's own coordinates.
func (v view) fromPage(r pdf.Rect) pdf.Rect {
	r = pdf.Between((r.X0-v.box.X0)*v.unit, (r.Y0-v.box.Y0)*v.unit, (r.X1-v.box.X0)*v.unit, (r.Y1-v.box.Y0)*v.unit)
	return turn(r, v.box.Width()*v.unit, v.box.Height()*v.unit, v.turns)
}

// toPage is the inverse of fromPage.
func (v view) toPage(r pdf.Rect) pdf.Rect {
	r = turn(r, v.width, v.height, (4-v.turns)%4)
	return pdf.Between(v.box.X0+r.X0/v.unit, v.box.Y0+r.Y0/v.unit, v.box.X0+r.X1/v.unit, v.box.Y0+r.Y1/v.unit)
}

// turn returns where a rectangle ends up when the sheet that it is on is turned clockwise.
func turn(r pdf.Rect, sheetWidth, sheetHeight float64, quarters int) pdf.Rect {
	for range quarters {
		r = pdf.Between(r.Y0, sheetWidth-r.X0, r.Y1, sheetWidth-r.X1)
		sheetWidth, sheetHeight = sheetHeight, sheetWidth
	}
	return r
}
