package asic_test

import (
	"bytes"
	"crypto"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/asic"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

var levels = []formats.Level{formats.BB, formats.BT, formats.BLT, formats.BLTA}

func TestEveryLevel(t *testing.T) {
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES256)
	for _, level := range levels {
		report := wantIntact(t, signFolder(t, id, rig.Options(level)), level)
		if want := `the files "annexes/a+b & 50% õ.txt", "contract.pdf", "empty"`; report.Format != formats.ASiCE || report.Signatures[0].Covers != want {
			t.Errorf("a container of format %s covers %s", report.Format, report.Signatures[0].Covers)
		}
		one := must.Get(sign(t, asic.SignSimple, "in/a.txt", []byte("text"), id, rig.Options(level)))
		if wantIntact(t, one, level).Format != formats.ASiCS || contentOf(one, "a.txt") != "text" {
			t.Errorf("got %q", unzip(one))
		}
	}
}

func TestEstonianForm(t *testing.T) {
	rig := testtsa.New(t)
	container := signFolder(t, rig.Issue("Signer", signing.ES256), rig.Options(formats.BLT))
	if got := string(container[30:69]); got != "mimetypeapplication/vnd.etsi.asic-e+zip" {
		t.Errorf("it starts with %q", got)
	}
	signature := contentOf(container, "META-INF/signatures0.xml")
	for _, want := range []string{"<asic:XAdESSignatures", "xml-c14n11", `URI="annexes/a%2Bb%20%26%2050%25%20%C3%B5.txt"`, ">application/pdf<"} {
		if !strings.Contains(signature, want) {
			t.Errorf("the signature lacks %s", want)
		}
	}
	if n := strings.Count(signature, "<ds:X509Certificate>"); n != 1 {
		t.Errorf("KeyInfo has %d certificates", n)
	}
	if list := contentOf(container, "META-INF/manifest.xml"); !strings.Contains(list, `full-path="contract.pdf" manifest:media-type="application/pdf"`) {
		t.Errorf("the file list is %s", list)
	}
}

func TestEveryFileIsCovered(t *testing.T) {
	container := signFolder(t, signer, formats.Options{})
	wantIntact(t, zipOf(unzip(container)...), formats.BB)
	for _, c := range []struct {
		name, content string
		code          fault.Code
	}{
		{"contract.pdf", "%PDF-1.7 pay 900", fault.InvalidSignature},
		{"empty", "no longer", fault.InvalidSignature},
		{"contract.pdf", "-", fault.InvalidSignature},
		{"Contract.pdf", "added", fault.UnsignedContent},
		{"META-INF/contract.pdf", "added", fault.UnsignedContent},
		{"META-INF/sub/signatures1.xml", "<a/>", fault.UnsignedContent},
		{"META-INF/signatures1.xml", "<a/>", fault.NoSignature},
		{"mimetype", strings.Repeat("pay 900 ", 20), fault.MalformedDocument},
	} {
		wantRejected(t, verify(with(container, c.name, c.content)), c.code, c.name)
	}
	for _, name := range []string{"META-INF/manifest.xml", "META-INF/ASiCManifest.xml", "META-INF/evidencerecord.xml"} {
		if got := verify(with(container, name, "<a/>")).Unchecked; len(got) != 1 || !strings.HasPrefix(got[0], name) {
			t.Errorf("with a stray %s, unchecked is %q", name, got)
		}
	}
}

func TestPayload(t *testing.T) {
	container := must.Get(sign(t, asic.Sign, "a.txt", []byte("100"), signer, formats.Options{}))
	joined := must.Get(sign(t, asic.Sign, "a.asice", container, signer, formats.Options{}))
	other := must.Get(sign(t, asic.Sign, "a.txt", []byte("900"), signer, formats.Options{}))
	for payload, want := range map[string]fault.Code{
		"100": fault.SignerNotVerified, string(container): fault.SignerNotVerified,
		"900": fault.UnsignedContent, string(other): fault.UnsignedContent,
	} {
		if got := verifyWith(asic.Parse, joined, formats.ParseOptions{Payload: strings.NewReader(payload)}); got.Code != want {
			t.Errorf("payload %.10q: got [%s] %s", payload, got.Code, got.Message)
		}
	}
	if got := verifyWith(asic.ParseFiles(folder), signFolder(t, signer, formats.Options{}), formats.ParseOptions{}); got.Code != fault.SignerNotVerified {
		t.Error(got.Message)
	}
	wantRejected(t, verifyWith(asic.ParseFiles(folder), container, formats.ParseOptions{}), fault.UnsignedContent, "payload")
}

// withCAdES returns an ASiC-E container as other programs make it, with a manifest.
func withCAdES(t testing.TB, id *testpki.Identity) []byte {
	sum := sha256.Sum256([]byte("100"))
	manifest := `<ASiCManifest xmlns="http://uri.etsi.org/02918/v1.2.1#"><SigReference URI="META-INF/signature.p7s"/><DataObjectReference URI="a+b.txt">` +
		`<DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><DigestValue>` + base64.StdEncoding.EncodeToString(sum[:]) +
		`</DigestValue></DataObjectReference></ASiCManifest>`
	signature := must.Get(sign(t, cades.Sign, "", []byte(manifest), id, formats.Options{}))
	return zipOf(file{"a b.txt", "100"}, file{"mimetype", "application/vnd.etsi.asic-e+zip\n"},
		file{"META-INF/ASiCManifest.xml", manifest}, file{"META-INF/signature.p7s", string(signature)})
}

func TestJoin(t *testing.T) {
	rig := testtsa.New(t)
	first, second := rig.Issue("First", signing.ES256), rig.Issue("Second", signing.ES256)
	for name, c := range map[string]struct {
		sign      formats.SignFunc
		container []byte
		entries   int
	}{
		"by content.zip": {asic.Sign, signFolder(t, first, formats.Options{}), 7},
		"cades.sce":      {asic.Sign, withCAdES(t, first), 8},
		"simple.asics":   {asic.SignSimple, must.Get(sign(t, asic.SignSimple, "a b.txt", []byte("100"), first, formats.Options{})), 3},
	} {
		t.Run(name, func(t *testing.T) {
			joined := must.Get(sign(t, c.sign, name, c.container, second, rig.Options(formats.BLTA)))
			report := verify(joined)
			wantIntact(t, joined, report.Signatures[0].Level, formats.BLTA)
			if len(unzip(joined)) != c.entries {
				t.Errorf("it has %d entries", len(unzip(joined)))
			}
			_, err := sign(t, asic.Sign, "a.bdoc", with(c.container, "extra.txt", "slipped in"), second, formats.Options{})
			wantCode(t, err, fault.UnsignedContent, "extra.txt")
		})
	}
	wrapped := must.Get(sign(t, asic.SignSimple, "a.asice", signFolder(t, first, formats.Options{}), second, formats.Options{}))
	if got := wantIntact(t, wrapped, formats.BB).Signatures[0].Covers; got != `the file "a.asice"` {
		t.Errorf("it covers %s", got)
	}
}

func TestExtend(t *testing.T) {
	rig := testtsa.New(t)
	id := rig.Issue("Signer", signing.ES256)
	for name, container := range map[string][]byte{"xades": signFolder(t, id, formats.Options{}), "cades": withCAdES(t, id)} {
		t.Run(name, func(t *testing.T) {
			for _, level := range append(levels[1:], formats.BLTA) {
				container = must.Get(extend(t, container, rig.Options(level)))
				wantIntact(t, container, level)
			}
			if n := len(verify(container).Signatures[0].Timestamps); n != 3 {
				t.Errorf("it has %d timestamps", n)
			}
			changed := with(container, map[string]string{"xades": "contract.pdf", "cades": "a b.txt"}[name], "900")
			wantRejected(t, verify(changed), fault.InvalidSignature, "is not as it was signed")
			_, err := extend(t, changed, rig.Options(formats.BLTA))
			wantCode(t, err, fault.InvalidSignature, "is not as it was signed")
		})
	}
}

func TestTimestampsAlone(t *testing.T) {
	rig := testtsa.New(t)
	opts := rig.Options(formats.BLTA)
	sum := sha256.Sum256([]byte("100"))
	batch := must.Get(ers.NewBatch(crypto.SHA256, opts))
	must.Do(batch.Add(t.Context(), ers.Item{Digest: sum[:]}))
	must.Do(batch.Seal(t.Context()))
	for name, proof := range map[string][]byte{
		"timestamp.tst":      must.Get(opts.Timestamper.Timestamp(t.Context(), crypto.SHA256, sum[:])),
		"evidencerecord.ers": must.Get(batch.Record(ers.Item{Digest: sum[:]})),
	} {
		t.Run(name, func(t *testing.T) {
			container := zipOf(file{"a.txt", "100"}, file{"META-INF/" + name, string(proof)})
			for stamps := 1; stamps <= 3; stamps++ {
				report := wantIntact(t, container)
				if len(report.Timestamps) != stamps || stamps > 1 && !report.Timestamps[stamps-1].Archival {
					t.Fatalf("got %+v", report.Timestamps)
				}
				wantRejected(t, verify(with(container, "a.txt", "900")), fault.InvalidTimestamp, "")
				wantRejected(t, verify(with(container, "b.txt", "900")), fault.UnsignedContent, "")
				container = must.Get(extend(t, container, opts))
			}
			_, err := sign(t, asic.SignSimple, "a.asics", container, signer, formats.Options{})
			wantCode(t, err, fault.NotPermitted, "no place")
		})
	}
}

func TestManyFiles(t *testing.T) {
	files := fstest.MapFS{}
	for i := range 5000 {
		files[fmt.Sprintf("%04d.txt", i)] = &fstest.MapFile{Data: []byte{byte(i)}}
	}
	var out bytes.Buffer
	must.Get(asic.SignFiles(t.Context(), &out, pack.Dir(files), signer.Signer(), formats.Options{}))
	if got := wantIntact(t, out.Bytes(), formats.BB).Signatures[0].Covers; !strings.HasSuffix(got, "and 4995 more") {
		t.Errorf("it covers %s", got)
	}
	files["one more"] = &fstest.MapFile{}
	_, err := asic.SignFiles(t.Context(), io.Discard, pack.Dir(files), signer.Signer(), formats.Options{})
	wantCode(t, err, fault.TooLarge, "5001 files")
}

func TestSignRefusals(t *testing.T) {
	for name, code := range map[string]fault.Code{
		"mimetype": fault.UnsupportedDocument, "META-INF/a": fault.UnsupportedDocument, `a\b`: fault.UnsupportedDocument, "a\nb": fault.UnsupportedDocument,
	} {
		_, err := asic.SignFiles(t.Context(), io.Discard, pack.Dir(fstest.MapFS{name: {}}), signer.Signer(), formats.Options{})
		wantCode(t, err, code, fmt.Sprintf("%q", name))
	}
	_, err := asic.SignFiles(t.Context(), io.Discard, pack.Dir(fstest.MapFS{}), signer.Signer(), formats.Options{})
	wantCode(t, err, fault.EmptyDocument, "no files")
	_, err = sign(t, asic.Sign, "a.asice", []byte("not a ZIP file"), signer, formats.Options{})
	wantCode(t, err, fault.MalformedDocument, "ZIP")
	_, err = sign(t, asic.Sign, "a.txt", []byte("text"), signer, formats.Options{Level: formats.BT})
	wantCode(t, err, fault.InvalidRequest, "timestamp authority")
}

func TestFrozenSamples(t *testing.T) {
	for name, level := range map[string]formats.Level{"v1.asice": formats.BLTA, "v1.asics": formats.BB} {
		wantIntact(t, must.Get(os.ReadFile("testdata/"+name)), level)
	}
}

// The catalog names the output, so it must know which files get a signature and not a new container.
func TestTheCatalogKnowsWhichFilesAreJoined(t *testing.T) {
	for format, extensions := range asic.Extensions {
		if joins := must.Get(catalog.Named(format)).Joins; !slices.Equal(joins, extensions) {
			t.Errorf("%s joins %q, and the catalog lists %q", format, extensions, joins)
		}
	}
}
