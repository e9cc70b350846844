package jades

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/jose"
)

// Bounds on the work that one file can ask for.
const (
	maxSignatures = 256 // countersignatures and timestamps included
	maxMembers    = 1024
	maxNesting    = 8
)

var errTooMany = fault.New(fault.TooLarge, "the file has more than %d signatures and timestamps, %d nested countersignatures or %d members in a list",
	maxSignatures, maxNesting, maxMembers)

// file is a JWS in any serialization (RFC 7515 §7). The compact form is read as the flattened one.
type file struct {
	top        object
	general    bool   // it has a "signatures" array
	payload    string // as it is signed; empty if it is detached
	signatures []*signature
	unchecked  []string
}

// signature is one signature of a file, with its countersignatures.
type signature struct {
	members    object
	protected  string // base64url
	value      string // base64url
	header     *header
	chain      [][]byte // x5c of the unprotected header
	components []component
	counters   []*file
	unchecked  []string
}

// Recognize reports whether src is a JWS in a JSON form, or a compact one with a JAdES header.
// It fails only if src does.
func Recognize(src formats.Source) (bool, error) {
	head := make([]byte, min(src.Size(), 256))
	if _, err := src.ReadAt(head, 0); err != nil && !errors.Is(err, io.EOF) {
		return false, err
	}
	// Without its NULs and byte-order mark, the start of a UTF-16 file reads as ASCII.
	head = bytes.TrimLeft(bytes.ReplaceAll(head, []byte{0}, nil), "\ufeff\ufffd \t\r\n")
	isEncodedObject := bytes.HasPrefix(head, []byte("ey")) || bytes.HasPrefix(head, []byte("ew"))
	if src.Size() > jose.MaxFile || !isObject(head) && !isEncodedObject {
		return false, nil
	}
	text, err := jose.ReadText(src)
	if fault.CodeOf(err) == fault.MalformedDocument {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	if isObject(text) {
		return !hasTooManyValues(text) && hasProtectedHeader(text), nil
	}
	protected, _, _ := bytes.Cut(text, []byte("."))
	parameters, err := decodeHeader(string(protected))
	return err == nil && isJAdES(parameters), nil
}

// hasProtectedHeader tells a JWS from other JSON. It is lenient, so that Parse can name the damage.
func hasProtectedHeader(text []byte) bool {
	type signed struct{ Protected, Signature string }
	var top struct {
		signed
		Signatures []signed
	}
	_ = json.Unmarshal(text, &top) // members of another type are skipped
	return slices.ContainsFunc(append(top.Signatures, top.signed), func(s signed) bool { return s.Protected != "" && s.Signature != "" })
}

func readFile(src formats.Source) (*file, error) {
	text, err := jose.ReadText(src)
	if err != nil {
		return nil, err
	}
	budget := maxSignatures
	f, err := readJWS(text, &budget, 0)
	if err != nil && fault.CodeOf(err) == fault.Internal {
		return nil, fault.New(fault.MalformedDocument, "the JAdES signature is damaged: %w", err).WithHint("ask the sender for the original file")
	}
	return f, err
}

// readJWS reads a file or a countersignature, and counts what it holds against budget.
func readJWS(text []byte, budget *int, depth int) (*file, error) {
	if depth > maxNesting {
		return nil, errTooMany
	}
	top, err := readTop(text)
	if err != nil {
		return nil, err
	}
	f := &file{top: top, general: top.has("signatures")}
	if err := top.get("payload", &f.payload); err != nil {
		return nil, err
	}
	all := []object{top}
	if f.general {
		var list []json.RawMessage
		if err := top.get("signatures", &list); err != nil {
			return nil, err
		}
		if len(list) > maxSignatures {
			return nil, errTooMany
		}
		all = make([]object, len(list))
		for i, raw := range list {
			if err := decode(raw, &all[i]); err != nil {
				return nil, fmt.Errorf("signature %d: %w", i+1, err)
			}
		}
		f.unchecked = unknownMembers(top, "the unsigned member", "payload", "signatures")
	}
	for _, members := range all {
		s, err := readSignature(members, budget, depth)
		if err != nil {
			return nil, err
		}
		known := []string{"protected", "header", "signature"}
		if !f.general {
			known = append(known, "payload")
		}
		s.unchecked = append(s.unchecked, unknownMembers(members, "the unsigned member", known...)...)
		// Otherwise two signatures would take different documents from one payload (RFC 7797 §3).
		if len(f.signatures) > 0 && f.payload != "" && s.header.encoded() != f.signatures[0].header.encoded() {
			return nil, errors.New(`its signatures disagree on "b64"`)
		}
		f.signatures = append(f.signatures, s)
	}
	return f, nil
}

func readTop(text []byte) (top object, err error) {
	if isObject(text) {
		err = decode(text, &top)
		return top, err
	}
	parts := strings.SplitN(string(text), ".", 4)
	if len(parts) != 3 {
		return nil, errors.New("it is neither JSON nor three parts with dots between them")
	}
	if !utf8.Valid(text) {
		return nil, errors.New("it is not UTF-8")
	}
	top = object{"protected": quote(parts[0]), "signature": quote(parts[2])}
	if parts[1] != "" {
		top["payload"] = quote(parts[1])
	}
	return top, nil
}

func readSignature(members object, budget *int, depth int) (*signature, error) {
	s := &signature{members: members}
	var unprotected object
	for name, value := range map[string]any{"protected": &s.protected, "signature": &s.value, "header": &unprotected} {
		if err := members.get(name, value); err != nil {
			return nil, err
		}
	}
	var err error
	s.header, err = readHeader(s.protected, unprotected)
	if err != nil {
		return nil, fmt.Errorf("the header: %w", err)
	}
	if err := unprotected.get("x5c", &s.chain); err != nil {
		return nil, err
	}
	s.unchecked = unknownMembers(unprotected, "the unprotected header parameter", "etsiU", "x5c")
	s.components, err = readComponents(unprotected)
	if err != nil {
		return nil, err
	}

	*budget -= 1 + len(s.header.ContentTimestamps.Tokens)
	for _, c := range s.components {
		*budget -= len(c.timestamps.Tokens)
	}
	if *budget < 0 || len(s.chain)+len(s.header.Chain) > maxMembers {
		return nil, errTooMany
	}
	for _, c := range s.components {
		if c.name != "cSig" {
			continue
		}
		text := []byte(c.value)
		var compact string
		if decode(c.value, &compact) == nil {
			text = []byte(compact)
		}
		counter, err := readJWS(text, budget, depth+1)
		if err != nil {
			return nil, fmt.Errorf("a countersignature: %w", err)
		}
		s.counters = append(s.counters, counter)
	}
	return s, nil
}

// unknownMembers describes the first few members that are not among the known ones.
func unknownMembers(o object, what string, known ...string) (parts []string) {
	const maxListed = 16
	for _, name := range o.names() {
		if len(parts) == maxListed {
			return append(parts, "further members")
		}
		if !slices.Contains(known, name) {
			parts = append(parts, fmt.Sprintf("%s %.64q", what, name))
		}
	}
	return parts
}

// members returns the file's top object, with any changes to its signatures.
func (f *file) members() object {
	if !f.general {
		return f.top // which is its one signature's too
	}
	var list []json.RawMessage
	for _, s := range f.signatures {
		list = append(list, s.members.encode())
	}
	top := maps.Clone(f.top)
	top["signatures"] = encodeArray(list)
	return top
}
