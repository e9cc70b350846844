// Package revlist writes and reads revocations.json, the signed list of revoked keys that
// lets a verifier work offline (key management specification, "Revocation").
//
// Start with [Sign] or [Parse]. The file is a JSON object. Its "id" is the SHA-256 of the
// RFC 8785 form of all members but "id" and "signature", and the signature is over those same
// bytes, so the file may be reformatted but not edited.
package revlist

import (
	"bytes"
	"cmp"
	"context"
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/gowebpki/jcs"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/textfile"
	"github.com/signmill/signmill/signing"
)

const (
	format  = "signmill-revocations"
	version = 1
)

// List is what an authority states.
type List struct {
	Tenant      string `json:"tenant,omitempty"`      // empty if it is for every tenant
	Environment string `json:"environment,omitempty"` // empty if it is for every environment

	// IssuedAt orders an authority's lists, to the millisecond: a verifier that has seen one
	// refuses those before it.
	IssuedAt   time.Time `json:"issued_at"`
	NextUpdate time.Time `json:"next_update"` // the list is stale after this
	Revoked    []Entry   `json:"revoked"`
}

// Entry revokes a key, whatever certificates it has.
type Entry struct {
	KeyID       string    `json:"key_id"` // as signing.KeyID gives it
	Reason      string    `json:"reason"` // such as "keyCompromise"
	EffectiveAt time.Time `json:"effective_at"`
}

// Signed is a list whose signature holds. Whether to trust its signer is the caller's question.
type Signed struct {
	List
	ID    string              // the content address, "sha256:" and hex
	Chain []*x509.Certificate // the signer's, then its issuers
}

type content struct {
	Format  string `json:"format"`
	Version int    `json:"version"`
	List
}

type signature struct {
	Algorithm signing.Algorithm `json:"alg"`
	KeyID     string            `json:"key_id"`
	Value     []byte            `json:"value"` // DER for ECDSA
	Chain     [][]byte          `json:"chain"`
}

type file struct {
	content
	ID        string    `json:"id"`
	Signature signature `json:"signature"`
}

// Sign returns the file for a list. The chain starts with key's own certificate, which must be
// a root's or an intermediate's.
func Sign(ctx context.Context, list List, key crypto.Signer, chain []*x509.Certificate) ([]byte, error) {
	signer, err := signing.NewSigner(signing.FromSigner(key), certs.AlgorithmFor(key.Public()), chain)
	if err != nil {
		return nil, err
	}
	list.IssuedAt, list.NextUpdate = list.IssuedAt.UTC().Truncate(time.Millisecond), list.NextUpdate.UTC().Truncate(time.Millisecond)
	list.Revoked = append([]Entry{}, list.Revoked...)
	for i, entry := range list.Revoked {
		list.Revoked[i].EffectiveAt = entry.EffectiveAt.UTC()
	}
	slices.SortStableFunc(list.Revoked, func(a, b Entry) int { return cmp.Compare(a.KeyID, b.KeyID) })
	if err := list.validate(chain[0]); err != nil {
		return nil, fault.New(fault.InvalidRequest, "the revocation list %w", err)
	}

	f := file{content: content{format, version, list}, Signature: signature{Algorithm: signer.Algorithm(), KeyID: signing.KeyID(chain[0])}}
	signed, err := canonical(f.content)
	if err != nil {
		return nil, err
	}
	f.ID = address(signed)
	f.Signature.Value, err = signer.Sign(ctx, bytes.NewReader(signed))
	if err != nil {
		return nil, err
	}
	f.Signature.Chain = certs.Raw(chain)
	data, err := json.MarshalIndent(f, "", "  ")
	return append(data, '\n'), err
}

// Parse reads a file, and checks its content address and its signature. Its errors have the code
// fault.RevocationUnknown or fault.NewerFormat.
func Parse(data []byte) (*Signed, error) {
	list, err := parse(data)
	if err != nil && fault.CodeOf(err) != fault.NewerFormat {
		return nil, fault.New(fault.RevocationUnknown, "the revocation list %w", err).WithHint("fetch the list again from its authority")
	}
	return list, err
}

func parse(data []byte) (*Signed, error) {
	data, err := textfile.Decode(data)
	if err == nil {
		data, err = jcs.Transform(data) // which also refuses a repeated member
	}
	var members map[string]json.RawMessage
	if err == nil {
		err = json.Unmarshal(data, &members)
	}
	if err != nil {
		return nil, fmt.Errorf("is not a JSON object: %w", err)
	}
	var stated int
	if string(members["format"]) != `"`+format+`"` || json.Unmarshal(members["version"], &stated) != nil || stated < 1 {
		return nil, fmt.Errorf("does not state format %q and its version", format)
	}
	if stated > version {
		return nil, fault.New(fault.NewerFormat, "the revocation list is of version %d", stated).WithHint("upgrade Signmill")
	}

	var f file
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&f); err != nil {
		return nil, fmt.Errorf("is damaged: %w", err)
	}
	delete(members, "id")
	delete(members, "signature")
	signed, err := canonical(members)
	if err != nil {
		return nil, err
	}
	if address(signed) != f.ID {
		return nil, fmt.Errorf("was changed: its content has address %s, and it states %q", address(signed), f.ID)
	}
	chain, err := f.Signature.check(signed)
	if err != nil {
		return nil, fmt.Errorf("has a bad signature: %w", err)
	}
	if err := f.validate(chain[0]); err != nil {
		return nil, err
	}
	return &Signed{f.List, f.ID, chain}, nil
}

func (s signature) check(signed []byte) ([]*x509.Certificate, error) {
	chain, err := certs.ParseAll(s.Chain)
	if err != nil {
		return nil, err
	}
	if len(chain) == 0 || signing.KeyID(chain[0]) != s.KeyID {
		return nil, fmt.Errorf("no certificate for key %q", s.KeyID)
	}
	return chain, s.Algorithm.Verify(chain[0].PublicKey, bytes.NewReader(signed), s.Value)
}

func (l List) validate(signer *x509.Certificate) error {
	if !signer.IsCA || signer.KeyUsage != 0 && signer.KeyUsage&x509.KeyUsageCRLSign == 0 {
		return fmt.Errorf("is signed by %q, which is no authority that may revoke", signer.Subject)
	}
	if l.IssuedAt.IsZero() || !l.NextUpdate.After(l.IssuedAt) {
		return fmt.Errorf("needs issued_at, and a later next_update")
	}
	for _, entry := range l.Revoked {
		id, err := hex.DecodeString(entry.KeyID)
		if err != nil || len(id) != sha256.Size || entry.KeyID != strings.ToLower(entry.KeyID) || entry.EffectiveAt.IsZero() {
			return fmt.Errorf("has entry %q, which needs a key_id of 64 lower-case hex digits and effective_at", entry.KeyID)
		}
	}
	return nil
}

func canonical(v any) ([]byte, error) {
	data, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	return jcs.Transform(data)
}

func address(canonical []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(canonical)) }
