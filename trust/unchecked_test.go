package trust_test

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

func TestNothingIsSkippedInSilence(t *testing.T) {
	a := newArchive()
	signer := a.root.Issue("Bob", signing.ES256, valid(-900, 9))
	v := trust.Verifier{Policy: trust.Pin(signer.Cert).WithTimestampAuthorities(a.root.Cert)}
	weak := func(imprint error) formats.Timestamp {
		s := stamp(a.current, day(-5), false)
		s.Algorithm = "RSA-SHA1"
		s.CheckImprint = func(context.Context) error { return imprint }
		return s
	}

	// A token that is refused for its algorithm still has its imprint compared.
	expect(t, v, document(stamped(by(signer), weak(fault.New(fault.InvalidTimestamp, "covers something else")))), trust.Request{}, fault.InvalidTimestamp)
	sig := stamped(by(signer), weak(nil))
	sig.Unchecked = []string{"a policy"}
	doc := document(sig)
	doc.Unchecked = []string{"a file"}
	report := expect(t, v, doc, trust.Request{}, "")
	got := slices.Concat(report.Unchecked, report.Signatures[0].Unchecked)
	if len(got) != 3 || got[0] != "a file" || got[1] != "a policy" || !strings.HasPrefix(got[2], "the signature of the timestamp of") {
		t.Errorf("the report lists %q", got)
	}

	// A timestamp over something else than the signature must be intact, and proves no time.
	sig = by(signer)
	sig.OtherTimestamps = []formats.Timestamp{stamp(a.current, day(-5), false)}
	if s := expect(t, v, document(sig), trust.Request{}, "").Signatures[0]; !s.ProvenTime.IsZero() || len(s.Timestamps) != 1 {
		t.Errorf("got %+v", s)
	}
	sig.OtherTimestamps[0].Signature = broken(sig.OtherTimestamps[0].Signature)
	expect(t, v, document(sig), trust.Request{}, fault.InvalidTimestamp)
}
