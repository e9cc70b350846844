package asic

import (
	"bytes"
	"context"
	"crypto"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"

	"github.com/beevik/etree"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats/internal/c14n"
	"github.com/signmill/signmill/formats/internal/fileset"
	"github.com/signmill/signmill/formats/internal/tally"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/digest"
)

const (
	asicSpace = "http://uri.etsi.org/02918/v1.2.1#"
	dsSpace   = "http://www.w3.org/2000/09/xmldsig#"
)

// manifest is an ASiCManifest (ETSI EN 319 162-1 §A.4). A CAdES signature or a timestamp covers
// one thing only, so it covers this list of files and their digests.
type manifest struct {
	file   *fileset.File
	target string // the URI of that signature or timestamp
	items  []item
}

type item struct {
	uri    string
	file   *fileset.File // nil if the container lacks it
	hash   crypto.Hash
	digest string // in base64
}

// readManifests finds the manifest of each signature, timestamp and record. One that cannot be
// read, or is for nothing, protects nothing, and the report lists it.
func (c *container) readManifests(ctx context.Context) error {
	c.manifests = map[*fileset.File]*manifest{}
	all := c.set()
	for _, f := range c.byRole[manifestFile] {
		m, err := readManifest(ctx, f, all)
		if err != nil && fault.CodeOf(err) != fault.MalformedDocument {
			return fmt.Errorf("%s: %w", f.Name, err)
		}
		target := all.Find(m.target)
		needsOne := target != nil && slices.Contains([]role{cadesFile, timestampFile, recordFile, xmlRecordFile}, roleOf(target.Name))
		if err != nil || !needsOne || len(m.items) == 0 || c.manifests[target] != nil {
			c.unchecked = append(c.unchecked, f.Name+", which is no manifest of a signature or timestamp in the container")
			continue
		}
		c.manifests[target] = m
	}
	return nil
}

func readManifest(ctx context.Context, f *fileset.File, all *fileset.Set) (*manifest, error) {
	m := &manifest{file: f}
	inValue := false
	err := eachToken(ctx, f, func(t *c14n.Token) error {
		last := len(m.items) - 1
		switch {
		case t.Kind == c14n.Text && inValue:
			m.items[last].digest += strings.Join(strings.Fields(string(t.Data)), "")
			if len(m.items[last].digest) > 200 {
				return damaged("a digest is too long")
			}
		case t.Kind == c14n.End:
			inValue = false
		case t.Kind != c14n.Start:
		case t.Depth == 2 && t.Is(asicSpace, "SigReference"):
			m.target = attribute(t, "URI")
		case t.Depth == 2 && t.Is(asicSpace, "DataObjectReference"):
			if len(m.items) == maxEntries {
				return tooLarge("the manifest lists more than %d files", maxEntries)
			}
			uri := attribute(t, "URI")
			m.items = append(m.items, item{uri: uri, file: all.Find(uri)})
		case t.Depth == 3 && last >= 0 && string(t.Local()) == "DigestMethod":
			m.items[last].hash = digest.ByURI(attribute(t, "Algorithm"))
		case t.Depth == 3 && last >= 0 && string(t.Local()) == "DigestValue":
			inValue = true
		}
		return nil
	})
	return m, err
}

// eachToken calls visit with every token of an XML file, until it fails.
func eachToken(ctx context.Context, f *fileset.File, visit func(*c14n.Token) error) error {
	if f.Source.Size() == 0 {
		return damaged("%s is empty", f.Name)
	}
	return c14n.Each(tally.Stream(ctx, f.Source), f.Source.Size(), func(_ *c14n.Reader, t *c14n.Token) error { return visit(t) })
}

func attribute(t *c14n.Token, local string) string {
	for i := range t.Attrs {
		if string(t.Attrs[i].Local()) == local {
			return string(t.Attrs[i].Value)
		}
	}
	return ""
}

// files returns those of the listed files that the container has.
func (m *manifest) files() (files []*fileset.File) {
	for _, item := range m.items {
		if item.file != nil {
			files = append(files, item.file)
		}
	}
	return files
}

// check compares each listed file with its digest.
func (m *manifest) check(ctx context.Context) error {
	for _, item := range m.items {
		if item.file == nil {
			return mismatch("the signed file %.200q is not in the container", item.uri)
		}
		if item.hash == 0 || !certs.Strong(item.hash) {
			return fault.New(fault.DisallowedAlgorithm, "%s has a digest of %.200q by an algorithm that is not allowed", m.file.Name, item.file.Name)
		}
		got, err := item.file.Digest(ctx, item.hash)
		if err != nil {
			return err
		}
		want, _ := base64.StdEncoding.DecodeString(item.digest)
		if !bytes.Equal(got, want) {
			return mismatch("the file %.200q is not as it was signed", item.file.Name)
		}
	}
	return nil
}

// newManifest lists files for the signature or timestamp that will be named target. previous is
// the archive manifest that this one succeeds, or nil.
func newManifest(ctx context.Context, target, targetType string, files []*fileset.File, previous *fileset.File, hash crypto.Hash) ([]byte, error) {
	root := etree.NewElement("asic:ASiCManifest")
	root.CreateAttr("xmlns:asic", asicSpace)
	root.CreateAttr("xmlns:ds", dsSpace)
	reference := root.CreateElement("asic:SigReference")
	reference.CreateAttr("URI", target)
	reference.CreateAttr("MimeType", targetType)
	for _, f := range files {
		sum, err := f.Digest(ctx, hash)
		if err != nil {
			return nil, err
		}
		el := root.CreateElement("asic:DataObjectReference")
		el.CreateAttr("URI", fileset.URI(f.Name))
		el.CreateAttr("MimeType", f.MediaType)
		if f == previous {
			el.CreateAttr("Rootfile", "true")
		}
		el.CreateElement("ds:DigestMethod").CreateAttr("Algorithm", digest.URI(hash))
		el.CreateElement("ds:DigestValue").SetText(base64.StdEncoding.EncodeToString(sum))
	}
	return serialize(root), nil
}

func serialize(root *etree.Element) []byte {
	var b bytes.Buffer
	root.WriteTo(&b, &etree.WriteSettings{CanonicalAttrVal: true})
	return slices.Concat([]byte(`<?xml version="1.0" encoding="UTF-8"?>`+"\n"), b.Bytes(), []byte("\n"))
}
