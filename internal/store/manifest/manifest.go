// Package manifest reads and writes the files in which archive runs list what they changed.
//
// Start with [Read]. A manifest is JSON Lines: a [Header] with the digest of the manifest before
// it, then a [Row] for each record. A run's entry in the audit log holds its manifest's digest, so
// the log vouches for every row up to there, which a [Checker] tests.
package manifest

import (
	"bufio"
	"crypto"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"path"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
)

const (
	version = 1
	maxLine = 64 << 10

	// Root holds all manifests, relative to the audit log's location.
	Root = "archives/"

	// RecordSuffix follows an object's name in that of its evidence record.
	RecordSuffix = ".ers"

	// Superseded is the folder in a destination that keeps the records of objects' earlier versions.
	Superseded = ".superseded/"
)

// Folder returns where the manifests of a destination are, relative to the audit log's location.
func Folder(destination string) string {
	return fmt.Sprintf("%s%.16x/", Root, sha256.Sum256([]byte(destination)))
}

// IsSuperseded reports whether a path within a folder of evidence records, or of several such, names
// the record of an object's earlier version.
func IsSuperseded(name string) bool {
	return strings.Contains("/"+name, "/"+Superseded) && strings.HasSuffix(name, RecordSuffix)
}

// Name returns the file name of a destination's nth manifest. The first is 1.
func Name(n int) string { return fmt.Sprintf("%09d.jsonl", n) }

// Number is the inverse of [Name], for a path. It returns false for any other file.
func Number(name string) (int, bool) {
	name = path.Base(name)
	n, err := strconv.Atoi(strings.TrimSuffix(name, ".jsonl"))
	return n, err == nil && n > 0 && Name(n) == name
}

// Header is a manifest's first line.
type Header struct {
	Version     int    `json:"signmill_archive"`
	Source      string `json:"source"`
	Destination string `json:"destination"`
	Previous    string `json:"previous,omitempty"` // the SHA-256 of the manifest before

	Written time.Time `json:"written,omitzero"` // stated here because a restored copy has another date in the store
}

// Row describes an object and its evidence record. It replaces earlier rows of its name.
type Row struct {
	Name    string    `json:"name"` // relative to the source
	ETag    string    `json:"etag,omitempty"`
	Hash    string    `json:"hash"`             // on which the record rests, such as "SHA-256"
	Digest  string    `json:"digest,omitempty"` // the object's, by Hash
	Record  string    `json:"record_sha256"`
	Expires time.Time `json:"expires"`
	State   State     `json:"state,omitempty"`
}

// State says what a run noticed about an object. It is empty if all was as it should be.
type State string

// The states.
const (
	Replaced State = "replaced" // it had changed, and the row describes the new version
	Changed  State = "changed"  // it had changed in a write-once archive, and the row describes the original
	Missing  State = "missing"
)

// Hashes lists the hashes on which a record may rest, the weakest first.
func Hashes() []crypto.Hash { return []crypto.Hash{crypto.SHA256, crypto.SHA384, crypto.SHA512} }

// HashFunc returns the row's hash, or 0 for an unknown one.
func (r Row) HashFunc() crypto.Hash {
	for _, hash := range Hashes() {
		if hash.String() == r.Hash {
			return hash
		}
	}
	return 0
}

// File describes a manifest that was read or written.
type File struct {
	Header
	SHA256 string
}

// Read gives visit each row of a manifest, in constant memory. An error of visit ends it.
func Read(r io.Reader, visit func(Header, Row) error) (File, error) {
	digest := sha256.New()
	lines := bufio.NewReaderSize(io.TeeReader(r, digest), maxLine)
	var h Header
	err := readLine(lines, 1, &h)
	switch {
	case h.Version > version:
		return File{}, fault.New(fault.NewerFormat, "it has version %d, and this release reads up to %d", h.Version, version).WithHint("upgrade Signmill")
	case errors.Is(err, errNoMoreLines), err == nil && h.Version != version:
		return File{}, damaged(1)
	case err != nil:
		return File{}, err
	}
	for n := 2; ; n++ {
		var row Row
		err := readLine(lines, n, &row)
		if errors.Is(err, errNoMoreLines) {
			return File{h, hex.EncodeToString(digest.Sum(nil))}, nil
		}
		if err != nil {
			return File{}, err
		}
		if row.Record == "" {
			return File{}, damaged(n)
		}
		if err := visit(h, row); err != nil {
			return File{}, err
		}
	}
}

var errNoMoreLines = errors.New("no more lines")

// readLine decodes line n, or returns errNoMoreLines.
func readLine(lines *bufio.Reader, n int, value any) error {
	line, err := lines.ReadSlice('\n')
	ended := err == io.EOF //nolint:errorlint // a wrapped EOF is a failure
	switch {
	case errors.Is(err, bufio.ErrBufferFull):
		return damaged(n)
	case ended && len(line) > 0: // the last line lacks its newline
	case ended:
		return errNoMoreLines
	case err != nil:
		return err
	}
	if json.Unmarshal(line, value) != nil {
		return damaged(n)
	}
	return nil
}

func damaged(line int) error {
	return fault.New(fault.MalformedDocument, "line %d of the manifest is damaged", line).WithHint("restore it from a backup")
}

// Write writes a manifest. It sets the header's version.
func Write(w io.Writer, h Header, rows iter.Seq2[Row, error]) (File, error) {
	h.Version = version
	digest := sha256.New()
	lines := json.NewEncoder(io.MultiWriter(w, digest))
	if err := lines.Encode(h); err != nil {
		return File{}, err
	}
	for row, err := range rows {
		if err != nil {
			return File{}, err
		}
		if err := lines.Encode(row); err != nil {
			return File{}, err
		}
	}
	return File{h, hex.EncodeToString(digest.Sum(nil))}, nil
}
