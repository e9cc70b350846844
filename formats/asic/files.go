package asic

import (
	"context"
	"crypto"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/formats/pack"
)

// Digest returns the input digest that [SignFiles] puts in its receipt: the SHA-256 of a list with
// one line for each file, sorted by name, of its SHA-256 in hex, two spaces and its name.
func Digest(ctx context.Context, files pack.Files) ([sha256.Size]byte, error) {
	list, err := listFiles(ctx, files)
	if err != nil {
		return [sha256.Size]byte{}, err
	}
	return digestOfAll(ctx, list)
}

// ParseFiles returns a [Parse] under which a signature's Coverage fails unless the container holds
// exactly these files.
func ParseFiles(files pack.Files) formats.ParseFunc {
	return func(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
		c, err := open(ctx, src)
		if err != nil {
			return nil, err
		}
		return c.envelope(ctx, opts, func(ctx context.Context) error {
			list, err := listFiles(ctx, files)
			if err != nil {
				return err
			}
			return c.checkDocumentsAre(ctx, list)
		})
	}
}

// listFiles returns the files of a folder, sorted by name, if a container can hold them.
func listFiles(ctx context.Context, files pack.Files) ([]*fileset.File, error) {
	names, err := files.List(ctx)
	if err != nil {
		return nil, err
	}
	if len(names) == 0 {
		return nil, fault.New(fault.EmptyDocument, "it holds no files").WithHint("check the folder's name")
	}
	if len(names) > fileset.MaxFiles {
		return nil, tooLarge("it has %d files, and a container may have %d", len(names), fileset.MaxFiles)
	}
	var list []*fileset.File
	for _, name := range slices.Compact(slices.Sorted(slices.Values(names))) {
		if err := checkName(name); err != nil {
			return nil, err
		}
		write := func(ctx context.Context, dst io.Writer) error {
			r, err := files.Open(ctx, name)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			defer r.Close()
			_, err = io.Copy(dst, r)
			return err
		}
		list = append(list, &fileset.File{Name: name, MediaType: fileset.MediaType(name), Copy: write, Digest: tally.DigestsOf(write)})
	}
	return list, nil
}

// checkName refuses a name that a document in a container cannot have.
func checkName(name string) error {
	folder, _, _ := strings.Cut(name, "/")
	if strings.EqualFold(folder, mimetypeName) || strings.EqualFold(folder+"/", metaFolder) {
		return fault.New(fault.UnsupportedDocument, "%q has a name that the container needs for itself", name).WithHint("rename it")
	}
	if !utf8.ValidString(name) || !safeName(name) {
		return fault.New(fault.UnsupportedDocument, "%q cannot be a name in a container", name).
			WithHint("rename it: use UTF-8, with no backslash, drive letter or control character")
	}
	return nil
}

func digestOfAll(ctx context.Context, files []*fileset.File) ([sha256.Size]byte, error) {
	list := sha256.New()
	byName := func(a, b *fileset.File) int { return strings.Compare(a.Name, b.Name) }
	for _, f := range slices.SortedFunc(slices.Values(files), byName) {
		sum, err := f.Digest(ctx, crypto.SHA256)
		if err != nil {
			return [sha256.Size]byte{}, err
		}
		fmt.Fprintf(list, "%x  %s\n", sum, f.Name)
	}
	return [sha256.Size]byte(list.Sum(nil)), nil
}
