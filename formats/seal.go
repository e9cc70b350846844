package formats

import (
	"math"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/datefmt"
)

// Seal is a visible signature. Lengths are in points, on the page as a viewer shows it. The
// zero value is 200 by 60, near the bottom right corner of the first page.
type Seal struct {
	Page   int     `json:"page,omitempty" yaml:"page,omitempty"`     // from 1, or from -1 for the last
	Corner string  `json:"corner,omitempty" yaml:"corner,omitempty"` // bottom-right, bottom-left, top-right or top-left
	X      float64 `json:"x,omitempty" yaml:"x,omitempty"`           // the distance from the corner's side; 24 if zero
	Y      float64 `json:"y,omitempty" yaml:"y,omitempty"`           // the distance from its top or bottom; 24 if zero
	Width  float64 `json:"width,omitempty" yaml:"width,omitempty"`
	Height float64 `json:"height,omitempty" yaml:"height,omitempty"`

	// Text may hold {name}, {organization}, {issuer}, {date}, {time}, {reason}, {location},
	// {contact} and the names of [PDFOptions.Values]. A line whose placeholders are all empty is
	// left out.
	Text string `json:"text,omitempty" yaml:"text,omitempty"`

	// Anchor is a marker in the document's text, at which the seal is placed. Page then limits the
	// search, Corner is the seal's own corner that lies on the marker (bottom-left by default),
	// and X and Y move the seal right and up from there.
	Anchor string `json:"anchor,omitempty" yaml:"anchor,omitempty"`

	// Fallback is the place for a document without the marker, which otherwise fails.
	Fallback *SealPosition `json:"fallback,omitempty" yaml:"fallback,omitempty"`

	Zone       string `json:"zone,omitempty" yaml:"zone,omitempty"`               // of {date} and {time}, such as Europe/Warsaw; UTC if empty
	DateFormat string `json:"date_format,omitempty" yaml:"date_format,omitempty"` // of {date}, such as DD.MM.YYYY
	Border     *bool  `json:"border,omitempty" yaml:"border,omitempty"`           // nil draws one, unless LogoOnly is set
	LogoOnly   bool   `json:"logo_only,omitempty" yaml:"logo_only,omitempty"`     // the logo fills the seal, with no text

	// Mark is shown on every page other than the seal's, under the same signature.
	Mark *PageMark `json:"mark,omitempty" yaml:"mark,omitempty"`

	// Fixed keeps jobs from giving a seal's page, position or anchor of their own.
	Fixed bool `json:"fixed,omitempty" yaml:"fixed,omitempty"`
}

// SealPosition is a place for a seal. Its fields mean what those of a [Seal] without an anchor do.
type SealPosition struct {
	Page   int     `json:"page,omitempty" yaml:"page,omitempty"`
	Corner string  `json:"corner,omitempty" yaml:"corner,omitempty"`
	X      float64 `json:"x,omitempty" yaml:"x,omitempty"`
	Y      float64 `json:"y,omitempty" yaml:"y,omitempty"`
}

// PageMark is a small seal for every page. Its fields mean what those of a [Seal] do. The zero
// value is 130 by 24, near the bottom right corner, with the signer's name and the date.
type PageMark struct {
	Corner string  `json:"corner,omitempty" yaml:"corner,omitempty"`
	X      float64 `json:"x,omitempty" yaml:"x,omitempty"`
	Y      float64 `json:"y,omitempty" yaml:"y,omitempty"`
	Width  float64 `json:"width,omitempty" yaml:"width,omitempty"`
	Height float64 `json:"height,omitempty" yaml:"height,omitempty"`
	Text   string  `json:"text,omitempty" yaml:"text,omitempty"`
}

func (s *Seal) validate() error {
	x, y := s.X, s.Y
	if s.Anchor != "" { // they are offsets from the marker, in either direction
		x, y = math.Abs(x), math.Abs(y)
	}
	if err := validateBox("seal", s.Corner, x, y, s.Width, s.Height); err != nil {
		return err
	}
	if f := s.Fallback; f != nil {
		if err := validateBox("seal's fallback", f.Corner, f.X, f.Y); err != nil {
			return err
		}
	}
	if m := s.Mark; m != nil {
		if err := validateBox("seal's mark", m.Corner, m.X, m.Y, m.Width, m.Height); err != nil {
			return err
		}
		if err := validateText("mark's text", m.Text); err != nil {
			return err
		}
	}
	if _, err := time.LoadLocation(s.Zone); err != nil {
		return fault.New(fault.InvalidRequest, "the seal's zone %q is not known", s.Zone).
			WithHint("use a name from the IANA time zone database, such as Europe/Warsaw or America/Sao_Paulo")
	}
	if _, err := datefmt.Format(time.Time{}, s.DateFormat); err != nil {
		return fault.New(fault.InvalidRequest, "the seal's date_format %q cannot be used: %w", s.DateFormat, err).
			WithHint("write it like DD.MM.YYYY or D MMMM YYYY HH:mm, with other letters in single quotes")
	}
	if err := validateText("seal's anchor", s.Anchor); err != nil {
		return err
	}
	return validateText("seal's text", s.Text)
}

func validateBox(what, corner string, lengths ...float64) error {
	if !slices.Contains([]string{"", "bottom-right", "bottom-left", "top-right", "top-left"}, corner) {
		return fault.New(fault.InvalidRequest, "the corner %q of the %s is not known", corner, what).
			WithHint("use bottom-right, bottom-left, top-right or top-left")
	}
	for _, length := range lengths {
		if length < 0 || math.IsNaN(length) || math.IsInf(length, 0) {
			return fault.New(fault.InvalidRequest, "the %s has a length of %g", what, length).WithHint("its x, y, width and height cannot be negative")
		}
	}
	return nil
}
