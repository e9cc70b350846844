package tasks

import (
	"maps"
	"math"
	"regexp"
	"slices"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

// Seal is what one PDF gives for its profile's visible seal. The fields mean what those of a
// [formats.Seal] do, and each that is unset keeps the profile's value. A profile must have a seal
// for a job to give any of them, and must not have fixed it for a job to move it.
type Seal struct {
	Page   int      `json:"page,omitempty" option:""`
	Corner string   `json:"corner,omitempty" option:""`
	X      *float64 `json:"x,omitempty" option:""` // zero is the page's edge, or the marker itself
	Y      *float64 `json:"y,omitempty" option:""`
	Anchor string   `json:"anchor,omitempty" option:""`

	// Values fill the placeholders of the seal's text, such as {contract}. Their names are in
	// lower case. They are recorded in the audit log, as a job's other options are.
	Values map[string]string `json:"values,omitempty"`
}

// The limits keep a job, and its entry in the audit log, small.
const (
	maxSealValues = 20
	maxSealText   = 500
)

var sealValueName = regexp.MustCompile(`^[a-z0-9_]{1,64}$`)

// IsZero reports whether a seal, which may be nil, gives nothing.
func (s *Seal) IsZero() bool {
	return s == nil || s.Page == 0 && s.Corner == "" && s.X == nil && s.Y == nil && s.Anchor == "" && len(s.Values) == 0
}

// validate checks what can be checked without the profile.
func (s *Seal) validate() error {
	if s == nil {
		return nil
	}
	for _, length := range []*float64{s.X, s.Y} {
		if length != nil && (math.IsNaN(*length) || math.IsInf(*length, 0)) {
			return fault.New(fault.InvalidRequest, "the seal's x or y is %g", *length)
		}
	}
	if utf8.RuneCountInString(s.Anchor) > maxSealText {
		return fault.New(fault.InvalidRequest, "the seal's anchor is longer than %d characters", maxSealText)
	}
	if len(s.Values) > maxSealValues {
		return fault.New(fault.InvalidRequest, "the seal has %d values, and may have %d", len(s.Values), maxSealValues)
	}
	for _, name := range slices.Sorted(maps.Keys(s.Values)) {
		if !sealValueName.MatchString(name) {
			return fault.New(fault.InvalidRequest, "%.64q cannot be the name of a seal's value", name).WithHint("use a to z, digits and underscores")
		}
		if utf8.RuneCountInString(s.Values[name]) > maxSealText {
			return fault.New(fault.InvalidRequest, "the seal's value %s is longer than %d characters", name, maxSealText)
		}
	}
	given := formats.PDFOptions{Values: s.Values, Seal: &formats.Seal{Corner: s.Corner, Anchor: s.Anchor}}
	return given.Validate()
}
