package plan

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/tasks"
)

// checkSeal refuses a job's seal if the profile does not allow it, or if the two do not fit together.
func (p *Plan) checkSeal() error {
	if p.Seal.IsZero() || p.Operation != tasks.Sign {
		return nil
	}
	profile := p.Settings.PDF
	if profile.Seal == nil {
		return fault.New(fault.Forbidden, "profile %s has no visible seal for the job to place or fill in", p.Profile).
			WithHint("give the profile a pdf.seal, such as {}, or choose another profile")
	}
	place := *p.Seal
	place.Values = nil
	if profile.Seal.Fixed && !place.IsZero() {
		return fault.New(fault.Forbidden, "profile %s has fixed the place of its seal", p.Profile).
			WithHint("leave out page, corner, x, y and anchor")
	}
	text := profile.Seal.Text
	if profile.Seal.Mark != nil {
		text += "\n" + profile.Seal.Mark.Text
	}
	for _, name := range slices.Sorted(maps.Keys(p.Seal.Values)) {
		if !strings.Contains(text, "{"+name+"}") {
			return fault.New(fault.InvalidRequest, "the seal of profile %s has no placeholder {%s}", p.Profile, name).
				WithHint("check the value's name, or add the placeholder to the profile's pdf.seal.text")
		}
	}
	applySeal(p.Seal, &profile)
	return profile.Validate()
}

// applySeal merges a job's seal into copies of the profile's seal and values, which all jobs share.
func applySeal(own *tasks.Seal, opts *formats.PDFOptions) {
	if own.IsZero() || opts.Seal == nil {
		return
	}
	values := map[string]string{}
	maps.Copy(values, opts.Values)
	maps.Copy(values, own.Values)
	opts.Values = values

	// A position means one thing at a marker and another on a page, so the profile's is dropped
	// when the job changes from one way to the other.
	seal := *opts.Seal
	switch {
	case own.Anchor != "" && seal.Anchor == "":
		setPosition(&seal, formats.SealPosition{})
	case own.Anchor == "" && seal.Anchor != "" && (own.X != nil || own.Y != nil):
		seal.Anchor = ""
		setPosition(&seal, *cmp.Or(seal.Fallback, &formats.SealPosition{}))
	}
	seal.Anchor = cmp.Or(own.Anchor, seal.Anchor)
	setPosition(&seal, formats.SealPosition{
		Page:   cmp.Or(own.Page, seal.Page),
		Corner: cmp.Or(own.Corner, seal.Corner),
		X:      distance(own.X, seal.X),
		Y:      distance(own.Y, seal.Y),
	})
	opts.Seal = &seal
}

func setPosition(seal *formats.Seal, to formats.SealPosition) {
	seal.Page = to.Page
	seal.Corner = to.Corner
	seal.X = to.X
	seal.Y = to.Y
}

// distance returns the job's x or y, or else the profile's. To a formats.Seal zero means the
// default margin, so a job's zero becomes a distance too small to be written in a PDF.
func distance(own *float64, profile float64) float64 {
	const almostZero = 1e-6
	if own == nil {
		return profile
	}
	return cmp.Or(*own, almostZero)
}
