package seal

import (
	"cmp"
	"maps"
	"strings"
	"time"
	"unicode"

	"golang.org/x/text/unicode/norm"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/datefmt"
)

const defaultMarkText = "Digitally signed by {name}\n{date}"

func (p *Painter) defaultText() string {
	when := "{date} {time}"
	if datefmt.ShowsTime(p.style.DateFormat) {
		when = "{date}"
	}
	return "Digitally signed by\n{name}\n" + when + "\n{reason}\n{location}"
}

// values returns the text of each placeholder.
func (p *Painter) values() (map[string]string, error) {
	zone, err := time.LoadLocation(p.style.Zone)
	if err != nil {
		return nil, err
	}
	at := p.at.In(zone)
	date, err := datefmt.Format(at, p.style.DateFormat)
	if err != nil {
		return nil, err
	}
	organization := strings.Join(p.cert.Subject.Organization, ", ")
	values := map[string]string{
		"name": cmp.Or(p.cert.Subject.CommonName, organization), "organization": organization, "issuer": p.cert.Issuer.CommonName,
		"date": date, "time": at.Format("15:04:05 MST"),
		"reason": p.opts.Reason, "location": p.opts.Location, "contact": p.opts.Contact,
	}
	maps.Copy(values, p.opts.Values)
	return values, nil
}

// fillIn replaces the placeholders of a template. Values come with a job, so they are inserted as
// they are, and never read as templates themselves.
func (p *Painter) fillIn(template string) (string, error) {
	values, err := p.values()
	if err != nil {
		return "", err
	}
	var text strings.Builder
	for rest := range strings.Lines(template) {
		var line, filled string
		placeholders := 0
		for ; strings.Contains(rest, "{"); placeholders++ {
			before, after, _ := strings.Cut(rest, "{")
			name, after, closed := strings.Cut(after, "}")
			value, known := values[name]
			if !closed || !known {
				return "", fault.New(fault.InvalidRequest, "the seal's text has the placeholder %q, which has no value", "{"+name+"}").
					WithHint("give it one in the job or under pdf.values, or use {name}, {organization}, {issuer}, {date}, {time}, {reason}, {location} or {contact}")
			}
			line += before + value
			filled += value
			rest = after
			if text.Len()+len(line) > maxText {
				return "", tooLong()
			}
		}
		if placeholders == 0 || filled != "" {
			text.WriteString(line + rest)
		}
	}
	return norm.NFC.String(strings.TrimSpace(strings.Map(printable, text.String()))), nil
}

// maxText is far more bytes than can be read in a seal.
const maxText = 16 << 10

func tooLong() error {
	return fault.New(fault.InvalidRequest, "the seal's text does not fit its box, even at %d points", minSize).
		WithHint("shorten the text, or make the seal larger")
}

func printable(r rune) rune {
	switch {
	case r == '\t':
		return ' '
	case r != '\n' && unicode.IsControl(r):
		return -1
	}
	return r
}
