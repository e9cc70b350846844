package audit

import "time"

// Kind says what an entry records.
type Kind string

// The kinds of entry. A reader should expect others from later releases.
const (
	Sign    Kind = "sign"
	Verify  Kind = "verify"
	Extend  Kind = "extend"
	Chain   Kind = "chain"
	Archive Kind = "archive"

	KeyFirstUse Kind = "key_first_use"
	KeyRetired  Kind = "key_retired"
	KeyRevoked  Kind = "key_revoked"
)

// Entry is one line of the log. It holds no document content and no secret. Digests are in hex.
type Entry struct {
	Index int64  `json:"index"` // from zero; the sequencer sets it
	Prev  string `json:"prev"`  // the RFC 6962 leaf hash of the line before; the sequencer sets it

	// Time is when it happened. The sequencer puts its own time for one that is missing or
	// still to come, so that one wrong clock cannot upset the search by time.
	Time time.Time `json:"time"`

	Kind      Kind   `json:"kind"`
	Job       string `json:"job"`
	Round     int    `json:"round,omitempty"` // unused; kept so that programs that name it still compile
	Outcome   string `json:"outcome,omitempty"`
	Batch     string `json:"batch,omitempty"`
	Tenant    string `json:"tenant,omitempty"`
	Requester string `json:"requester,omitempty"`
	Reference string `json:"reference,omitempty"` // the requester's own name for the work

	Source        string `json:"source,omitempty"`
	SourceVersion string `json:"source_version,omitempty"`
	Output        string `json:"output,omitempty"`
	InputSHA256   string `json:"input_sha256"`
	OutputSHA256  string `json:"output_sha256"`

	Profile   string `json:"profile,omitempty"`
	Format    string `json:"format,omitempty"`
	Level     string `json:"level,omitempty"`
	Algorithm string `json:"algorithm,omitempty"`
	KeyID     string `json:"key_id,omitempty"`

	ErrorCode   string            `json:"error_code,omitempty"`
	Verdict     string            `json:"verdict,omitempty"`
	TrustDigest string            `json:"trust_digest,omitempty"` // of the trust file that gave the verdict
	Details     map[string]string `json:"details,omitempty"`      // a few short values
}
