package asic

import (
	"context"
	"strings"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/fileset"
)

// The file list is META-INF/manifest.xml, as OpenDocument has it. It is not signed. Estonia's
// tools demand it, and demand that a signature gives each file the media type that it gives.

const fileListSpace = "urn:oasis:names:tc:opendocument:xmlns:manifest:1.0"

func newFileList(k *kind, files []*fileset.File) []byte {
	root := etree.NewElement("manifest:manifest")
	root.CreateAttr("xmlns:manifest", fileListSpace)
	root.CreateAttr("manifest:version", "1.2")
	add := func(name, mediaType string) {
		el := root.CreateElement("manifest:file-entry")
		el.CreateAttr("manifest:full-path", name)
		el.CreateAttr("manifest:media-type", mediaType)
	}
	add("/", k.mediaType)
	for _, f := range files {
		add(f.Name, f.MediaType)
	}
	return serialize(root)
}

// readFileList gives the documents the media types that the file list has for them. It reports
// whether the list, if there is one, names exactly the documents.
func (c *container) readFileList(ctx context.Context) (agrees bool, err error) {
	if !c.has(fileList) {
		return true, nil
	}
	documents := fileset.New(c.documents())
	listed := map[*fileset.File]bool{}
	err = eachToken(ctx, c.byRole[fileList][0], func(t *c14n.Token) error {
		name := attribute(t, "full-path")
		if t.Kind != c14n.Start || name == "" || strings.HasSuffix(name, "/") {
			return nil
		}
		f := documents.Find(fileset.URI(name))
		listed[f] = true
		if mediaType := attribute(t, "media-type"); f != nil && mediaType != "" {
			f.MediaType = mediaType
		}
		return nil
	})
	if code := fault.CodeOf(err); code == fault.MalformedDocument || code == fault.UnsupportedDocument {
		return false, nil
	}
	return !listed[nil] && len(listed) == len(c.documents()), err
}
