package seal

import (
	"slices"

	"github.com/go-text/typesetting/bidi"
	"github.com/go-text/typesetting/di"
	"github.com/go-text/typesetting/shaping"
	unicodebidi "golang.org/x/text/unicode/bidi"
)

// The shaping library orders runs by direction alone, which puts the house number of a Hebrew
// street on the wrong side in an English line. This file orders them by level (Unicode annex 9).

func class(r rune) unicodebidi.Class {
	properties, _ := unicodebidi.LookupRune(r)
	return properties.Class()
}

// direction is that of the first letter (rule P2).
func direction(text string) di.Direction {
	for _, r := range text {
		switch class(r) {
		case unicodebidi.L:
			return di.DirectionLTR
		case unicodebidi.R, unicodebidi.AL:
			return di.DirectionRTL
		}
	}
	return di.DirectionLTR
}

// levels returns each character's embedding level.
func levels(text []rune, base di.Direction) []int {
	flow := bidi.LeftToRight
	if base == di.DirectionRTL {
		flow = bidi.RightToLeft
	}
	all := make([]int, len(text))
	runs := new(bidi.Paragraph).Segment(text, flow)
	for i := range runs.NumRuns() {
		run := runs.Run(i)
		if flow == bidi.LeftToRight && run.Level == 2 { // only the number that it starts with is that deep
			run.End = run.Start + numberLength(text[run.Start:run.End])
		}
		for j := run.Start; j < run.End; j++ {
			all[j] = int(run.Level)
		}
	}
	return all
}

func numberLength(text []rune) (length int) {
	for i, r := range text {
		switch class(r) {
		case unicodebidi.EN, unicodebidi.AN, unicodebidi.ET, unicodebidi.NSM:
			length = i + 1
		case unicodebidi.ES, unicodebidi.CS:
		default:
			return length
		}
	}
	return length
}

func splitByLevel(inputs []shaping.Input, levels []int) (split []shaping.Input) {
	for _, input := range inputs {
		for i := input.RunStart + 1; i < input.RunEnd; i++ {
			if levels[i] != levels[i-1] {
				head := input
				head.RunEnd = i
				input.RunStart = i
				split = append(split, head)
			}
		}
		split = append(split, input)
	}
	return split
}

// reorder puts a line's runs in the order in which they are drawn (rule L2).
func reorder(runs shaping.Line, levels []int) {
	for level := slices.Max(levels); level > 0; level-- {
		for start, end := 0, 0; start < len(runs); start = end + 1 {
			for end = start; end < len(runs) && levels[runs[end].Runes.Offset] >= level; {
				end++
			}
			slices.Reverse(runs[start:end])
		}
	}
}
