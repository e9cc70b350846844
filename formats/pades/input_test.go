package pades_test

import (
	"bytes"
	"compress/zlib"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/dev/sample"
)

// hybrid returns a file whose page is listed only in an XRefStm, as Word writes them.
func hybrid(t testing.TB) []byte {
	file := document(objects{
		3: "", 6: stream("/Type/ObjStm/N 1/First 4", "3 0 "+page("")),
		7: stream("/Type/XRef/Size 8/Index[3 1]/W[1 1 1]/Filter/ASCIIHexDecode", "020600>"),
	})
	return replace(t, file, "/Root", fmt.Sprintf("/XRefStm %d/Root", bytes.Index(file, []byte("7 0 obj"))))
}

func oddFiles(t testing.TB) map[string][]byte {
	plain, invoice := document(), sample.Invoice{Pages: 3}.PDF()
	packed := rewritten(t, invoice, "--object-streams=generate")
	revised := plain
	for i := range 40 {
		revised = revise(revised, objects{4: stream("", fmt.Sprintf("BT /F 12 Tf 40 250 Td (Pay %d EUR) Tj ET", i))})
	}
	all := func(file []byte, old, with string) []byte { return bytes.ReplaceAll(file, []byte(old), []byte(with)) }
	return map[string][]byte{
		"object streams":            packed,
		"linearized":                rewritten(t, invoice, "--linearize"),
		"linearized with streams":   rewritten(t, packed, "--linearize"),
		"hybrid":                    hybrid(t),
		"many revisions":            revised,
		"PDF 2.0":                   replace(t, plain, "%PDF-1.7", "%PDF-2.0"),
		"CR line ends":              all(plain, "\n", "\r"),
		"no line end at the end":    bytes.TrimSpace(plain),
		"junk before the header":    append([]byte("HTTP/1.1 200 OK\r\n\r\n"), plain...),
		"junk after the end":        append(slices.Clone(plain), "<html>\xFF\x00</html>"...),
		"padding after the end":     append(slices.Clone(plain), make([]byte, 70_000)...),
		"rows of 19 bytes":          all(invoice, " n \n", " n\n"),
		"rows of 21 bytes":          all(invoice, " n \n", " n \r\n"),
		"table numbered from 1":     replace(t, invoice, "xref\n0 ", "xref\n1 "),
		"Size too low":              replace(t, plain, "/Size 6", "/Size 3"),
		"startxref wrong":           regexp.MustCompile(`startxref\n\d+`).ReplaceAll(plain, []byte("startxref\n77")),
		"no startxref":              regexp.MustCompile(`startxref\n\d+`).ReplaceAll(plain, nil),
		"one offset wrong":          replace(t, replace(t, plain, "\n3 0 obj", "3 0 obj"), "\n4 0 obj", "\n\n4 0 obj"),
		"an unused offset wrong":    replace(t, replace(t, plain, "\n5 0 obj", "5 0 obj"), "\nxref", "\n\nxref"),
		"all offsets wrong":         replace(t, revised, "%PDF-1.7\n", "%PDF-1.7\n% a line that a mailer added\n"),
		"offsets wrong, in streams": replace(t, packed, "%PDF-1.7\n", "%PDF-1.7\n% a line that a mailer added\n"),
		"Length wrong":              replace(t, hybrid(t), "/Length 7>", "/Length 3>"),
		"Prev is a loop":            replace(t, plain, "/Root", fmt.Sprintf("/Prev %d/Root", bytes.Index(plain, []byte("xref")))),
		"NaN for a number":          document(objects{3: page("/TrimBox[0 0 NaN NaN]")}),
		"a stale kid":               document(objects{2: "<</Type/Pages/Count 1/Kids[9 0 R 6 0 R 3 0 R]>>", 6: "<</Type/Pages/Count 0/Kids[]>>"}),
		"a loop of fields":          document(objects{1: catalog("/AcroForm<</Fields[6 0 R null]>>"), 6: "<</T(a)/Parent 6 0 R/Kids[6 0 R]>>"}),
	}
}

func TestOddFilesAreSigned(t *testing.T) {
	t.Parallel()
	for name, input := range oddFiles(t) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			output := sign(t, sign(t, input, formats.PDFOptions{}), formats.PDFOptions{})
			accepted(t, input, output, "", 2)
			before := run(t, "pdftotext", "-q", save(t, input), "-")
			after := run(t, "pdftotext", "-q", save(t, output), "-")
			if before != after && before != "" {
				t.Errorf("the text was %q, and is %q", before, after)
			}
		})
	}
}

func TestDamagedFilesAreRefused(t *testing.T) {
	t.Parallel()
	none, plain := formats.PDFOptions{}, document()
	refused(t, nil, none, fault.EmptyDocument, "empty")
	refused(t, []byte("<html>Not found</html>"), none, fault.MalformedDocument, "not a PDF")
	refused(t, document(objects{1: "<</Type/Catalog>>"}), none, fault.MalformedDocument, "catalog")
	refused(t, document(objects{2: "<</Type/Pages/Count 0/Kids[]>>"}), none, fault.MalformedDocument, "no pages")
	refused(t, document(objects{2: "<</Type/Pages/Count 1/Kids[2 0 R]>>"}), none, fault.MalformedDocument, "loop")
	refused(t, document(objects{3: page("/A(never closed")}), none, fault.MalformedDocument, "never ends")
	refused(t, replace(t, plain, "5 0 obj\n"+latest(t, plain, 5), ""), none, fault.MalformedDocument, "object 5 is missing")
	refused(t, replace(t, hybrid(t), "ASCIIHexDecode", "CCITTFaxDecode"), none, fault.UnsupportedDocument, "CCITTFaxDecode")

	invoice := sample.Invoice{Pages: 2}.PDF()
	for _, whole := range [][]byte{invoice, rewritten(t, invoice, "--linearize"), sign(t, invoice, none)} {
		for cut := 20; cut < len(whole)-30; cut += 97 {
			if !bytes.Contains(whole[max(0, cut-40):cut], []byte("startxref")) { // that would be a whole earlier revision
				refused(t, whole[:cut], none, fault.MalformedDocument, "damaged")
			}
		}
	}
}

func TestLimits(t *testing.T) {
	t.Parallel()
	var bomb bytes.Buffer
	compressor, _ := zlib.NewWriterLevel(&bomb, zlib.BestSpeed)
	for range 65 {
		_, _ = compressor.Write(make([]byte, 1<<20))
	}
	_ = compressor.Close()
	packed := document(objects{6: stream("/Type/XRef/Size 7/W[1 1 1]/Filter/FlateDecode", bomb.String())})
	revisions := document()
	previous := bytes.Index(revisions, []byte("xref"))
	for range 4100 {
		here := len(revisions)
		revisions, previous = fmt.Appendf(revisions, "xref\ntrailer<</Root 1 0 R/Prev %d>>\nstartxref\n%d\n%%%%EOF\n", previous, here), here
	}
	for words, input := range map[string][]byte{
		"nested":    document(objects{1: catalog("/A" + strings.Repeat("[", 100_000))}),
		"values":    document(objects{1: catalog("/A[" + strings.Repeat("0 ", 1<<20) + "]")}),
		"objects":   replace(t, document(), "/Size 6", "/Size 9000000"),
		"unpacks":   replace(t, packed, "/Root", fmt.Sprintf("/XRefStm %d/Root", bytes.Index(packed, []byte("6 0 obj")))),
		"revisions": revisions,
	} {
		refused(t, input, formats.PDFOptions{}, fault.TooLarge, words)
	}
}

func TestALargeFormIsWithinTheLimits(t *testing.T) {
	t.Parallel()
	fields, kids := objects{1: catalog("/AcroForm<</Fields[6 0 R]>>")}, []byte("<</T(table)/FT/Tx/Kids[")
	for number := 7; number < 6000; number++ {
		fields[number] = fmt.Sprintf("<</T(row%d)/Parent 6 0 R/TU(%s)>>", number, strings.Repeat("x", 200))
		kids = fmt.Append(kids, number, " 0 R ")
	}
	fields[6] = string(kids) + "]>>"
	if _, err := verify(t, sign(t, sign(t, document(fields), formats.PDFOptions{}), formats.PDFOptions{}), ""); err != nil {
		t.Error(err)
	}
}

func TestEncryptedFilesStayEncrypted(t *testing.T) {
	t.Parallel()
	plain := document(form())
	for name, cipher := range map[string][]string{
		"RC4-40": {"40"}, "RC4-128": {"128", "--use-aes=n"}, "RC4 filter": {"128", "--force-V4", "--use-aes=n"},
		"AES-128": {"128", "--use-aes=y"}, "clear metadata": {"128", "--use-aes=y", "--cleartext-metadata"},
		"AES-256 R5": {"256", "--force-R5"}, "AES-256": {"256"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			encrypt := func(user string, options ...string) []byte {
				return rewritten(t, plain, slices.Concat([]string{"--allow-weak-crypto", "--encrypt", user, "owner"}, cipher, []string{"--"}, options)...)
			}
			input := encrypt("", "--object-streams=generate")
			opts := formats.PDFOptions{Reason: "A private reason", Field: "seller", Password: "meant for other files"}
			output := sign(t, sign(t, input, opts), formats.PDFOptions{})
			accepted(t, input, output, "", 2)
			holds(t, shown(t, output), `"encrypted": true`, "u:A private reason", `"fullname": "amount"`)
			holds(t, run(t, "pdftotext", save(t, output), "-"), "Pay 100 EUR", "Test Signer")
			if bytes.Contains(output, []byte("private")) {
				t.Error("the reason is not encrypted")
			}

			locked := encrypt("pä€s")
			refused(t, locked, formats.PDFOptions{}, fault.PasswordRequired, "needs a password")
			refused(t, locked, formats.PDFOptions{Password: "wrong"}, fault.PasswordRequired, "does not open")
			accepted(t, locked, sign(t, sign(t, locked, formats.PDFOptions{Password: "pä€s"}), formats.PDFOptions{Password: "owner"}), "owner", 2)
		})
	}
}

func TestEncryptionPermissions(t *testing.T) {
	t.Parallel()
	encrypt := func(modify string) []byte {
		return rewritten(t, document(form()), "--encrypt", "", "owner", "256", "--modify="+modify, "--")
	}
	refused(t, encrypt("form"), formats.PDFOptions{}, fault.NotPermitted, `--field: "seller", "buyer"`)
	refused(t, encrypt("none"), formats.PDFOptions{Field: "buyer"}, fault.NotPermitted, "owner's password")
	sign(t, encrypt("form"), formats.PDFOptions{Field: "buyer"})
	sign(t, encrypt("none"), formats.PDFOptions{Password: "owner"})
	refused(t, replace(t, encrypt("all"), "/Standard", "/PubSec  "), formats.PDFOptions{}, fault.UnsupportedDocument, "PubSec")
}
