package batch

import "testing"

func TestGlobs(t *testing.T) {
	for _, c := range []struct {
		glob, name string
		want       bool
	}{
		{"*.pdf", "a.pdf", true},
		{"*.pdf", "2026/03/SCAN.PDF", true},
		{"*.pdf", "a.pdf.jws", false},
		{"*.{pdf,xml}", "a.xml", true},
		{"drafts", "2026/drafts/old/a.pdf", true},
		{"drafts", "drafts.pdf", false},
		{"drafts/", "2026/drafts/a.pdf", true},
		{"drafts/", "drafts", false},
		{"/drafts", "drafts/a.pdf", true},
		{"./drafts", "2026/drafts/a.pdf", false},
		{"2026/*.pdf", "2026/a.pdf", true},
		{"2026/*.pdf", "2026/03/a.pdf", false},
		{"2026/*.pdf", "old/2026/a.pdf", false},
		{"2026/**/*.pdf", "2026/03/a.pdf", true},
		{"März*", "Ma\u0308rz.pdf", true},
	} {
		if got := matchesAny([]string{c.glob}, c.name); got != c.want {
			t.Errorf("%q against %q: got %v", c.glob, c.name, got)
		}
	}
}
