package catalog

import (
	"context"
	"crypto/sha256"
	"io"
	"os"
	"path/filepath"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/signing"
)

// Files is a set of files, such as a local folder or a prefix in a store.
type Files = pack.Files

// Dir is the set of all files in a local folder.
func Dir(folder string) Files { return pack.Dir(os.DirFS(folder)) }

// Folder is the part of a row that signs a set of files as one document. Its output is one of
// two kinds:
//
//   - A manifest describes the files and belongs among them, under a fixed name.
//   - A container holds the files. It is named after their folder, with the row's suffix, and
//     is read with the row's own Parse.
type Folder struct {
	Sign func(ctx context.Context, dst io.Writer, files Files, signer *signing.Signer, opts formats.Options) (formats.Receipt, error)

	// Digest returns the input digest that Sign would put in its receipt.
	Digest func(ctx context.Context, files Files) ([sha256.Size]byte, error)

	// Parse returns a parser under which a signature holds only if it covers exactly these files.
	Parse func(files Files) formats.ParseFunc
}

// Manifest returns the name that the format's output has among a folder's files, or "" if the
// format writes no manifest.
func (f Format) Manifest() string {
	manifest, _ := formats.SignsFolders(f.Name)
	return manifest
}

// Parser returns the function that reads a signed file. files is the set that it must cover, or
// nil if it is about one document or is a container that is read by itself.
func (f Format) Parser(files Files) formats.ParseFunc {
	if files == nil || f.Folder == nil {
		return f.Parse
	}
	return f.Folder.Parse(files)
}

// WithManifest lists the formats that sign a folder by a manifest.
func WithManifest() (list []Format) {
	for _, f := range table {
		if f.Manifest() != "" {
			list = append(list, f)
		}
	}
	return list
}

// IsManifest reports whether a path or URL names the manifest of the folder that it is in.
func IsManifest(name string) bool {
	format, _, _ := BySuffix(name)
	return filepath.Base(name) == format.Manifest()
}

// ManifestIn returns the name of the manifest that a folder holds, or "" if it holds none.
// exists reports whether the folder has a file of that name.
func ManifestIn(exists func(name string) bool) string {
	for _, f := range WithManifest() {
		if exists(f.Manifest()) {
			return f.Manifest()
		}
	}
	return ""
}
