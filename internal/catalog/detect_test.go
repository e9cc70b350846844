package catalog

import (
	"bytes"
	"encoding/base64"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func TestDocumentFormat(t *testing.T) {
	for _, c := range []struct{ name, head, want string }{
		{"scan", "%PDF-1.7\n", formats.PAdES},
		{"a.xml", "%PDF-1.7\n", formats.PAdES},
		{"scan.bin", "junk\n%PDF-1.4\n", formats.PAdES},
		{"cut.PDF", "<html>404", formats.PAdES},
		{"cut.xml", "garbage", formats.XAdES},
		{"a", "\xef\xbb\xbf<?xml version", formats.XAdES},
		{"a", "\xff\xfe<\x00a\x00>\x00", formats.XAdES},
		{"a", "\n <p:Invoice xmlns:p='x'>", formats.XAdES},
		{"page", "<!DOCTYPE html><p>", ""},
		{"notes.md", "<p>hello", ""},
		{"mail.eml", "Subject: x\n\n%PDF-1.4", ""},
		{"a.json", `{"a":"%PDF-1.4"}`, ""},
	} {
		if got := documentFormat(c.name, []byte(c.head)); got != c.want {
			t.Errorf("%s %q: got %q, want %q", c.name, c.head, got, c.want)
		}
	}
}

func TestSignedFilesAreToldByContent(t *testing.T) {
	signer := testpki.Signer(signing.ES256)
	signed := func(name string) []byte {
		var out bytes.Buffer
		format := must.Get(Named(name))
		must.Get(format.Sign(t.Context(), &out, strings.NewReader("{}"), signer, formats.Options{Name: "a"}))
		return out.Bytes()
	}
	record := must.Get(os.ReadFile(must.Get(filepath.Glob("../../formats/ers/testdata/*.ers"))[0]))
	for i, c := range []struct {
		name string
		file []byte
		want string
	}{
		{"a.sig", signed(formats.CAdES), formats.CAdES},
		{"a.sig", pem.EncodeToMemory(&pem.Block{Type: "CMS", Bytes: signed(formats.CAdES)}), formats.CAdES},
		{"a.sig", signed(formats.CAdESAttached), formats.CAdES},
		{"a.sig", signed(formats.Raw), formats.Raw},
		{"a.p7m", signed(formats.CAdES), formats.CAdES},
		{"a.xml", signed(formats.CAdESAttached), formats.CAdESAttached},
		{"a.txt", []byte(base64.StdEncoding.EncodeToString(signed(formats.CAdESAttached))), formats.CAdESAttached},
		{"a.pdf", signed(formats.CAdESAttached), formats.PAdES},
		{"a.er", record, formats.EvidenceRecord},
		{"a.bin", record, formats.EvidenceRecord},
		{"a.json", signed(formats.JAdESAttached), formats.JAdES},
		{"a.jws", signed(formats.JAdES), formats.JAdES},
		{"a.jws", signed(formats.JWS), formats.JWS},
		{"a", signed(formats.JWS), formats.JWS},
		{"a.json", []byte(`{"signature":"Yours"}`), ""},
	} {
		if got, err := ForSigned(c.name, bytes.NewReader(c.file)); got.Name != c.want {
			t.Errorf("file %d, %s: got %q, %v, want %q", i, c.name, got.Name, err, c.want)
		}
	}
	if _, payload, _ := BySuffix("a.txt.ER"); payload != "a.txt" {
		t.Errorf("a record named .er is for %q", payload)
	}
}
