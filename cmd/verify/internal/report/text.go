package report

import (
	"bytes"
	"cmp"
	"fmt"
	"io"

	"github.com/signmill/signmill/trust"
)

// Text writes a few lines for each document, and totals if there are several.
func Text(w io.Writer) Writer { return textWriter{w} }

type textWriter struct{ io.Writer }

func (w textWriter) Add(r *trust.Report) error {
	var b bytes.Buffer
	fmt.Fprintf(&b, "%s: %s\n", Plain(r.File), r.Verdict)
	if r.Code != "" {
		fmt.Fprintf(&b, "  %s [%s]\n", Plain(cmp.Or(r.Summary, r.Message)), r.Code)
	} else if r.Summary != "" {
		fmt.Fprintf(&b, "  %s\n", Plain(r.Summary))
	}
	if r.Hint != "" {
		fmt.Fprintf(&b, "  hint: %s\n", Plain(r.Hint))
	}
	for _, warning := range r.Warnings {
		fmt.Fprintf(&b, "  note: %s\n", Plain(warning))
	}
	for _, part := range r.Unchecked {
		fmt.Fprintf(&b, "  not checked: %s\n", Plain(part))
	}
	for _, e := range entries(r) {
		fmt.Fprintf(&b, "  %s\n", e.Title)
		for _, f := range e.Facts {
			fmt.Fprintf(&b, "    %-13s %s\n", f.Label, f.Text)
		}
	}
	_, err := w.Write(b.Bytes())
	return err
}

func (w textWriter) Finish(t Tally) error {
	if t.Total() < 2 {
		return nil
	}
	_, err := fmt.Fprintf(w, "\n%d documents: %d accepted, %d rejected, %d indeterminate\n", t.Total(), t.Accepted, t.Rejected, t.Indeterminate)
	return err
}
