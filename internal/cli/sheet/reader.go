package sheet

import (
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/signmill/signmill/internal/textfile"
)

// Row is a row's cells that are not empty, by column name in lower case.
type Row struct {
	Line  int
	Cells map[string]string
}

// Read reads CSV with any usual separator and encoding, or JSON Lines. The header is the first
// line that names the key column; lines above it are a title. Empty rows are left out, and so
// are columns whose name starts with "#".
func Read(data []byte, key string) ([]Row, error) {
	// The signatures of .xlsx and .ods, and of .xls.
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")) {
		return nil, errors.New("is a workbook; save it as CSV")
	}
	decoded, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	// Old DOS programs end a file with Ctrl-Z.
	text := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\x1a", "").Replace(string(decoded))
	start := strings.TrimSpace(text)
	if strings.HasPrefix(start, "{") {
		return readJSONLines(text)
	}
	if strings.HasPrefix(start, "[") {
		return nil, errors.New("is a JSON array; write one object on each line")
	}
	skipped := 0
	for line := range strings.Lines(text) {
		// The first separator occurs in no real file. It matches a table of one column, whose cells
		// may hold any of the others.
		for _, separator := range "\x1f,;\t|" {
			header, err := newReader(line, separator).Read()
			if err == nil && slices.Contains(columnNames(header), key) {
				return readCSV(newReader(text, separator), skipped)
			}
		}
		text = text[len(line):]
		skipped++
	}
	return nil, fmt.Errorf("has no header line with a column named %q", key)
}

func newReader(text string, separator rune) *csv.Reader {
	r := csv.NewReader(strings.NewReader(text))
	r.Comma = separator
	r.FieldsPerRecord = -1 // rows may differ in length
	r.TrimLeadingSpace = separator != '\t'
	return r
}

func columnNames(header []string) []string {
	names := make([]string, len(header))
	for i, cell := range header {
		names[i] = strings.NewReplacer(" ", "_", "-", "_").Replace(strings.ToLower(strings.TrimSpace(cell)))
	}
	return names
}

func readCSV(r *csv.Reader, skipped int) (rows []Row, err error) {
	header, _ := r.Read() // Read has already parsed this line
	columns := columnNames(header)
	for {
		cells, err := r.Read()
		if errors.Is(err, io.EOF) {
			return rows, nil
		}
		if broken, ok := errors.AsType[*csv.ParseError](err); ok {
			return nil, fmt.Errorf(`line %d: %w; put the cell in quotes, and double each quote inside it`, broken.StartLine+skipped, broken.Err)
		}
		if slices.Equal(columnNames(cells), columns) { // a repeated header, as where two lists were joined
			continue
		}
		line, _ := r.FieldPos(0)
		rows, err = appendRow(rows, line+skipped, columns, cells)
		if err != nil {
			return nil, err
		}
	}
}

func readJSONLines(text string) (rows []Row, err error) {
	for i, line := range strings.Split(text, "\n") {
		line = strings.Trim(line, " \t\ufeff")
		if line == "" {
			continue
		}
		var object map[string]json.RawMessage
		if err := json.Unmarshal([]byte(line), &object); err != nil {
			return nil, fmt.Errorf("line %d is not one JSON object: %w", i+1, err)
		}
		var names, cells []string
		for name, value := range object {
			cell := ""
			if json.Unmarshal(value, &cell) != nil { // a number or a boolean
				cell = string(value)
			}
			names = append(names, name)
			cells = append(cells, cell)
		}
		rows, err = appendRow(rows, i+1, columnNames(names), cells)
		if err != nil {
			return nil, err
		}
	}
	return rows, nil
}

func appendRow(rows []Row, line int, columns, cells []string) ([]Row, error) {
	row := Row{line, map[string]string{}}
	for i, cell := range cells {
		cell = strings.TrimSpace(cell)
		switch {
		case cell == "":
		case i >= len(columns) || columns[i] == "":
			return nil, fmt.Errorf("line %d: %q is in a column with no name; name the column, or put quotes around a cell that holds the separator", line, cell)
		case row.Cells[columns[i]] != "":
			return nil, fmt.Errorf("line %d: there are two columns named %q", line, columns[i])
		case !strings.HasPrefix(columns[i], "#"):
			row.Cells[columns[i]] = cell
		}
	}
	if len(row.Cells) == 0 {
		return rows, nil
	}
	return append(rows, row), nil
}
