package report

import (
	"bytes"
	_ "embed"
	"html/template"
	"io"
	"time"

	"github.com/signmill/signmill/trust"
)

//go:embed page.html
var page string

// Heading says what a batch was validated against.
type Heading struct {
	Trust   string // in words, such as a file's name
	Digest  string // of the policy, if it has one
	At      time.Time
	Claimed bool // certificates were validated at their signatures' claimed times
}

// HTML starts a page that needs no script and fetches nothing. The totals are written last,
// and the style sheet moves them, and then the refusals, to the top.
func HTML(w io.Writer, heading Heading) (Writer, error) {
	parts := template.Must(template.New("").Funcs(template.FuncMap{"entries": entries, "plain": Plain, "clock": clock}).Parse(page))
	return htmlWriter{w, parts}, parts.ExecuteTemplate(w, "start", heading)
}

type htmlWriter struct {
	w     io.Writer
	parts *template.Template
}

func (h htmlWriter) Add(r *trust.Report) error { return h.parts.ExecuteTemplate(h.w, "document", r) }

func (h htmlWriter) Finish(t Tally) error { return h.parts.ExecuteTemplate(h.w, "end", t) }

// IsHTML reports whether a file starts as the pages of [HTML] do.
func IsHTML(r io.Reader) bool {
	head, _ := io.ReadAll(io.LimitReader(r, 512)) // a file that cannot be read is not one
	return bytes.Contains(head, []byte("<title>Verification report</title>"))
}
