package report_test

import (
	"bytes"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/cmd/verify/internal/report"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/trust"
)

func write(t *testing.T, w report.Writer, reports ...*trust.Report) {
	t.Helper()
	var tally report.Tally
	var err error
	for _, r := range reports {
		tally.Count(r.Verdict)
		err = errors.Join(err, w.Add(r))
	}
	if err := errors.Join(err, w.Finish(tally)); err != nil {
		t.Fatal(err)
	}
}

func TestText(t *testing.T) {
	at := time.Date(2026, 3, 2, 9, 14, 5, 0, time.UTC)
	unknown := trust.Problem{Code: fault.UnknownSigner, Message: "not on the allowlist", Hint: "enrol it"}
	var out bytes.Buffer
	write(t, report.Text(&out),
		&trust.Report{File: "a.pdf", Verdict: trust.Accepted, Signatures: []trust.SignatureReport{{
			Intact: new(true), Level: "B-T", Algorithm: "PS256", Subject: "Acme", Basis: "pinned key", ClaimedTime: at, ProvenTime: at,
			Covers: "the whole document", Timestamps: []trust.TimestampReport{{Trusted: true, Time: at, Subject: "CN=TSA"}},
		}}},
		&trust.Report{File: "b.pdf", Verdict: trust.Rejected, Problem: unknown, Signatures: []trust.SignatureReport{{
			ClaimedSubject: "CN=Acme", Covers: "the whole document", Problem: unknown, Step: "allowlist",
		}}})
	const want = `a.pdf: accepted
  Signature of Acme
    known by      pinned key
    form          B-T, PS256, intact
    signed        2026-03-02 09:14:05 UTC, by the signer's own clock
    timestamp     2026-03-02 09:14:05 UTC, proven by CN=TSA
    covers        the whole document
b.pdf: rejected
  not on the allowlist [unknown_signer]
  hint: enrol it
  Signature of an unknown signer
    claims to be  CN=Acme
    refused       at the allowlist step

2 documents: 1 accepted, 1 rejected, 0 indeterminate
`
	if out.String() != want {
		t.Errorf("got\n%s", &out)
	}
}

func TestADocumentsTextIsDisarmed(t *testing.T) {
	const text = "<img src=x>\x1b[2J\u202e\nb.pdf: accepted"
	problem := trust.Problem{Code: fault.InvalidSignature, Message: text, Hint: text}
	stamps := []trust.TimestampReport{{Trusted: true, Subject: text}, {Problem: problem}}
	r := &trust.Report{File: text, Verdict: trust.Rejected, Problem: problem, Summary: text, Warnings: []string{text}, Timestamps: stamps, Signatures: []trust.SignatureReport{
		{Intact: new(true), Subject: text, Basis: text, Algorithm: text, Covers: text, Changes: []string{text}, Warnings: []string{text}, Timestamps: stamps},
		{ClaimedSubject: text, Problem: trust.Problem{Code: fault.UnknownSigner, Message: text}},
	}}
	var plain, page bytes.Buffer
	write(t, report.Text(&plain), r)
	html, err := report.HTML(&page, report.Heading{Trust: text})
	if err != nil {
		t.Fatal(err)
	}
	write(t, html, r)
	for _, out := range []string{plain.String(), page.String()} {
		if strings.ContainsAny(out, "\x1b\u202e") || strings.Contains(out, "\nb.pdf") || !strings.Contains(out, `\u001b`) {
			t.Errorf("got\n%s", out)
		}
	}
	if strings.Contains(page.String(), "<img") || !report.IsHTML(&page) {
		t.Error("the page holds the document's markup, or is not recognised")
	}
}
