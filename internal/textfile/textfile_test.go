package textfile

import (
	"strings"
	"testing"
	"time"
)

func TestDecode(t *testing.T) {
	for name, data := range map[string]string{
		"utf-8":           "aé€",
		"utf-8 with mark": "\xef\xbb\xbfaé€",
		"utf-16le":        "\xff\xfea\x00\xe9\x00\xac\x20",
		"utf-16be":        "\xfe\xff\x00a\x00\xe9\x20\xac",
		"utf-16 unmarked": "a\x00\xe9\x00\xac\x20",
		"utf-32le":        "\xff\xfe\x00\x00a\x00\x00\x00\xe9\x00\x00\x00\xac\x20\x00\x00",
		"windows-1252":    "a\xe9\x80",
	} {
		if got, err := Decode([]byte(data)); string(got) != "aé€" {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	if _, err := Decode([]byte("PK\x03\x04\x00\x00")); err == nil {
		t.Error("a zip file was taken for text")
	}
}

func TestDecodeDoesNotGuessWrongly(t *testing.T) {
	for name, data := range map[string]string{
		"utf-8 with a stray byte": "a\nMüller \xe9",
		"the same, with a mark":   "\xef\xbb\xbfa\nb\xe9",
		"windows-1251":            "a\n\xd1\xf7\xe5\xf2",
		"gbk":                     "a\n\xb7\xa2\xc6\xb1",
	} {
		if got, err := Decode([]byte(data)); err == nil || !strings.Contains(err.Error(), "line 2") {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
	if got, err := Decode([]byte("\x84Gr\xf6\xdfe\x93 \xab\xa0\xe9t\xe9\xa0\xbb S\xc3O")); string(got) != "„Größe“ «\u00a0été\u00a0» SÃO" {
		t.Errorf("got %q, %v", got, err)
	}
}

type settings struct {
	A map[string]struct{ Idle time.Duration }
	B time.Time
	C []struct {
		Name  string
		Count int
		Until time.Time
	}
}

// yamlErrors has texts with what their errors must say. None may repeat the value 123x.
var yamlErrors = []struct{ text, want string }{
	{"", "is empty"},
	{"a: {}\n---\na: {}", "more than one"},
	{"123x", "line 1: the file must have keys below it"},
	{"a:\n  x: {idel: 1s}", "line 2: unknown key a.x.idel"},
	{"c:\n- name: n\n- title: n\n  count: 123x", "line 3: unknown key c[1].title; line 4: c[1].count must be a number"},
	{"a:\n  x:\n    idle: 123x", "line 3: a.x.idle must be a duration"},
	{"a:\n  x:\n    idle: 1s\n    idle: 2s", "line 4: a.x.idle is already defined on line 3"},
	{"c: [{name: n, count: 123x}]", "line 1: c[0].count must be a number"},
	{"c: [{count: '1'}]", "line 1: c[0].count must be a number, without quotes"},
	{"c:\n  name: n", "line 2: c must be a list"},
	{"c: [{name: {x: 1}}]", "line 1: c[0].name must be a single value"},

	{"a: {}\nb: 02.01.2030", "line 2: b must be a date such as 2030-12-31"},
	{"c:\n- name: 123x\n  until: 123x", "line 3: c[0].until must be a date"},
	{"c:\n- count: 1\n- until: 2030-02-31\n- until: ''", "line 3: c[1].until must be a date"},
	{"a: {}\nb: \"2030-01-02\"", "line 2: b must be a date without quotes"},

	{"a:\n  x:\n    n: 1\n\n   m: 2\nb: 1\n", "line 5 (m) does not fit the lines above it"},
	{"a:\n\tx: {}", "line 2 is indented with a tab"},
	{"a:\u00a0\n  x: {}", "line 1 (a) has a no-break space"},
	{"```yaml\na: {}\n```", "line 1 is a Markdown fence"},
	{"a:\n  x:123x\n\n  y: {}", "line 2 (x) needs a space after the colon"},
	{"c:\n- name: \"123x\n  count: 1\n- name: \"n\"\n", "line 2 (name) opens a quote"},
	{"c:\n- name: @123x", "line 2 (name) has a value that needs quotes"},
	{"c:\n- name: *123x", "line 2 (name) has a value that needs quotes"},
	{"c:\n- name: Re: 123x", "line 2 (name) has a value that needs quotes"},
	{"c:\n- name: {signer} 123x", "line 2 (name) has a value that needs quotes"},
	{"b: 1: 2", "line 1 (b) has a value that needs quotes"},
	{"c:\n- {name: n\n", "line 2: did not find expected ',' or '}'"},
}

func TestYAMLErrorsNameTheLineAndKey(t *testing.T) {
	for _, c := range yamlErrors {
		err := DecodeYAML([]byte(c.text), new(settings))
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "123x") {
			t.Errorf("%q: got %v, want %s", c.text, err, c.want)
		}
	}
}

func FuzzDecodeYAML(f *testing.F) {
	for _, c := range yamlErrors {
		f.Add([]byte(c.text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		if err := DecodeYAML(text, new(settings)); err != nil && err.Error() == "" {
			t.Error("the error says nothing")
		}
	})
}
