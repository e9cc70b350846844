package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// A figure is one line of a table. Ours and Theirs have a value for each round. With Theirs, the
// bounds are on the ratio of the two, and otherwise on Ours. A figure with neither is a cost.
type figure struct {
	Work    string    `json:"work"`
	Unit    string    `json:"unit"`
	Ours    []float64 `json:"ours"`
	Beside  string    `json:"beside,omitempty"`
	Theirs  []float64 `json:"theirs,omitempty"`
	AtLeast float64   `json:"at_least,omitempty"`
	AtMost  float64   `json:"at_most,omitempty"`
}

func (f figure) isCost() bool { return f.Theirs == nil && f.AtLeast == 0 && f.AtMost == 0 }

// bounded returns the values that the bounds are on, in order.
func (f figure) bounded() []float64 {
	values := slices.Clone(f.Ours)
	for i, theirs := range f.Theirs {
		values[i] /= theirs
	}
	slices.Sort(values)
	return values
}

func (f figure) short() bool {
	value := median(f.bounded())
	return value < f.AtLeast || f.AtMost > 0 && value > f.AtMost
}

// line returns the figure as a row of a Markdown table.
func (f figure) line() string {
	ours, beside, ratio, unit := spread(f.Ours, f.Unit), "", "", f.Unit
	if f.isCost() {
		return fmt.Sprintf("| %s | %s |", f.Work, ours)
	}
	if f.Theirs != nil {
		ours, unit = number(median(f.Ours))+f.Unit, "×"
		beside, ratio = fmt.Sprintf("%s: %s%s", f.Beside, number(median(f.Theirs)), f.Unit), spread(f.bounded(), unit)
	}
	var target string
	if f.AtLeast > 0 {
		target = "≥ " + number(f.AtLeast) + unit
	} else if f.AtMost > 0 {
		target = "≤ " + number(f.AtMost) + unit
	}
	if f.short() {
		target += ", **missed**"
	}
	return "| " + strings.Join([]string{f.Work, ours, beside, ratio, target}, " | ") + " |"
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func spread(values []float64, unit string) string {
	text := number(median(values)) + unit
	if least, most := number(slices.Min(values)), number(slices.Max(values)); least != most {
		text += fmt.Sprintf(" (%s–%s)", least, most)
	}
	return text
}

// number gives about three significant digits, with commas between the thousands.
func number(value float64) string {
	if value < 100 {
		scale := 100.0
		if value >= 10 {
			scale = 10
		}
		return strconv.FormatFloat(math.Round(value*scale)/scale, 'f', -1, 64)
	}
	text := strconv.FormatFloat(value, 'f', 0, 64)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}
