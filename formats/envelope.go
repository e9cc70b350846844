package formats

import (
	"context"
	"crypto"
	"crypto/x509"
	"time"

	"github.com/signmill/signmill/signing"
)

// Envelope is what a signed file claims. All of it comes from the sender, and none of it has
// been checked: parsing does no cryptography.
type Envelope struct {
	Format     string // such as "pades"
	Signatures []Signature
	Timestamps []Timestamp    // over the document as a whole, oldest first
	Validation ValidationData // all that the file embeds, for any signature or timestamp
	Artifact   Artifact       // zero unless the format has a signed manifest
	Unchecked  []string       // parts of the file, in words, that no Check or Coverage looks at
}

// Artifact is what a manifest says of itself. Every signature must cover all of it.
type Artifact struct {
	Tenant      string
	Environment string

	// Series names a line of releases. Once a Version of it is accepted, lower ones are not.
	Series  string
	Version int64
}

// Signature is one signature's claims, and the means to test them.
type Signature struct {
	Name         string              // the field name or id, if the format has one
	Certificate  *x509.Certificate   // the signer's; nil if the signature names a bare key
	KeyID        string              // the name of a bare key, such as a JWS kid
	Issuer       string              // who claims to own a bare key, such as a receipt's iss
	Key          crypto.PublicKey    // a bare key that came with the signature, as in a bundle
	Certificates []*x509.Certificate // all that came with the signature, in any order
	Algorithm    signing.Algorithm   // outside signing's table if it is never allowed, such as "RSA-SHA1"
	ClaimedTime  time.Time           // zero if none is claimed
	Expires      time.Time           // when the signer wants it to lapse; zero if never
	Level        Level               // by the parts that are present
	Timestamps   []Timestamp         // all that prove this signature existed, oldest first
	Covers       string              // what is signed, in words
	Countersigns bool                // it signs another signature, and says nothing of the document
	Enclosed     bool                // it lies within what another signature covers, so extending leaves it as it is

	// OtherTimestamps do not cover the signature value, or add nothing to Timestamps: those over
	// the content or over references to validation data. They must be intact, and prove no time.
	OtherTimestamps []Timestamp

	// Unchecked lists the parts of the signature, in words, that nothing here looks at.
	Unchecked []string

	// Err is set if the signature cannot be read. Other fields may then be missing.
	Err error

	// Check does the cryptographic check with the given key: the signature value, and each digest
	// that it covers.
	Check func(ctx context.Context, key crypto.PublicKey) error

	// Coverage reports whether an intact signature vouches for the document as it now stands.
	// It fails with fault.UnsignedContent or fault.ModifiedAfterSigning, and otherwise lists
	// the permitted changes made since. It is nil if the signature always covers everything.
	Coverage func(ctx context.Context) (changes []string, err error)
}

// Timestamp is an RFC 3161 token: an authority's signature, whose ClaimedTime is the time it
// attests and whose Check also compares the imprint with what the token should cover.
type Timestamp struct {
	Signature

	// Archival is set if the token also covers the validation data and the timestamps before
	// it, and so keeps them provable after their own certificates expire. It must cover every one
	// that precedes it in its list, so a list is ordered by structure, never by claimed time.
	Archival bool

	// CheckImprint is the part of Check that needs no key: it compares the imprint with what the
	// token should cover. So damage shows even in a token whose signature cannot be checked.
	// It is nil if the token cannot be read.
	CheckImprint func(ctx context.Context) error
}
