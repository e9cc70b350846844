package main

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

// The chart's measures, in pixels.
const (
	chartWidth, lineHeight = 900, 36
	axisLeft, axisWidth    = 390, 450
	chartTop               = 64
)

// chart draws each ratio of rates as a bar from 1×, on a logarithmic axis.
func chart(figures []figure) string {
	figures = slices.DeleteFunc(slices.Clone(figures), func(f figure) bool { return f.Theirs == nil || f.AtMost > 0 })
	const least, most = 0.5, 128.0
	x := func(ratio float64) float64 {
		return axisLeft + axisWidth*math.Log(min(max(ratio, least), most)/least)/math.Log(most/least)
	}
	var svg strings.Builder
	draw := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	bottom := chartTop + lineHeight*len(figures)
	draw(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="12" fill="#222">`, chartWidth, bottom+30)
	draw(`<rect width="100%%" height="100%%" fill="#fff"/>`)
	draw(`<text x="12" y="24" font-size="16" font-weight="bold">Signmill's rate, as a multiple of a peer's, a bare loop's or its own</text>`)
	draw(`<text x="12" y="44" fill="#666">Bar: median, orange if short of its target. Line: least to greatest round. Triangle: target.</text>`)
	for ratio := least; ratio <= most; ratio *= 2 {
		colour := "#e4e4e4"
		if ratio == 1 {
			colour = "#666"
		}
		draw(`<path d="M%.1f %dV%d" stroke="%s"/><text x="%.1[1]f" y="%[5]d" text-anchor="middle">%g×</text>`, x(ratio), chartTop, bottom, colour, bottom+18, ratio)
	}
	for i, f := range figures {
		y, ratios, colour := chartTop+lineHeight*i+lineHeight/2, f.bounded(), "#3b7ab8"
		if f.short() {
			colour = "#e08a2e"
		}
		middle, first, last := x(median(ratios)), x(ratios[0]), x(ratios[len(ratios)-1])
		draw(`<text x="12" y="%d">%s</text><text x="12" y="%d" fill="#666">beside %s</text>`, y-2, html.EscapeString(f.Work), y+12, html.EscapeString(f.Beside))
		draw(`<path d="M%.1f %dH%.1f" stroke="%s" stroke-width="14"/><path d="M%.1f %[2]dH%.1[6]f" stroke="#222"/>`, x(1), y, middle, colour, first, last)
		draw(`<text x="%.1f" y="%d" font-weight="bold">%s×</text>`, max(last, x(1))+8, y+4, number(median(ratios)))
		if f.AtLeast > 0 {
			draw(`<path d="M%.1f %dl4 7h-8z"/>`, x(f.AtLeast), y+7)
		}
	}
	return svg.String() + "</svg>\n"
}
