package main

import (
	"os"
	"path/filepath"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
)

// manifestOf returns the manifest that makes a folder a pack: NAME.pack beside it, or else
// manifest.pack inside it.
func manifestOf(folder string) (name string, ok bool) {
	for _, name := range []string{filepath.Clean(folder) + filepath.Ext(formats.PackManifest), filepath.Join(folder, formats.PackManifest)} {
		if info, err := os.Stat(name); err == nil && !info.IsDir() {
			return name, true
		}
	}
	return "", false
}

// asPack points a manifest at the folder that it describes, if it describes one.
func (f finder) asPack(in input) input {
	if format, _, _ := catalog.BySuffix(in.name); format.Name != formats.Pack || in.required {
		return in
	}
	switch info, err := os.Stat(in.payload); {
	case err == nil && info.IsDir():
		in.folder = in.payload
	case err == nil: // one JSON document
	case filepath.Base(in.name) == formats.PackManifest:
		in.folder = filepath.Dir(in.payload)
	case f.payloadDir:
		in.folder = f.payload
	}
	if in.folder != "" {
		in.payload = ""
	}
	return in
}
