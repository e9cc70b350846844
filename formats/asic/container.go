package asic

import (
	"archive/zip"
	"context"
	"io"
	"slices"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/formats/internal/tally"
)

// Limits on the signatures, timestamps and manifests of a container, which are held in memory.
const (
	maxMetaFiles = 256
	maxMetaBytes = 64 << 20
	maxMimetype  = 100
)

// container is an opened ASiC file. Nothing in it has been verified.
type container struct {
	kind      *kind
	entries   []*zip.File
	files     []*fileset.File // all entries but folders
	byRole    map[role][]*fileset.File
	manifests map[*fileset.File]*manifest // by the signature, timestamp or record that each is for
	unchecked []string
}

func open(ctx context.Context, src formats.Source) (*container, error) {
	entries, err := openZip(src)
	if err != nil {
		return nil, err
	}
	c := &container{entries: entries, byRole: map[role][]*fileset.File{}}
	var metaBytes int64
	for _, zipped := range entries {
		if isFolder(zipped) {
			continue
		}
		content := &entry{file: zipped}
		if err := content.checkEmpty(); err != nil {
			return nil, err
		}
		f := fileOf(zipped.Name, content)
		role := roleOf(f.Name)
		if role != document {
			metaBytes += content.Size()
		}
		c.files = append(c.files, f)
		c.byRole[role] = append(c.byRole[role], f)
	}
	if len(c.documents()) > fileset.MaxFiles {
		return nil, tooLarge("the container has more than %d files", fileset.MaxFiles)
	}
	if len(c.files)-len(c.documents()) > maxMetaFiles || metaBytes > maxMetaBytes {
		return nil, tooLarge("the container has more than %d signature files, or more than %d MiB of them", maxMetaFiles, maxMetaBytes>>20)
	}
	if err := c.unpackUnsigned(ctx); err != nil {
		return nil, err
	}
	if err := c.findKind(ctx); err != nil {
		return nil, err
	}
	return c, c.readManifests(ctx)
}

// unpackUnsigned reads to their ends the files that the report may merely list as unchecked, since
// their packed bytes could hide further entries.
func (c *container) unpackUnsigned(ctx context.Context) error {
	for _, f := range slices.Concat(c.byRole[fileList], c.byRole[manifestFile], c.byRole[xmlRecordFile]) {
		if err := f.Copy(ctx, io.Discard); err != nil {
			return err
		}
	}
	return nil
}

func fileOf(name string, content formats.Source) *fileset.File {
	return &fileset.File{
		Name:      name,
		MediaType: fileset.MediaType(name),
		Source:    content,
		Digest:    tally.Digests(content),
		Copy: func(ctx context.Context, dst io.Writer) error {
			_, err := io.Copy(dst, tally.Stream(ctx, content))
			return err
		},
	}
}

// documents returns the files that must be covered.
func (c *container) documents() []*fileset.File { return c.byRole[document] }

// set returns a new set of all the container's files, for one signature file to refer to.
func (c *container) set() *fileset.Set {
	set := fileset.New(c.files)
	if len(c.documents()) == 1 {
		set.Only = c.documents()[0]
	}
	return set
}

func (c *container) has(roles ...role) bool {
	return slices.ContainsFunc(roles, func(r role) bool { return len(c.byRole[r]) > 0 })
}

// findKind goes by the mimetype entry, which is optional, and otherwise by the other names.
func (c *container) findKind(ctx context.Context) error {
	var declared strings.Builder
	for _, f := range c.byRole[mimetype] {
		if f.Source.Size() > maxMimetype {
			return damaged("its mimetype entry holds more than a media type")
		}
		if err := f.Copy(ctx, &declared); err != nil {
			return err
		}
	}
	ownName := slices.ContainsFunc(c.byRole[xadesFile], func(f *fileset.File) bool { return f.Name != simpleSignatureName })
	switch {
	case strings.Contains(declared.String(), simple.mediaType):
		c.kind = simple
	case strings.Contains(declared.String(), extended.mediaType), len(c.documents()) > 1, ownName:
		c.kind = extended
	default:
		c.kind = simple
	}
	return nil
}

// readAll returns the content of a file in META-INF.
func readAll(ctx context.Context, f *fileset.File) ([]byte, error) {
	return io.ReadAll(tally.Stream(ctx, f.Source))
}
