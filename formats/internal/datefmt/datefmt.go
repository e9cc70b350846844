// Package datefmt writes a time by a pattern such as "DD.MM.YYYY".
//
// Start with [Format]. People who write a config know such patterns from spreadsheets and
// strftime, and time.Format takes neither. Its own layouts are accepted too.
package datefmt

import (
	"errors"
	"fmt"
	"strings"
	"time"
	_ "time/tzdata" // for machines and containers that have no time zone database
)

// letters maps each run of letters in a pattern to its layout in package time.
var letters = map[string]string{
	"YYYY": "2006", "yyyy": "2006", "YY": "06", "yy": "06",
	"MMMM": "January", "MMM": "Jan", "MM": "01", "M": "1",
	"DD": "02", "dd": "02", "D": "2", "d": "2",
	"HH": "15", "hh": "03", "h": "3", "mm": "04", "ss": "05", "A": "PM", "a": "PM",
	"z": "MST", "Z": "-07:00",
}

// directives does the same for those of strftime.
var directives = map[byte]string{
	'Y': "2006", 'y': "06", 'B': "January", 'b': "Jan", 'm': "01", 'd': "02", 'e': "2", 'A': "Monday", 'a': "Mon",
	'H': "15", 'I': "03", 'M': "04", 'S': "05", 'p': "PM", 'Z': "MST", 'z': "-0700",
	'F': time.DateOnly, 'T': time.TimeOnly, 'R': "15:04", '%': "%",
}

// Format writes a time by a pattern. The empty pattern is YYYY-MM-DD.
func Format(t time.Time, pattern string) (string, error) {
	switch {
	case pattern == "":
		return t.Format(time.DateOnly), nil
	case strings.Contains(pattern, "%"):
		return byDirectives(t, pattern)
	case strings.Contains(pattern, "06"): // the year of Go's reference time
		return t.Format(pattern), nil
	}
	return byLetters(t, pattern)
}

// ShowsTime reports whether a pattern holds the time of day.
func ShowsTime(pattern string) bool {
	midnight, _ := Format(time.Time{}, pattern)
	later, _ := Format(time.Time{}.Add(time.Hour), pattern)
	return midnight != later
}

func byDirectives(t time.Time, pattern string) (string, error) {
	var text strings.Builder
	for {
		literal, rest, found := strings.Cut(pattern, "%")
		text.WriteString(literal)
		if !found {
			return text.String(), nil
		}
		if rest == "" || directives[rest[0]] == "" {
			return "", fmt.Errorf("%%%.1s is not known", rest)
		}
		text.WriteString(t.Format(directives[rest[0]]))
		pattern = rest[1:]
	}
}

func byLetters(t time.Time, pattern string) (string, error) {
	var text strings.Builder
	seen := map[string]bool{}
	for pattern != "" {
		first := pattern[0]
		switch {
		case first == '\'':
			var literal string
			literal, pattern, _ = strings.Cut(pattern[1:], "'")
			text.WriteString(literal)
		case first >= 'a' && first <= 'z' || first >= 'A' && first <= 'Z':
			rest := strings.TrimLeft(pattern, string(first))
			run := pattern[:len(pattern)-len(rest)]
			if letters[run] == "" {
				return "", fmt.Errorf("%q is not known", run)
			}
			seen[run] = true
			text.WriteString(t.Format(letters[run]))
			pattern = rest
		default:
			text.WriteByte(first)
			pattern = pattern[1:]
		}
	}
	switch {
	case len(seen) == 0:
		return "", errors.New("it has no part of a date")
	case seen["mm"] && !seen["HH"] && !seen["hh"] && !seen["h"]:
		return "", errors.New("mm is the minute, and the month is MM")
	}
	return text.String(), nil
}
