package pdf

import (
	"strings"
	"testing"
)

func TestHexStrings(t *testing.T) {
	for text, want := range map[string]string{
		">":                                    "",
		"4a4B>41":                              "JK",
		"4 a\n4B 4>":                           "JK@",
		"414>":                                 "A@",
		" " + strings.Repeat("41", 5000) + ">": strings.Repeat("A", 5000),
	} {
		l := lexer{buf: []byte(text)}
		if got := string(l.hexString()); got != want || l.err != nil || l.pos != strings.Index(text, ">")+1 {
			t.Errorf("%.20q gives %.20q up to offset %d: %v", text, got, l.pos, l.err)
		}
	}
	for _, text := range []string{"41", "41x1>", "414x>", strings.Repeat("41", maxToken+1) + ">"} {
		l := lexer{buf: []byte(text)}
		l.hexString()
		if l.err == nil {
			t.Errorf("%.20q is accepted", text)
		}
	}
}
