package asic

import (
	"bytes"
	"context"
	"crypto"
	"fmt"
	"io"
	"slices"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/formats/internal/tally"
)

// edit is a container with changes to the files in its META-INF. All others are copied as they
// are packed.
type edit struct {
	*container
	src      formats.Source
	changed  []*fileset.File // new files, and those that replace one of the same name
	warnings []string
}

func openForEdit(ctx context.Context, src formats.Source) (*edit, error) {
	c, err := open(ctx, src)
	if err != nil {
		return nil, err
	}
	return &edit{container: c, src: src}, nil
}

func (e *edit) put(name string, content []byte) *fileset.File {
	f := fileOf(name, bytes.NewReader(content))
	e.changed = slices.DeleteFunc(e.changed, func(old *fileset.File) bool { return old.Name == name })
	e.changed = append(e.changed, f)
	return f
}

// current returns the files as they will be written.
func (e *edit) current() []*fileset.File {
	kept := slices.DeleteFunc(slices.Clone(e.files), func(f *fileset.File) bool { return e.replaces(f.Name) })
	return append(kept, e.changed...)
}

func (e *edit) replaces(name string) bool {
	return slices.ContainsFunc(e.changed, func(f *fileset.File) bool { return f.Name == name })
}

// freeName returns the first name of a numbered series that no file has.
func (e *edit) freeName(pattern string, first int) string {
	files := fileset.New(e.current())
	for n := first; ; n++ {
		name := metaFolder + fmt.Sprintf(pattern, n)
		if files.Find(name) == nil {
			return name
		}
	}
}

// write writes the edited container.
func (e *edit) write(ctx context.Context, dst io.Writer, opts formats.Options) (formats.Receipt, error) {
	if len(e.current())-len(e.documents()) > maxMetaFiles {
		return formats.Receipt{}, tooLarge("the container would have more than %d signature files", maxMetaFiles)
	}
	input, err := tally.Digests(e.src)(ctx, crypto.SHA256)
	if err != nil {
		return formats.Receipt{}, err
	}
	w := newWriter(dst, opts)
	for _, zipped := range e.entries {
		if err := ctx.Err(); err != nil {
			return formats.Receipt{}, err
		}
		// A folder's entry says nothing that the names of its files do not.
		if e.replaces(zipped.Name) || isFolder(zipped) {
			continue
		}
		if err := w.zip.Copy(zipped); err != nil {
			return formats.Receipt{}, err
		}
	}
	for _, f := range e.changed {
		if err := w.storing(f).Copy(ctx, io.Discard); err != nil {
			return formats.Receipt{}, err
		}
	}
	return w.close(input, e.warnings)
}
