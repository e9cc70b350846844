// Package fileset lets a container hand its files to the format that signs them.
//
// A [Set] goes where that format expects one detached document: as the source to sign, or as the
// payload to verify against. So signing several files needs no exported function of its own.
package fileset

import (
	"context"
	"crypto"
	"io"
	"net/url"
	"path"
	"strings"
	"unicode/utf8"

	"github.com/signmill/signmill/formats"
)

// MaxFiles is the most files that one signature may cover.
const MaxFiles = 5000

// File is a file in a container, or one that is being put there.
type File struct {
	Name      string
	MediaType string

	// Copy writes the file's content. A signer calls it once for each file, in order, so a new
	// container can store the content as it passes.
	Copy func(ctx context.Context, dst io.Writer) error

	// These two are set for the files of an existing container.
	Source formats.Source
	Digest func(ctx context.Context, hash crypto.Hash) ([]byte, error)
}

// Set is the files that a signature may refer to. As a [formats.Source] it is empty.
type Set struct {
	Files []*File

	// Only is what a reference without a name means, if the container holds one document.
	Only *File

	// Earlier is the signature file that a new signature joins, or nil for a file of its own.
	Earlier formats.Source

	// Signed is filled in by a parser: for each signature of its envelope, the files that it covers.
	Signed [][]*File

	byName map[string]*File
}

// New returns the set of these files.
func New(files []*File) *Set {
	s := &Set{Files: files, byName: map[string]*File{}}
	for _, f := range files {
		s.byName[f.Name] = f
		if !utf8.ValidString(f.Name) {
			s.byName[outline([]rune(latin1(f.Name)))] = f
		}
	}
	return s
}

// Size returns 0.
func (*Set) Size() int64 { return 0 }

// ReadAt reads nothing.
func (*Set) ReadAt([]byte, int64) (int, error) { return 0, io.EOF }

// Find returns the file that a URI names, or nil. Signers should percent-encode names. Some
// encode nothing, and some write a space as a plus.
func (s *Set) Find(uri string) *File {
	if uri == "" {
		return s.Only
	}
	uri = strings.TrimPrefix(uri, "/")
	decoded, _ := url.PathUnescape(uri)
	asForm, _ := url.QueryUnescape(uri)
	for _, name := range []string{decoded, uri, asForm, outline([]rune(decoded))} {
		if f := s.byName[name]; f != nil {
			return f
		}
	}
	return nil
}

// outline blanks the letters outside ASCII. A ZIP file does not say which code page an old name
// is in, so this is all that can be compared. No real name holds the NUL that stands for them.
func outline(name []rune) string {
	for i, r := range name {
		if r >= utf8.RuneSelf {
			name[i] = 0
		}
	}
	return string(name)
}

// latin1 reads each byte as one letter.
func latin1(name string) string {
	var letters strings.Builder
	for _, b := range []byte(name) {
		letters.WriteRune(rune(b))
	}
	return letters.String()
}

// URI returns the reference to a file's name. It escapes more than a path needs: a colon would
// make a scheme, and some read a plus as a space.
func URI(name string) string {
	return strings.NewReplacer("+", "%20", "%2F", "/").Replace(url.QueryEscape(name))
}

// MediaType guesses a file's type from its name. It does not ask package mime, whose answers
// depend on the host.
func MediaType(name string) string {
	switch strings.ToLower(path.Ext(name)) {
	case ".xml":
		return "text/xml"
	case ".pdf":
		return "application/pdf"
	case ".json":
		return "application/json"
	}
	return "application/octet-stream"
}
