package pades_test

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func benchmarkSign(b *testing.B, src formats.Source, by *signing.Signer, opts formats.PDFOptions) {
	b.ReportAllocs()
	b.SetBytes(src.Size())
	for b.Loop() {
		if _, err := pades.Sign(b.Context(), io.Discard, src, by, formats.Options{PDF: opts}); err != nil {
			b.Fatal(err)
		}
	}
}

func benchmarkVerify(b *testing.B, file []byte) {
	b.ReportAllocs()
	b.SetBytes(int64(len(file)))
	for b.Loop() {
		if _, err := verify(b, file, ""); err != nil {
			b.Fatal(err)
		}
	}
}

// BenchmarkInvoice sets signing 100 KB beside its baseline, which is the key and one pass of SHA-256.
func BenchmarkInvoice(b *testing.B) {
	invoice := sample.Invoice{Size: 100_000}.PDF()
	for _, algorithm := range []signing.Algorithm{signing.PS256, signing.ES256} {
		by := testpki.Signer(algorithm)
		b.Run(string(algorithm)+"/baseline", func(b *testing.B) {
			for b.Loop() {
				digest, _ := algorithm.Digest(bytes.NewReader(invoice))
				if _, err := by.Sign(b.Context(), strings.NewReader(string(digest))); err != nil {
					b.Fatal(err)
				}
			}
		})
		b.Run(string(algorithm)+"/sign", func(b *testing.B) { benchmarkSign(b, bytes.NewReader(invoice), by, formats.PDFOptions{}) })
	}
	b.Run("PS256/seal", func(b *testing.B) {
		benchmarkSign(b, bytes.NewReader(invoice), signer(), formats.PDFOptions{Seal: &formats.Seal{}})
	})
	b.Run("PS256/verify", func(b *testing.B) { benchmarkVerify(b, sign(b, invoice, formats.PDFOptions{})) })
}

// BenchmarkPages shows how time and memory grow with the document.
func BenchmarkPages(b *testing.B) {
	for _, pages := range []int{100, 1000, 10_000} {
		file := sample.Invoice{Pages: pages}.PDF()
		b.Run(fmt.Sprint("sign/", pages), func(b *testing.B) {
			benchmarkSign(b, formats.Stream(bytes.NewReader(file)), signer(), formats.PDFOptions{})
		})
		b.Run(fmt.Sprint("compare/", pages), func(b *testing.B) {
			benchmarkVerify(b, sign(b, sign(b, file, formats.PDFOptions{}), formats.PDFOptions{}))
		})
	}
}

func BenchmarkTwoGigabytes(b *testing.B) {
	const size = 2 << 30
	file, err := os.CreateTemp(b.TempDir(), "")
	if err != nil {
		b.Fatal(err)
	}
	defer file.Close()
	if err := (sample.Invoice{Pages: 1000, Size: size}).WritePDF(file); err != nil {
		b.Fatal(err)
	}
	benchmarkSign(b, io.NewSectionReader(file, 0, size), signer(), formats.PDFOptions{})
}
