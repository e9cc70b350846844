// Package sample makes invoices for the demo, tests and benchmarks.
//
// Start with [Invoice.WritePDF]. The same Invoice always gives the same bytes, and is written
// as a stream, so a file of any size takes no more memory than a small one.
package sample

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
)

// Invoice describes a sample. The zero value is a single page of a few kilobytes.
type Invoice struct {
	Number int   // also seeds the choice of lines and amounts
	Pages  int   // at least one
	Size   int64 // if the pages take less, an incompressible attachment pads the file to exactly this
}

// The objects that every sample has. The branches of the page tree follow, then the pages.
const (
	catalog = iota + 1
	pageRoot
	regularFont
	boldFont
	info
	fileSpec
	attachment
	firstBranch

	pagesPerBranch = 256
)

// PDF returns the invoice as a PDF.
func (inv Invoice) PDF() []byte {
	file := bytes.NewBuffer(make([]byte, 0, inv.Size))
	_ = inv.WritePDF(file) // a Buffer never fails
	return file.Bytes()
}

// WritePDF writes the invoice as a PDF.
func (inv Invoice) WritePDF(dst io.Writer) error {
	pages := max(inv.Pages, 1)
	branches := (pages + pagesPerBranch - 1) / pagesPerBranch
	firstPage := firstBranch + branches
	w := &writer{out: bufio.NewWriterSize(dst, 64<<10), offsets: make([]int64, firstPage+2*pages)}

	w.printf("%%PDF-1.7\n%%\xE2\xE3\xCF\xD3\n")
	w.object(catalog, "<</Type/Catalog/Pages %d 0 R/Lang(en)/Names<</EmbeddedFiles<</Names[(scans.bin) %d 0 R]>>>>>>", pageRoot, fileSpec)
	w.object(pageRoot, "<</Type/Pages/Count %d/Kids[%s]/MediaBox[0 0 595 842]/Resources<</Font<</R %d 0 R/B %d 0 R>>>>>>",
		pages, references(firstBranch, branches, 1), regularFont, boldFont)
	w.object(regularFont, "<</Type/Font/Subtype/Type1/BaseFont/Helvetica/Encoding/WinAnsiEncoding>>")
	w.object(boldFont, "<</Type/Font/Subtype/Type1/BaseFont/Helvetica-Bold/Encoding/WinAnsiEncoding>>")
	w.object(info, "<</Title(Invoice %s)/Producer(Signmill samples)>>", inv.name())
	w.object(fileSpec, "<</Type/Filespec/F(scans.bin)/UF(scans.bin)/EF<</F %d 0 R>>>>", attachment)
	for branch := range branches {
		first := branch * pagesPerBranch
		count := min(pagesPerBranch, pages-first)
		w.object(firstBranch+branch, "<</Type/Pages/Parent %d 0 R/Count %d/Kids[%s]>>", pageRoot, count, references(firstPage+2*first, count, 2))
	}
	layout := newLayout(inv, pages)
	for i := range pages {
		page := firstPage + 2*i // its content stream is the next object
		content := layout.page(i + 1)
		w.object(page, "<</Type/Page/Parent %d 0 R/Contents %d 0 R>>", firstBranch+i/pagesPerBranch, page+1)
		w.object(page+1, "<</Length %d>>\nstream\n%s\nendstream", len(content), content)
	}
	w.finish(inv)
	return w.out.Flush()
}

func (inv Invoice) name() string { return fmt.Sprintf("INV-%06d", inv.Number) }

// references lists count object references, from first on and step apart.
func references(first, count, step int) (list []byte) {
	for i := range count {
		list = fmt.Appendf(list, "%d 0 R ", first+i*step)
	}
	return list
}

// writer counts what it writes. Its bufio.Writer keeps the first error for Flush.
type writer struct {
	out     *bufio.Writer
	written int64
	offsets []int64
}

func (w *writer) printf(format string, args ...any) {
	n, _ := fmt.Fprintf(w.out, format, args...)
	w.written += int64(n)
}

func (w *writer) object(number int, format string, args ...any) {
	w.offsets[number] = w.written
	w.printf("%d 0 obj\n", number)
	w.printf(format, args...)
	w.printf("\nendobj\n")
}

// finish writes the attachment and the cross-references. Their numbers have fixed widths, so
// the attachment's length can be worked out beforehand.
func (w *writer) finish(inv Invoice) {
	const (
		head     = "%d 0 obj\n<</Type/EmbeddedFile/Length %12d>>\nstream\n"
		foot     = "\nendstream\nendobj\n"
		rowWidth = 20
	)
	table := fmt.Sprintf("xref\n0 %d\n0000000000 65535 f \n", len(w.offsets))
	trailer := func(startxref int64) string {
		return fmt.Sprintf("trailer\n<</Size %d/Root %d 0 R/Info %d 0 R/ID[<%032x><%032[4]x>]>>%*s\nstartxref\n%d\n%%%%EOF\n",
			len(w.offsets), catalog, info, uint64(inv.Number), 12-len(fmt.Sprint(startxref)), "", startxref)
	}
	rest := len(fmt.Sprintf(head, attachment, 0)+foot+table+trailer(0)) + rowWidth*(len(w.offsets)-1)
	length := max(0, inv.Size-w.written-int64(rest))

	w.offsets[attachment] = w.written
	w.printf(head, attachment, length)
	var seed [32]byte
	copy(seed[:], inv.name())
	n, _ := io.CopyN(w.out, rand.NewChaCha8(seed), length)
	w.written += n
	w.printf(foot)

	startxref := w.written
	w.printf("%s", table)
	for _, offset := range w.offsets[1:] {
		w.printf("%010d 00000 n \n", offset)
	}
	w.printf("%s", trailer(startxref))
}
