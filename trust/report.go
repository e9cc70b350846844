package trust

import (
	"crypto/x509"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/signing"
)

// Verdict is the outcome for a whole document. Only Accepted means that it can be relied on.
type Verdict string

// The verdicts.
const (
	Accepted      Verdict = "accepted"
	Rejected      Verdict = "rejected"
	Indeterminate Verdict = "indeterminate" // nothing is wrong, but no allowed signer vouches for it
)

// Report is a verdict with its reasons. Its JSON is what verify doc prints.
type Report struct {
	File    string  `json:"file"` // left for the caller to set
	Verdict Verdict `json:"verdict"`
	Problem
	Summary    string            `json:"summary,omitempty"` // the verdict in a [Model]'s own words
	Format     string            `json:"format,omitempty"`
	Signatures []SignatureReport `json:"signatures"`
	Timestamps []TimestampReport `json:"timestamps,omitempty"` // over the whole document
	Warnings   []string          `json:"warnings,omitempty"`
	Unchecked  []string          `json:"unchecked,omitempty"`     // parts of the file that the verdict says nothing about
	Policy     string            `json:"policy_sha256,omitempty"` // see [Policy.Digest]
}

// Problem says why something was not accepted. It is zero if nothing is wrong.
type Problem struct {
	Code    fault.Code `json:"code,omitempty"`
	Message string     `json:"message,omitempty"`
	Hint    string     `json:"hint,omitempty"`
}

// SignatureReport tells how far one signature came.
type SignatureReport struct {
	Name    string        `json:"name,omitempty"`
	Intact  *bool         `json:"intact,omitempty"`  // nil if the pipeline stopped before the cryptographic check
	Level   formats.Level `json:"level,omitempty"`   // by the parts that are present
	Subject string        `json:"subject,omitempty"` // from the allowlist; empty for an unknown signer

	// Qualification is what the EU trusted lists make of a valid signature, such as "QESeal".
	Qualification string `json:"qualification,omitempty"`
	Problem
	Step  string `json:"step,omitempty"` // where it failed: parse, allowlist, validity, authorization, mathematics or coverage
	Basis string `json:"basis,omitempty"`

	ClaimedSubject string            `json:"claimed_subject,omitempty"` // the sender's word
	KeyID          string            `json:"key_id,omitempty"`
	Algorithm      signing.Algorithm `json:"algorithm,omitempty"`

	ClaimedTime time.Time `json:"claimed_time,omitzero"`
	ProvenTime  time.Time `json:"proven_time,omitzero"` // the earliest that a trusted timestamp proves
	JudgedAt    time.Time `json:"judged_at,omitzero"`   // when the certificates had to be valid

	Covers       string            `json:"covers,omitempty"`
	Countersigns bool              `json:"countersigns,omitempty"`
	Changes      []string          `json:"changes,omitempty"` // permitted, and made since
	Timestamps   []TimestampReport `json:"timestamps,omitempty"`
	Warnings     []string          `json:"warnings,omitempty"`
	Unchecked    []string          `json:"unchecked,omitempty"` // parts of the signature that the verdict says nothing about
}

// TimestampReport tells what one timestamp proves.
type TimestampReport struct {
	Name     string    `json:"name,omitempty"`
	Intact   *bool     `json:"intact,omitempty"`
	Trusted  bool      `json:"trusted"` // its time is proven
	Time     time.Time `json:"time,omitzero"`
	Subject  string    `json:"subject,omitempty"` // of the authority's certificate; its own word unless Trusted
	Covers   string    `json:"covers,omitempty"`
	Archival bool      `json:"archival,omitempty"`

	// Qualification is what the EU trusted lists make of an intact timestamp: "QTSA", "TSA" or "N/A".
	Qualification string `json:"qualification,omitempty"`
	Problem
}

// Err returns nil if the document is accepted, and otherwise the reason.
func (r *Report) Err() error {
	if r.Verdict == Accepted {
		return nil
	}
	return &fault.Error{Code: r.Code, Message: r.Message, Hint: r.Hint}
}

// nameless reports whether the document was rejected for want of a certificate.
func (r *Report) nameless() bool {
	return r.Code == fault.UnknownSigner && len(r.Timestamps) == 0 &&
		!slices.ContainsFunc(r.Signatures, func(s SignatureReport) bool { return s.ClaimedSubject != "" })
}

func (r *Report) warn(text string) {
	if !slices.Contains(r.Warnings, text) {
		r.Warnings = append(r.Warnings, text)
	}
}

func (r *Report) doubt(reason error) { r.Verdict, r.Problem = Indeterminate, problem(reason) }

func problem(err error) Problem {
	if err == nil {
		return Problem{}
	}
	f := fault.From(err)
	return Problem{f.Code, f.Message, f.Hint}
}

// describe starts a signature's report with its claims.
func describe(sig *formats.Signature) SignatureReport {
	r := SignatureReport{
		Name: sig.Name, Level: sig.Level, ClaimedSubject: sig.Issuer, KeyID: sig.KeyID, Algorithm: sig.Algorithm,
		ClaimedTime: sig.ClaimedTime.UTC(), Covers: sig.Covers, Countersigns: sig.Countersigns, Unchecked: slices.Clone(sig.Unchecked),
	}
	if cert := sig.Certificate; cert != nil {
		r.ClaimedSubject, r.KeyID = subject(cert), signing.KeyID(cert)
	}
	return r
}

// subject writes a certificate's name as a trust file does.
func subject(cert *x509.Certificate) string { return dn.Format(cert.RawSubject) }

// called is the shorter name by which a message refers to a certificate.
func called(cert *x509.Certificate) string {
	if name := cert.Subject.CommonName; name != "" {
		return name
	}
	return subject(cert)
}
