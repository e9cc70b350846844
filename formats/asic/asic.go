// Package asic signs and verifies containers of signed files (ETSI EN 319 162-1, BDOC 2.1).
//
// Start with [Sign] for one file or [SignFiles] for a folder. Both write ASiC-E with XAdES, as
// Estonia's tools do, and [SignSimple] writes ASiC-S. [Parse] reads both kinds, with XAdES, CAdES,
// timestamps or evidence records. Every file in a container must be covered.
//
// A container is a ZIP file, and its entries are streamed. ZIP programs disagree about a file whose
// directory and local headers differ, so such a file is refused. The package is ours because the
// Go libraries for ASiC pack containers without verifying them.
package asic

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
)

// kind is one of the two kinds of container.
type kind struct {
	format     string
	mediaType  string
	extensions []string
}

var (
	extended = &kind{formats.ASiCE, "application/vnd.etsi.asic-e+zip", []string{".asice", ".sce", ".bdoc"}}
	simple   = &kind{formats.ASiCS, "application/vnd.etsi.asic-s+zip", []string{".asics", ".scs"}}
)

// Names of entries (ETSI EN 319 162-1 §A).
const (
	mimetypeName        = "mimetype"
	metaFolder          = "META-INF/"
	fileListName        = metaFolder + "manifest.xml"
	archiveManifestName = metaFolder + "ASiCArchiveManifest.xml"
)

// role is what an entry is for, as its name says.
type role int

const (
	document role = iota
	mimetype
	fileList // the OpenDocument manifest, which is not signed
	xadesFile
	cadesFile
	timestampFile
	recordFile
	xmlRecordFile
	manifestFile // lists the digests of the files that a CAdES signature, timestamp or record covers
)

// roles gives the patterns of the names in META-INF. Any other file there counts as a document.
var roles = []struct {
	pattern string
	role    role
}{
	{"manifest.xml", fileList},
	{"ASiC*Manifest*.xml", manifestFile},
	{"*signatures*.xml", xadesFile},
	{"*signature*.p7s", cadesFile},
	{"*timestamp*.tst", timestampFile},
	{"*evidencerecord*.ers", recordFile},
	{"*evidencerecord*.xml", xmlRecordFile},
}

func roleOf(name string) role {
	if name == mimetypeName {
		return mimetype
	}
	for _, r := range roles {
		if matches, _ := path.Match(metaFolder+r.pattern, name); matches {
			return r.role
		}
	}
	return document
}

// namesFile reports whether a file is named like a container of this kind.
func (k *kind) namesFile(name string) bool {
	return slices.Contains(k.extensions, strings.ToLower(path.Ext(name)))
}

func damaged(format string, args ...any) error {
	return fault.New(fault.MalformedDocument, "the container is damaged: %s", fmt.Sprintf(format, args...)).
		WithHint("ask the sender for the original")
}

func mismatch(format string, args ...any) error {
	return fault.New(fault.InvalidSignature, format, args...).
		WithHint("the container was changed; ask the sender for the original")
}

func tooLarge(format string, args ...any) error {
	return fault.New(fault.TooLarge, format, args...).WithHint("spread the files over several containers")
}
