// Package report writes verdicts for people and for programs, one document at a time, so that
// memory does not grow with the batch.
//
// Start with [Text], [JSON] or [HTML]. Names and messages quote documents, which anyone may
// have written, so each writer disarms them for its medium.
package report

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"
	"unicode"

	"github.com/signmill/signmill/trust"
)

// Writer receives a batch: any number of calls of Add, then one of Finish.
type Writer interface {
	Add(*trust.Report) error
	Finish(Tally) error
}

// Tally counts verdicts.
type Tally struct{ Accepted, Rejected, Indeterminate int }

// Count adds a verdict.
func (t *Tally) Count(verdict trust.Verdict) {
	switch verdict {
	case trust.Accepted:
		t.Accepted++
	case trust.Indeterminate:
		t.Indeterminate++
	default:
		t.Rejected++
	}
}

// Total is the number of documents.
func (t Tally) Total() int { return t.Accepted + t.Rejected + t.Indeterminate }

// JSON writes a line for each document.
func JSON(w io.Writer) Writer { return jsonWriter{json.NewEncoder(w)} }

type jsonWriter struct{ *json.Encoder }

func (w jsonWriter) Add(r *trust.Report) error { return w.Encode(r) }

func (jsonWriter) Finish(Tally) error { return nil }

// Plain spells out the characters by which a text could start a new line, steer a terminal or
// reverse its neighbours.
func Plain(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			fmt.Fprintf(&b, `\u%04x`, r)
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// entry is a signature or a document timestamp, in the words that text and HTML share.
type entry struct {
	Title string
	Facts []fact
}

type fact struct{ Label, Text string }

// Alarming reports whether the fact deserves emphasis.
func (f fact) Alarming() bool { return f.Label == "refused" || f.Label == "warning" }

func (e *entry) add(label string, texts ...string) {
	for _, text := range texts {
		if text != "" {
			e.Facts = append(e.Facts, fact{label, Plain(text)})
		}
	}
}

func entries(r *trust.Report) []entry {
	var all []entry
	for _, s := range r.Signatures {
		all = append(all, signature(s, r.Problem))
	}
	for _, t := range r.Timestamps {
		e := entry{Title: "Document timestamp"}
		e.add("time", timestamp(t))
		all = append(all, e)
	}
	return all
}

func signature(s trust.SignatureReport, overall trust.Problem) entry {
	kind := "Signature"
	if s.Countersigns {
		kind = "Countersignature"
	}
	e := entry{Title: kind + " of an unknown signer"}
	if s.Subject != "" {
		e.Title = fmt.Sprintf("%s of %s", kind, Plain(s.Subject))
		e.add("known by", s.Basis)
	} else {
		e.add("claims to be", s.ClaimedSubject)
	}
	form := nonEmpty(string(s.Level), string(s.Algorithm))
	if s.Intact != nil {
		form = append(form, map[bool]string{true: "intact", false: "broken"}[*s.Intact])
	}
	e.add("form", strings.Join(form, ", "))
	e.add("qualification", s.Qualification)
	if !s.ClaimedTime.IsZero() {
		e.add("signed", clock(s.ClaimedTime)+", by the signer's own clock")
	}
	hint := ""
	for _, t := range s.Timestamps {
		e.add("timestamp", timestamp(t))
		hint = cmp.Or(hint, t.Hint)
	}
	if s.ProvenTime.IsZero() && hint != overall.Hint {
		e.add("to prove it", hint)
	}
	if s.Intact != nil && *s.Intact {
		e.add("covers", s.Covers)
	}
	e.add("since then", s.Changes...)
	e.add("not checked", s.Unchecked...)
	e.add("warning", s.Warnings...)
	switch {
	case s.Code == "":
	case s.Problem == overall: // the document's verdict has spelled it out
		e.add("refused", fmt.Sprintf("at the %s step", s.Step))
	default:
		e.add("refused", fmt.Sprintf("at the %s step: %s [%s]", s.Step, s.Message, s.Code))
	}
	return e
}

func timestamp(t trust.TimestampReport) string {
	if t.Qualification != "" {
		t.Subject += " (" + t.Qualification + ")"
	}
	switch {
	case t.Trusted:
		return fmt.Sprintf("%s, proven by %s", clock(t.Time), t.Subject)
	case t.Time.IsZero():
		return "unreadable: " + t.Message
	case t.Code == "":
		return fmt.Sprintf("%s, on the word of %s", clock(t.Time), t.Subject)
	}
	return fmt.Sprintf("%s, not proven: %s", clock(t.Time), t.Message)
}

func clock(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") }

func nonEmpty(texts ...string) (kept []string) {
	for _, text := range texts {
		if text != "" {
			kept = append(kept, text)
		}
	}
	return kept
}
