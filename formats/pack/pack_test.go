package pack_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"strings"
	"testing"
	"testing/fstest"
	"testing/iotest"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testssl"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

func release() fstest.MapFS {
	return fstest.MapFS{"a.txt": {Data: []byte("a")}, "a/b + 50%.bin": {Data: []byte("b")}, ".empty": {}, "sub/manifest.pack": {}, "é<&>.txt": {}}
}

func signFiles(files fs.FS, id *testpki.Identity, opts formats.PackOptions) string {
	var out strings.Builder
	must.Get(pack.SignFiles(context.Background(), &out, pack.Dir(files), id.Signer(), formats.Options{Pack: opts}))
	return out.String()
}

func verify(v *trust.Verifier, manifest string, files fs.FS, req trust.Request) *trust.Report {
	return must.Get(v.Verify(context.Background(), pack.ParseFiles(pack.Dir(files)), strings.NewReader(manifest), formats.ParseOptions{}, req))
}

func want(t *testing.T, what string, r *trust.Report, code fault.Code, text string) {
	t.Helper()
	if r.Code != code || (r.Verdict == trust.Accepted) != (code == "") || !strings.Contains(r.Message, text) {
		t.Errorf("%s: %s, %s: %s; want %q with %q", what, r.Verdict, r.Code, r.Message, code, text)
	}
}

// sorted is canonical for the plain strings and integers of a manifest, and owes nothing to
// the library that the package uses.
func sorted(value any) []byte {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	must.Do(encoder.Encode(value))
	return bytes.TrimSpace(out.Bytes())
}

func TestOpenSSLVerifiesTheRecordedTarget(t *testing.T) {
	for _, algorithm := range []signing.Algorithm{signing.PS256, signing.ES256, signing.EdDSA} {
		id := testpki.Root("Root").Issue("Publisher", algorithm)
		text := signFiles(release(), id, formats.PackOptions{ValidDays: 1})
		var manifest map[string]any
		must.Do(json.Unmarshal([]byte(text), &manifest))
		if string(sorted(manifest)) != text {
			t.Errorf("not canonical: %s", text)
		}
		entry := manifest["signatures"].([]any)[0].(map[string]any)
		for name := range strings.FieldsSeq("sig_id alg key_id signer created_at expires_at payload_hash signature chain") {
			if entry[name] == nil {
				t.Errorf("no %s", name)
			}
		}
		signature := must.Get(base64.StdEncoding.DecodeString(entry["signature"].(string)))
		delete(entry, "signature")
		delete(manifest, "signatures")
		if got := string(sorted(entry["payload_hash"])); got != fmt.Sprintf(`{"alg":"sha256","value":"%x"}`, sha256.Sum256(sorted(manifest))) {
			t.Errorf("payload_hash is %s", got)
		}
		if file := fmt.Sprintf(`{"path":"a.txt","sha256":"%x","size":1}`, sha256.Sum256([]byte("a"))); !strings.Contains(text, file) {
			t.Errorf("no %s", file)
		}
		if manifest["signing_target"] == nil || !testssl.Accepts(t, id, sorted(entry), signature) {
			t.Errorf("%s: the target is not recorded, or openssl rejects it", algorithm)
		}
	}
}

// Any failure fails closed.
func TestChangedFiles(t *testing.T) {
	id := testpki.Root("Publisher")
	v, manifest := &trust.Verifier{Policy: trust.Pin(id.Cert)}, signFiles(release(), id, formats.PackOptions{})
	for name, c := range map[string]struct {
		change func(fstest.MapFS)
		code   fault.Code
		text   string
	}{
		"with its manifest": {func(f fstest.MapFS) { f[formats.PackManifest] = &fstest.MapFile{} }, "", ""},
		"missing":           {func(f fstest.MapFS) { delete(f, ".empty") }, fault.InvalidSignature, ".empty"},
		"changed":           {func(f fstest.MapFS) { f["a.txt"].Data = []byte("A") }, fault.InvalidSignature, "a.txt"},
		"swapped":           {func(f fstest.MapFS) { f["a.txt"], f[".empty"] = f[".empty"], f["a.txt"] }, fault.InvalidSignature, "1 more"},
		"extra":             {func(f fstest.MapFS) { f["x/.y"] = &fstest.MapFile{} }, fault.UnsignedContent, "x/.y"},
		"inner manifest":    {func(f fstest.MapFS) { f["sub/manifest.pack"].Data = []byte("{}") }, fault.InvalidSignature, "sub/"},
		"link":              {func(f fstest.MapFS) { f["l"] = &fstest.MapFile{Mode: fs.ModeSymlink} }, fault.UnsupportedDocument, `"l"`},
	} {
		files := release()
		c.change(files)
		want(t, name, verify(v, manifest, files, trust.Request{}), c.code, c.text)
	}
}

func TestChangedManifest(t *testing.T) {
	id := testpki.Root("Publisher")
	v, manifest := &trust.Verifier{Policy: trust.Pin(id.Cert)}, signFiles(release(), id, formats.PackOptions{Series: "s", Version: 7, ValidDays: 1})
	for i := range manifest {
		changed := []byte(manifest)
		changed[i] ^= 1
		if verify(v, string(changed), release(), trust.Request{}).Verdict != trust.Rejected {
			t.Errorf("accepted with byte %d changed, before %.20s", i, manifest[i:])
		}
	}
	for _, c := range []struct {
		old, replacement string
		code             fault.Code
	}{
		{`"version":7`, "\"version\" :\r\n7.0", ""},
		{`"version":7`, `"version":8`, fault.InvalidSignature},
		{`"version":7`, `"version":7,"version":8`, fault.MalformedDocument},
		{`"version":7`, `"version":7,"note":null`, fault.InvalidSignature},
		{`"expires_at":"2`, `"expires_at":"3`, fault.InvalidSignature},
		{`"signature":"M`, `"signature":"M\n`, fault.MalformedDocument},
		{`"signatures":`, `"Signatures":`, fault.NoSignature},
		{`"signatures":[`, `"signatures":[null,`, fault.MalformedDocument},
		{`"signatures":[`, `"signatures":[` + strings.Repeat("{},", 16), fault.TooLarge},
		{`"a.txt"`, `".empty"`, fault.MalformedDocument},
		{`"files":[`, `"document_hash":{},"files":[`, fault.MalformedDocument},
		{`signmill-pack/1"`, `signmill-pack/2","document_hash":1`, fault.NewerFormat},
	} {
		want(t, c.replacement, verify(v, strings.Replace(manifest, c.old, c.replacement, 1), release(), trust.Request{}), c.code, "")
	}
	want(t, "after its expiry", verify(v, manifest, release(), trust.Request{At: time.Now().Add(25 * time.Hour)}), fault.SignatureExpired, "")
}

// An old and a new key sign side by side.
func TestTwoSignatures(t *testing.T) {
	old, successor := testpki.Root("Old"), testpki.Root("New")
	var first, second map[string]any
	must.Do(json.Unmarshal([]byte(signFiles(release(), old, formats.PackOptions{})), &first))
	must.Do(json.Unmarshal([]byte(signFiles(release(), successor, formats.PackOptions{})), &second))
	first["signatures"] = append(first["signatures"].([]any), second["signatures"].([]any)...)
	report := verify(&trust.Verifier{Policy: trust.Pin(old.Cert, successor.Cert)}, string(sorted(first)), release(), trust.Request{})
	want(t, "both", report, "", "")
	if len(report.Signatures) != 2 {
		t.Errorf("%d signatures", len(report.Signatures))
	}
}

func TestALowerVersionIsRejected(t *testing.T) {
	id := testpki.Root("Publisher")
	v := &trust.Verifier{Policy: trust.Pin(id.Cert), State: trust.DirState(t.TempDir())}
	for i, c := range []struct {
		opts formats.PackOptions
		code fault.Code
	}{
		{formats.PackOptions{Series: "rates", Version: 2}, ""},
		{formats.PackOptions{Series: "rates", Version: 2}, ""},
		{formats.PackOptions{Series: "rates", Version: 1}, fault.RolledBack},
		{formats.PackOptions{Series: "other", Version: 1}, ""},
		{formats.PackOptions{Series: "rates"}, ""}, // numbered by the clock
		{formats.PackOptions{Series: "rates", Version: 3}, fault.RolledBack},
		{formats.PackOptions{Environment: "staging"}, fault.UntrustedSigner},
	} {
		want(t, fmt.Sprint("pack ", i), verify(v, signFiles(release(), id, c.opts), release(), trust.Request{Environment: "production"}), c.code, "")
	}
}

// A JSON document by its canonical form.
func TestOneJSONDocument(t *testing.T) {
	id := testpki.Root("Publisher")
	v := &trust.Verifier{Policy: trust.Pin(id.Cert)}
	const document = `{"total": 4.50, "id": 9007199254740992, "note": "\u20ac"}`
	var manifest strings.Builder
	receipt := must.Get(pack.Sign(t.Context(), &manifest, strings.NewReader(document), id.Signer(), formats.Options{}))
	if receipt.InputSHA256 != sha256.Sum256([]byte(document)) || receipt.OutputSHA256 != sha256.Sum256([]byte(manifest.String())) {
		t.Error("the receipt is wrong")
	}
	const form = `{"id":9007199254740992,"note":"€","total":4.5}`
	if !strings.Contains(manifest.String(), fmt.Sprintf("%x", sha256.Sum256([]byte(form)))) {
		t.Errorf("the manifest lacks the canonical form's hash: %s", &manifest)
	}
	for text, code := range map[string]fault.Code{
		document: "", "\ufeff" + form + "\r\n": "",
		strings.Replace(form, "4.5", "45e-1", 1): "",
		strings.Replace(form, "4.5", "45", 1):    fault.InvalidSignature,
		strings.Replace(form, "0992", "0993", 1): fault.UnsupportedDocument, // the same double
		`{"total":1,` + form[1:]:                 fault.MalformedDocument,
		"":                                       fault.EmptyDocument,
	} {
		opts := formats.ParseOptions{Payload: strings.NewReader(text)}
		want(t, text, must.Get(v.Verify(t.Context(), pack.Parse, strings.NewReader(manifest.String()), opts, trust.Request{})), code, "")
	}
	want(t, "taken for a folder's", verify(v, manifest.String(), release(), trust.Request{}), fault.SourceNotFound, "one JSON document")
	folders := strings.NewReader(signFiles(release(), id, formats.PackOptions{}))
	want(t, "a folder's", must.Get(v.Verify(t.Context(), pack.Parse, folders, formats.ParseOptions{}, trust.Request{})), fault.SourceNotFound, "set of files")
}

// listed is a set of files that all read alike.
type listed struct {
	paths []string
	err   error
}

func (l listed) List(context.Context) ([]string, error) { return l.paths, nil }

func (l listed) Open(context.Context, string) (io.ReadCloser, error) {
	return io.NopCloser(iotest.ErrReader(l.err)), nil
}

func TestSigningRefusals(t *testing.T) {
	id, one := testpki.Root("Publisher"), listed{[]string{"a"}, io.EOF}
	outage := fault.New(fault.StoreUnavailable, "down")
	for name, c := range map[string]struct {
		files listed
		opts  formats.Options
		code  fault.Code
	}{
		"no files":      {listed{paths: []string{formats.PackManifest}}, formats.Options{}, fault.EmptyDocument},
		"path outside":  {listed{paths: []string{"../a"}}, formats.Options{}, fault.UnsupportedDocument},
		"not UTF-8":     {listed{paths: []string{"\xe9"}}, formats.Options{}, fault.UnsupportedDocument},
		"outage":        {listed{one.paths, outage}, formats.Options{}, fault.StoreUnavailable},
		"level":         {one, formats.Options{Level: formats.BT}, fault.InvalidRequest},
		"no series":     {one, formats.Options{Pack: formats.PackOptions{Version: 1}}, fault.InvalidRequest},
		"huge version":  {one, formats.Options{Pack: formats.PackOptions{Series: "s", Version: 1 << 53}}, fault.InvalidRequest},
		"negative days": {one, formats.Options{Pack: formats.PackOptions{ValidDays: -1}}, fault.InvalidRequest},
	} {
		if _, err := pack.SignFiles(t.Context(), io.Discard, c.files, id.Signer(), c.opts); fault.CodeOf(err) != c.code {
			t.Errorf("%s: %v", name, err)
		}
	}

	manifest := strings.NewReader(signFiles(fstest.MapFS{"a": {}}, id, formats.PackOptions{}))
	v := &trust.Verifier{Policy: trust.Pin(id.Cert)}
	if _, err := v.Verify(t.Context(), pack.ParseFiles(listed{one.paths, outage}), manifest, formats.ParseOptions{}, trust.Request{}); !errors.Is(err, outage) {
		t.Errorf("an outage must give no verdict, and gave %v", err)
	}
}

func TestFrozenSample(t *testing.T) {
	manifest := string(must.Get(os.ReadFile("testdata/release/" + formats.PackManifest)))
	envelope := must.Get(pack.Parse(t.Context(), strings.NewReader(manifest), formats.ParseOptions{}))
	if envelope.Artifact != (formats.Artifact{Tenant: "acme", Environment: "production", Series: "rates", Version: 7}) {
		t.Errorf("it says %+v", envelope.Artifact)
	}
	v := &trust.Verifier{Policy: trust.Pin(envelope.Signatures[0].Certificate)}
	want(t, "sample", verify(v, manifest, os.DirFS("testdata/release"), trust.Request{At: time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)}), "", "")
}

func FuzzParse(f *testing.F) {
	id, other := testpki.Root("Publisher"), release()
	v := &trust.Verifier{Policy: trust.Pin(id.Cert)}
	maps.Copy(other, fstest.MapFS{"a.txt": {Data: []byte("never signed")}})
	f.Add(signFiles(release(), id, formats.PackOptions{Series: "s", ValidDays: 1}))
	f.Add(`[1e400,-0.0,"\ud800",{"":null}]`)
	f.Fuzz(func(t *testing.T, manifest string) {
		if r := verify(v, manifest, other, trust.Request{}); r.Verdict != trust.Rejected {
			t.Errorf("%s for %q", r.Verdict, manifest)
		}
	})
}
