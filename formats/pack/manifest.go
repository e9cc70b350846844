// Package pack signs a set of files, or one JSON document, through a manifest in the canonical
// JSON of RFC 8785.
//
// Start with [SignFiles] and [ParseFiles] for a folder or a prefix in a store, and with [Sign]
// and [Parse] for one JSON document. The manifest is a file of its own, and what it describes
// is left untouched.
//
// A signature covers its own entry in signatures[], and that entry holds the hash of the rest
// of the manifest. So an entry's dates and certificates are protected too, and entries do not
// depend on each other.
package pack

import (
	"crypto/sha256"
	"encoding/hex"
	"time"

	"github.com/go-jose/go-jose/v4/json"
	"github.com/gowebpki/jcs"

	"github.com/signmill/signmill/signing"
)

const (
	formatName    = "signmill-pack/"
	formatVersion = formatName + "1"
	signingTarget = "rfc8785(signatures[i] without signature); payload_hash of rfc8785(manifest without signatures)"

	maxJSON       = 32 << 20 // of a manifest or a document, which RFC 8785 needs in memory
	maxSignatures = 16
	maxInteger    = 1<<53 - 1 // what a JSON number holds exactly
)

type manifest struct {
	Format        string `json:"format"`
	SigningTarget string `json:"signing_target"`
	Series        string `json:"series,omitempty"`
	Version       int64  `json:"version,omitempty"`
	Tenant        string `json:"tenant,omitempty"`
	Environment   string `json:"environment,omitempty"`

	// One of these two is set.
	Files    []file  `json:"files,omitempty"`
	Document *digest `json:"document_hash,omitempty"` // of the document's canonical form

	Signatures []*json.RawMessage `json:"signatures,omitempty"`
}

type file struct {
	Path   string `json:"path"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

// entry is one of a manifest's signatures.
type entry struct {
	ID          string            `json:"sig_id"`
	Algorithm   signing.Algorithm `json:"alg"`
	KeyID       string            `json:"key_id"`
	Signer      string            `json:"signer"`
	CreatedAt   time.Time         `json:"created_at"`
	ExpiresAt   *time.Time        `json:"expires_at,omitempty"`
	PayloadHash digest            `json:"payload_hash"`
	Chain       [][]byte          `json:"chain,omitempty"`
	Signature   []byte            `json:"signature,omitempty"`
}

type digest struct {
	Algorithm string `json:"alg"`
	Value     string `json:"value"`
}

func digestOf(data []byte) digest {
	sum := sha256.Sum256(data)
	return digest{"sha256", hex.EncodeToString(sum[:])}
}

func canonical(value any) ([]byte, error) {
	text, err := json.Marshal(value)
	if err != nil {
		return nil, err
	}
	return jcs.Transform(text)
}

// without returns an object's canonical form less one member. It works on the text, so that
// members which this release does not know are covered too.
func without(object []byte, name string) ([]byte, error) {
	var members map[string]*json.RawMessage
	if err := json.Unmarshal(object, &members); err != nil {
		return nil, err
	}
	delete(members, name)
	return canonical(members)
}
