package asic_test

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/asic"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/cms"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/trust"
)

const endSize = 22 // of the record that ends a ZIP file with no comment

// Package zip reads the directory at the offset that the end record gives. Python and Info-ZIP read
// the one that lies just before that record.
func TestASecondDirectoryIsRefused(t *testing.T) {
	files := unzip(must.Get(sign(t, asic.Sign, "a.txt", []byte("100"), signer, formats.Options{})))
	genuine := zipOf(files...)
	wantIntact(t, genuine, formats.BB)
	files[slices.Index(files, file{"a.txt", "100"})].content = "900"
	forged := zipOf(files...)
	body, end := genuine[:len(genuine)-endSize], genuine[len(genuine)-endSize:]

	wantRejected(t, verify(slices.Concat(genuine, forged)), fault.MalformedDocument, "")
	wantRejected(t, verify(slices.Concat(body, forged[:len(forged)-endSize], end)), fault.MalformedDocument, "")

	// Some programs prefer a Zip64 end record wherever there is one, and others only if they must.
	size, offset := binary.LittleEndian.Uint32(end[12:]), binary.LittleEndian.Uint32(end[16:])
	withZip64 := func(count int, size, offset uint32) []byte {
		records := must.Get(binary.Append([]byte("PK\x06\x06"), binary.LittleEndian, []uint32{44, 0, 45<<16 | 45, 0, 0}))
		records = must.Get(binary.Append(records, binary.LittleEndian, []uint64{uint64(count), uint64(count), uint64(size), uint64(offset)}))
		records = binary.LittleEndian.AppendUint64(append(records, "PK\x06\x07\x00\x00\x00\x00"...), uint64(len(body)))
		return slices.Concat(body, records, []byte{1, 0, 0, 0}, end)
	}
	wantIntact(t, withZip64(len(files), size, offset), formats.BB)
	wantRejected(t, verify(withZip64(len(files), size, 0)), fault.MalformedDocument, "")
	wantRejected(t, verify(withZip64(1, size, offset)), fault.MalformedDocument, "")
}

func TestZip64SizesMustAgree(t *testing.T) {
	container := must.Get(sign(t, asic.Sign, "a.txt", []byte("100"), signer, formats.Options{}))
	withLocalSize := func(size uint64) []byte {
		field := must.Get(binary.Append([]byte{1, 0, 16, 0}, binary.LittleEndian, []uint64{size, size}))
		header := zip.FileHeader{Name: "a.txt", UncompressedSize64: 3, CRC32: crc32.ChecksumIEEE([]byte("100")), Extra: field}
		changed := withRaw(container, header, "100")
		name := bytes.Index(changed, append([]byte("a.txt"), field...))
		copy(changed[name-12:], "\xff\xff\xff\xff\xff\xff\xff\xff")
		return changed
	}
	wantIntact(t, withLocalSize(3), formats.BB)
	wantRejected(t, verify(withLocalSize(2)), fault.MalformedDocument, "disagrees with the directory")
}

func TestUnsignedEntriesHideNothing(t *testing.T) {
	container := must.Get(sign(t, asic.Sign, "a.txt", []byte("100"), signer, formats.Options{}))
	for _, name := range []string{"META-INF/manifest.xml", "META-INF/ASiCManifest.xml", "META-INF/evidencerecord.xml"} {
		header := zip.FileHeader{Name: name, Method: zip.Deflate, UncompressedSize64: 4, CRC32: crc32.ChecksumIEEE([]byte("<a/>"))}
		const block = "\x01\x04\x00\xfb\xff<a/>"
		wantRejected(t, verify(withRaw(container, header, block+"PK\x03\x04 a hidden entry")), fault.MalformedDocument, "longer than the directory")
	}
	for _, target := range []string{"mimetype", "META-INF/manifest.xml", "META-INF/signatures0.xml", "META-INF/ASiCManifest.xml"} {
		manifest := `<ASiCManifest xmlns="http://uri.etsi.org/02918/v1.2.1#"><SigReference URI="` + target + `"/><DataObjectReference URI="a.txt"/>pay 900</ASiCManifest>`
		got := verify(with(container, "META-INF/ASiCManifest.xml", manifest)).Unchecked
		if len(got) != 1 || !strings.HasPrefix(got[0], "META-INF/ASiCManifest.xml") {
			t.Errorf("with a manifest for %s, unchecked is %q", target, got)
		}
	}
}

// unsignedCMS returns CMS signed data that has no signer, and carries other data among its certificates.
func unsignedCMS(content []byte, other string) []byte {
	encapsulated := ber.Seq(ber.OID("1.2.840.113549.1.7.1"), ber.Encode(ber.Context, ber.Octets(content)))
	certificates := ber.Encode(ber.Context, ber.Encode(ber.Context+3, ber.Octets([]byte(other))))
	signedData := ber.Seq([]byte{ber.Integer, 1, 1}, ber.Encode(ber.Set), encapsulated, certificates, ber.Encode(ber.Set))
	return ber.Seq(ber.OID(cms.OIDSignedData), ber.Encode(ber.Context, signedData))
}

func TestASignatureOverItsOwnContentCoversNoOtherFile(t *testing.T) {
	genuine := must.Get(sign(t, cades.SignAttached, "", []byte("100"), signer, formats.Options{}))
	pair := func(document string, signature []byte) []byte {
		return zipOf(file{"a.pdf", document}, file{"META-INF/signature.p7s", string(signature)})
	}
	wantIntact(t, pair("100", genuine), formats.BB)
	for name, forged := range map[string][]byte{
		"another document":       pair("900", genuine),
		"a layer with no signer": pair("%PDF-1.7 pay 900", unsignedCMS(genuine, "")),
		"a document that is CMS": pair(string(unsignedCMS([]byte("100"), "%PDF-1.7 pay 900")), genuine),
	} {
		if got := verify(forged); got.Verdict != trust.Rejected {
			t.Errorf("%s: got [%s] %s", name, got.Code, got.Message)
		}
	}
}
