package sheet

import (
	"maps"
	"strings"
	"testing"
)

func TestEverySavedFormReadsTheSame(t *testing.T) {
	want := map[string]string{"source": "é, 1.pdf", "certify": "2"}
	for name, text := range map[string]string{
		"clean":        "source,certify\n\"é, 1.pdf\",2\n",
		"excel europe": "\xef\xbb\xbfsep=;\r\nSource;Certify;;\r\n;;;\r\né, 1.pdf;2;;\r\n",
		"windows-1252": "March invoices\n\n SOURCE \tcertify\t#note\r\xe9, 1.pdf\t2\tcall them\r",
		"joined":       "source|certify\nsource|certify\né, 1.pdf | 2",
		"json lines":   "\n{\"Source\":\"é, 1.pdf\",\"certify\":2,\"reason\":null}\r\n",
	} {
		rows, err := Read([]byte(text), "source")
		if err != nil || len(rows) != 1 || !maps.Equal(rows[0].Cells, want) {
			t.Errorf("%s: got %v, %v", name, rows, err)
		}
	}
	if rows, err := Read([]byte("source\na, b;c.pdf"), "source"); err != nil || rows[0].Cells["source"] != "a, b;c.pdf" {
		t.Errorf("one column: got %v, %v", rows, err)
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"a.pdf\nb.pdf":                     "no header line",
		"title\nsource,reason\na.pdf,x,y":  `line 3: "y" is in a column with no name`,
		"source,reason\n\"a.pdf,x\nb.pdf,": "line 2",
		"source,Source\na,b":               "two columns",
		"{\"source\":\"a\"}\n{\"source\"":  "line 2 is not one JSON object",
		"PK\x03\x04":                       "workbook",
	} {
		if _, err := Read([]byte(text), "source"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestFormulasStayText(t *testing.T) {
	var out strings.Builder
	w := NewWriter(&out, "a", "b", "c")
	if err := w.Row("=1+1", "@x", "a=b"); err != nil || w.Flush() != nil || out.String() != "a,b,c\n'=1+1,'@x,a=b\n" {
		t.Errorf("got %q, %v", out.String(), err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte("title\nsource;x\n\"a\";b\n"))
	f.Add([]byte(`{"source":1}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		rows, _ := Read(data, "source")
		for _, row := range rows {
			if row.Line < 1 || len(row.Cells) == 0 {
				t.Errorf("got row %v", row)
			}
		}
	})
}
