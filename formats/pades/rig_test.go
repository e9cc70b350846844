package pades_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

var signer = sync.OnceValue(func() *signing.Signer { return testpki.Signer(signing.PS256) })

// objects are the bodies of a PDF's objects, by number.
type objects map[int]string

// page is the body of a page that shows object 4, with more entries.
func page(entries string) string {
	return "<</Type/Page/Parent 2 0 R/MediaBox[0 0 400 300]/Contents 4 0 R/Resources<</Font<</F 5 0 R>>>>" + entries + ">>"
}

func catalog(entries string) string { return "<</Type/Catalog/Pages 2 0 R" + entries + ">>" }

func stream(entries, data string) string {
	return fmt.Sprintf("<<%s/Length %d>>\nstream\n%s\nendstream", entries, len(data), data)
}

func widget(entries string) string {
	return "<</Type/Annot/Subtype/Widget/F 4/P 3 0 R" + entries + ">>"
}

// document returns a PDF of one page, with objects added or replaced.
func document(changes ...objects) []byte {
	all := objects{
		1: catalog(""),
		2: "<</Type/Pages/Count 1/Kids[3 0 R]>>",
		3: page(""),
		4: stream("", "BT /F 12 Tf 40 250 Td (Pay 100 EUR) Tj ET"),
		5: "<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>",
	}
	for _, change := range changes {
		maps.Copy(all, change)
	}
	return revise([]byte("%PDF-1.7\n%\xE2\xE3\xCF\xD3"), all)
}

// form has two text fields and two empty signature fields, of which the first locks "amount".
func form() objects {
	return objects{
		1:  catalog("/AcroForm 6 0 R"),
		3:  page("/Annots[7 0 R 8 0 R 9 0 R 10 0 R]"),
		6:  "<</Fields[7 0 R 8 0 R 9 0 R 10 0 R]/DR<</Font<</Helv 5 0 R>>>>>>",
		7:  widget("/FT/Tx/T(amount)/V(100)/Rect[40 200 140 220]"),
		8:  widget("/FT/Tx/T(note)/Rect[40 170 140 190]"),
		9:  widget("/FT/Sig/T(seller)/Rect[40 40 190 90]/Lock<</Action/Include/Fields[(amount)]>>"),
		10: widget("/FT/Sig/T(buyer)/Rect[210 40 360 90]"),
	}
}

// revise appends an incremental update. An empty body frees its object.
func revise(file []byte, changes objects) []byte {
	previous := ""
	if found := regexp.MustCompile(`startxref\s+(\d+)`).FindAllSubmatch(file, -1); found != nil {
		previous = fmt.Sprintf("/Prev %s", found[len(found)-1][1])
	}
	size := slices.Max(slices.Collect(maps.Keys(changes))) + 1
	for _, found := range regexp.MustCompile(`/Size (\d+)`).FindAllSubmatch(file, -1) {
		var before int
		_, _ = fmt.Sscan(string(found[1]), &before)
		size = max(size, before)
	}
	file = append(slices.Clone(file), '\n')
	table := []byte("xref\n0 1\n0000000000 65535 f \n")
	for _, number := range slices.Sorted(maps.Keys(changes)) {
		if changes[number] == "" {
			table = fmt.Appendf(table, "%d 1\n0000000000 00001 f \n", number)
			continue
		}
		table = fmt.Appendf(table, "%d 1\n%010d 00000 n \n", number, len(file))
		file = fmt.Appendf(file, "%d 0 obj\n%s\nendobj\n", number, changes[number])
	}
	return fmt.Appendf(file, "%strailer\n<</Size %d/Root 1 0 R%s>>\nstartxref\n%d\n%%%%EOF\n", table, size, previous, len(file))
}

// latest returns the body that an object has last been given.
func latest(t testing.TB, file []byte, number int) string {
	t.Helper()
	found := regexp.MustCompile(fmt.Sprintf(`(?s)\n%d 0 obj\n(.*?)\nendobj`, number)).FindAllSubmatch(file, -1)
	if found == nil {
		t.Fatalf("there is no object %d", number)
	}
	return string(found[len(found)-1][1])
}

func replace(t testing.TB, file []byte, old, with string) []byte {
	t.Helper()
	at := bytes.LastIndex(file, []byte(old))
	if at < 0 {
		t.Fatalf("the file does not hold %q", old)
	}
	return slices.Concat(file[:at], []byte(with), file[at+len(old):])
}

func trySign(t testing.TB, input []byte, by *signing.Signer, opts formats.Options) ([]byte, formats.Receipt, error) {
	t.Helper()
	var out bytes.Buffer
	receipt, err := pades.Sign(t.Context(), &out, bytes.NewReader(input), by, opts)
	if err == nil {
		checkReceipt(t, receipt, input, out.Bytes())
	}
	return out.Bytes(), receipt, err
}

func checkReceipt(t testing.TB, receipt formats.Receipt, input, output []byte) {
	t.Helper()
	if !bytes.HasPrefix(output, input) {
		t.Fatal("the output does not start with the input")
	}
	if receipt.InputSHA256 != sha256.Sum256(input) || receipt.OutputSHA256 != sha256.Sum256(output) {
		t.Fatal("the receipt has the wrong digests")
	}
}

func sign(t testing.TB, input []byte, opts formats.PDFOptions) []byte {
	t.Helper()
	output, _, err := trySign(t, input, signer(), formats.Options{PDF: opts})
	if err != nil {
		t.Fatal(err)
	}
	return output
}

// refused checks that signing fails for the right reason, with nothing written.
func refused(t *testing.T, input []byte, opts formats.PDFOptions, code fault.Code, words string) {
	t.Helper()
	output, _, err := trySign(t, input, signer(), formats.Options{PDF: opts})
	if fault.CodeOf(err) != code || !strings.Contains(err.Error()+fault.From(err).Hint, words) || len(output) > 0 {
		t.Errorf("got %s: %v after %d bytes; want %s with %q", fault.CodeOf(err), err, len(output), code, words)
	}
}

func parse(t testing.TB, file []byte, password string) *formats.Envelope {
	t.Helper()
	env, err := pades.Parse(t.Context(), bytes.NewReader(file), formats.ParseOptions{Password: password})
	if err != nil {
		t.Fatal(err)
	}
	return env
}

// everySignature returns the signatures and then the document timestamps.
func everySignature(env *formats.Envelope) []formats.Signature {
	all := slices.Clone(env.Signatures)
	for _, stamp := range env.Timestamps {
		all = append(all, stamp.Signature)
	}
	return all
}

// verify returns the first signature's later changes, or the first failure of any signature.
func verify(t testing.TB, file []byte, password string) (report string, err error) {
	t.Helper()
	env, err := pades.Parse(t.Context(), bytes.NewReader(file), formats.ParseOptions{Password: password})
	if err != nil {
		return "", err
	}
	if everySignature(env) == nil {
		return "", fault.New(fault.NoSignature, "there is no signature")
	}
	for i, s := range everySignature(env) {
		if s.Err != nil {
			return "", s.Err
		}
		if err := s.Check(t.Context(), s.Certificate.PublicKey); err != nil && s.Algorithm != "RSA-SHA1" {
			return "", err
		}
		changes, err := s.Coverage(t.Context())
		if err != nil {
			return "", err
		}
		if i == 0 {
			report = strings.Join(changes, "; ")
		}
	}
	return report, nil
}

func save(t testing.TB, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file.pdf")
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// run returns what a tool printed. The tools exit with a failure for a mere warning.
func run(t testing.TB, tool string, args ...string) string {
	t.Helper()
	out, err := exec.Command(tool, args...).CombinedOutput()
	if _, ran := err.(*exec.ExitError); err != nil && !ran { //nolint:errorlint // it is never wrapped
		t.Fatal(err)
	}
	return string(out)
}

// complaints returns qpdf's warnings and errors, without what varies with the file's length.
func complaints(t testing.TB, file []byte, password string) (lines []string) {
	t.Helper()
	path := save(t, file)
	for line := range strings.Lines(run(t, "qpdf", "--check", "--password="+password, path)) {
		if strings.Contains(line, path) && !strings.HasPrefix(line, "checking") || strings.HasPrefix(line, "ERROR") {
			lines = append(lines, regexp.MustCompile(`\d+`).ReplaceAllString(strings.ReplaceAll(line, path, ""), "N"))
		}
	}
	return lines
}

// accepted checks an output with pdfsig, qpdf and our own verifier. It returns what pdfsig says.
func accepted(t testing.TB, input, output []byte, password string, signatures int) string {
	t.Helper()
	said := run(t, "pdfsig", "-nocert", "-upw", password, "-opw", password, save(t, output))
	if got := strings.Count(said, "Signature is Valid"); got != signatures {
		t.Errorf("pdfsig finds %d valid signatures, want %d:\n%s", got, signatures, said)
	}
	if now := complaints(t, output, password); now != nil {
		before := complaints(t, input, password)
		for _, line := range now {
			if !slices.Contains(before, line) {
				t.Errorf("qpdf has a new complaint: %s", line)
			}
		}
	}
	if _, err := verify(t, output, password); err != nil {
		t.Errorf("our verifier says %v", err)
	}
	return said
}

// rangeOf returns the byte range of a file's last signature.
func rangeOf(t testing.TB, file []byte) (r [4]int) {
	t.Helper()
	text := string(file[bytes.LastIndex(file, []byte("/ByteRange")):])
	if _, err := fmt.Sscanf(text, "/ByteRange [%d %d %d %d]", &r[0], &r[1], &r[2], &r[3]); err != nil {
		t.Fatal(err)
	}
	return r
}

// contentsOf returns the value of a file's last signature.
func contentsOf(t testing.TB, file []byte) []byte {
	t.Helper()
	r := rangeOf(t, file)
	der, err := hex.DecodeString(string(file[r[1]+1 : r[2]-1]))
	if err != nil {
		t.Fatal(err)
	}
	return der
}

// rewritten returns a file as qpdf writes it with these options.
func rewritten(t testing.TB, file []byte, options ...string) []byte {
	t.Helper()
	out, err := exec.Command("qpdf", append(options, save(t, file), "-")...).Output()
	if err != nil {
		t.Fatal(options, err)
	}
	return out
}
