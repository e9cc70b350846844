// Package sheet reads and writes tables as spreadsheets save and open them.
package sheet

import (
	"encoding/csv"
	"io"
	"strings"
)

// Writer writes CSV in which no cell is taken for a formula.
type Writer struct{ csv *csv.Writer }

// NewWriter starts a table with a header. Errors surface in Row and Flush.
func NewWriter(w io.Writer, header ...string) *Writer {
	table := &Writer{csv.NewWriter(w)}
	_ = table.Row(header...)
	return table
}

// Row writes a row. A cell that starts like a formula gets an apostrophe in front.
func (w *Writer) Row(cells ...string) error {
	safe := make([]string, len(cells))
	for i, cell := range cells {
		if startsLikeFormula(cell) {
			cell = "'" + cell
		}
		safe[i] = cell
	}
	return w.csv.Write(safe)
}

// startsLikeFormula includes the full-width signs, which East Asian versions of Excel accept.
func startsLikeFormula(cell string) bool {
	return strings.IndexAny(cell, "\t\r") == 0 || strings.IndexAny(strings.TrimSpace(cell), "=+-@＝＋－＠") == 0
}

// Flush writes what is buffered.
func (w *Writer) Flush() error {
	w.csv.Flush()
	return w.csv.Error()
}
