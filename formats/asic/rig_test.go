package asic_test

import (
	"archive/zip"
	"bytes"
	"context"
	"crypto/sha256"
	"io"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/asic"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

var (
	root   = testpki.Root("Test Root")
	signer = root.Issue("First Signer", signing.ES256)
	folder = pack.Dir(fstest.MapFS{
		"contract.pdf":            {Data: []byte("%PDF-1.7 pay 100")},
		"annexes/a+b & 50% õ.txt": {Data: []byte("annex")},
		"empty":                   {},
	})
)

func signFolder(t testing.TB, id *testpki.Identity, opts formats.Options) []byte {
	t.Helper()
	var out bytes.Buffer
	receipt, err := asic.SignFiles(context.Background(), &out, folder, id.Signer(), opts)
	if err != nil {
		t.Fatal(err)
	}
	if receipt.InputSHA256 != must.Get(asic.Digest(context.Background(), folder)) || receipt.OutputSHA256 != sha256.Sum256(out.Bytes()) {
		t.Fatal("the receipt has wrong digests")
	}
	return out.Bytes()
}

// run calls a function that writes a container, and checks its receipt.
func run(t testing.TB, src []byte, write func(io.Writer, formats.Source) (formats.Receipt, error)) ([]byte, error) {
	t.Helper()
	var out bytes.Buffer
	receipt, err := write(&out, bytes.NewReader(src))
	if err == nil && (receipt.InputSHA256 != sha256.Sum256(src) || receipt.OutputSHA256 != sha256.Sum256(out.Bytes())) {
		t.Fatal("the receipt has wrong digests")
	}
	return out.Bytes(), err
}

func sign(t testing.TB, with formats.SignFunc, name string, src []byte, id *testpki.Identity, opts formats.Options) ([]byte, error) {
	t.Helper()
	opts.Name = name
	return run(t, src, func(dst io.Writer, src formats.Source) (formats.Receipt, error) {
		return with(context.Background(), dst, src, id.Signer(), opts)
	})
}

func extend(t testing.TB, src []byte, opts formats.Options) ([]byte, error) {
	t.Helper()
	return run(t, src, func(dst io.Writer, src formats.Source) (formats.Receipt, error) {
		return asic.Extend(context.Background(), dst, src, opts)
	})
}

func verifyWith(parse formats.ParseFunc, container []byte, opts formats.ParseOptions) *trust.Report {
	v := trust.Verifier{Policy: trust.AllowAny()}
	return must.Get(v.Verify(context.Background(), parse, bytes.NewReader(container), opts, trust.Request{Claimed: true}))
}

func verify(container []byte) *trust.Report {
	return verifyWith(asic.Parse, container, formats.ParseOptions{})
}

// wantIntact demands one intact signature for each level, and no fault but that the signers are strangers.
func wantIntact(t testing.TB, container []byte, levels ...formats.Level) *trust.Report {
	t.Helper()
	report := verify(container)
	if report.Code != fault.SignerNotVerified || len(report.Signatures) != len(levels) || len(report.Unchecked) > 0 {
		t.Fatalf("got %d signatures, [%s] %s, and unchecked %q", len(report.Signatures), report.Code, report.Message, report.Unchecked)
	}
	for i, s := range report.Signatures {
		if s.Level != levels[i] {
			t.Errorf("signature %d has level %s, want %s", i+1, s.Level, levels[i])
		}
	}
	return report
}

func wantRejected(t testing.TB, report *trust.Report, code fault.Code, text string) {
	t.Helper()
	if report.Verdict != trust.Rejected || report.Code != code || !strings.Contains(report.Message, text) {
		t.Errorf("got %s [%s] %s, want [%s] with %q", report.Verdict, report.Code, report.Message, code, text)
	}
}

func wantCode(t testing.TB, err error, code fault.Code, text string) {
	t.Helper()
	if fault.CodeOf(err) != code || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want [%s] with %q", err, code, text)
	}
}

type file struct{ name, content string }

func unzip(container []byte) (files []file) {
	for _, f := range must.Get(zip.NewReader(bytes.NewReader(container), int64(len(container)))).File {
		files = append(files, file{f.Name, string(must.Get(io.ReadAll(must.Get(f.Open()))))})
	}
	return files
}

func contentOf(container []byte, name string) string {
	for _, f := range unzip(container) {
		if f.name == name {
			return f.content
		}
	}
	return ""
}

func zipOf(files ...file) []byte {
	var b bytes.Buffer
	w := zip.NewWriter(&b)
	for _, f := range files {
		must.Get(io.WriteString(must.Get(w.Create(f.name)), f.content))
	}
	must.Do(w.Close())
	return b.Bytes()
}

// with returns a container in which a file is added or replaced, or removed if its content is "-".
func with(container []byte, name, content string) []byte {
	var files []file
	for _, f := range unzip(container) {
		if f.name != name {
			files = append(files, f)
		}
	}
	if content != "-" {
		files = append(files, file{name, content})
	}
	return zipOf(files...)
}
