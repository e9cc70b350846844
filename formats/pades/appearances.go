package pades

import (
	"github.com/signmill/signmill/formats/internal/content"
	"github.com/signmill/signmill/formats/internal/mdp"
	"github.com/signmill/signmill/formats/internal/pdf"
)

// keepAppearances clears the form's NeedAppearances flag. It tells viewers to draw every field
// afresh, and Poppler then draws nothing for a signature. Clearing it is safe only if each field's
// own appearance is up to date: programs that fill in forms often set the flag instead.
func (u *update) keepAppearances() {
	form := u.form()
	if form.Key("NeedAppearances").Object != true {
		return
	}
	const problem = "some viewers will not show the seal, since the PDF's form has /NeedAppearances set"
	if u.rules.Signed {
		u.warn("%s, and clearing that could invalidate the earlier signatures", problem)
		return
	}
	var stale *pdf.Field
	damage := u.doc.Probe(func(doc *pdf.Document) {
		var reader content.Reader
		for _, field := range doc.Fields() {
			if stale == nil && !mdp.IsSignatureField(field) && !showsItsValue(&reader, field, doc.Catalog().Key("AcroForm").Key("DR")) {
				stale = &field
			}
		}
	})
	switch {
	case damage != nil:
		u.warn("%s, and its fields cannot be read: %v", problem, damage)
	case stale != nil:
		u.warn("%s, which field %q needs to show its value; have the program that fills in the form write appearances", problem, stale.Name)
	default:
		form.Set("NeedAppearances", false)
	}
}

func showsItsValue(reader *content.Reader, field pdf.Field, defaults pdf.Value) bool {
	value := field.Inherited("V")
	for _, widget := range field.Widgets {
		normal := widget.Key("AP").Key("N")
		var upToDate bool
		switch {
		case widget.Key("Rect").Rect().Empty():
			upToDate = true
		case normal.IsNull(): // the viewer would draw the value, and the frame or label that MK describes
			upToDate = value.Text() == "" && (value.Name() == "" || value.Name() == "Off") && value.Len() == 0 && len(widget.Key("MK").Dict()) == 0
		case field.Inherited("FT").Name() == "Btn":
			isOn := value.Name() != "" && value.Name() != "Off" && !normal.Key(value.Name()).IsNull()
			state := widget.Key("AS").Name()
			upToDate = isOn && state == value.Name() || !isOn && (state == "" || state == "Off")
		default:
			isText := value.IsNull() || value.Len() == 0 && !value.IsStream()
			upToDate = isText && normal.IsStream() && reader.Appearance(normal, defaults).Text() == content.Fold(value.Text())
		}
		if !upToDate {
			return false
		}
	}
	return true
}
