package secret

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
)

func file(t *testing.T, content string) Source {
	name := filepath.Join(t.TempDir(), "pin")
	if err := os.WriteFile(name, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return Source{File: name}
}

func TestRead(t *testing.T) {
	t.Setenv("TEST_PIN", "é 1 \n")
	for name, source := range map[string]Source{
		"bare":      file(t, "é 1 "),
		"newline":   file(t, "é 1 \n"),
		"CRLF":      file(t, "é 1 \r\n \t\r\n"),
		"UTF-8 BOM": file(t, "\xef\xbb\xbfé 1 \r\n"),
		"UTF-16 LE": file(t, "\xff\xfe\xe9\x00 \x001\x00 \x00\r\x00\n\x00"),
		"UTF-16 BE": file(t, "\xfe\xff\x00\xe9\x00 \x001\x00 "),
		"env":       {Env: "TEST_PIN"},
		"command":   {Command: "echo noise >&2; echo 'é 1 '"},
	} {
		if got, err := source.Read(t.Context()); got != "é 1 " || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestFailuresNameTheCauseAndNeverTheValue(t *testing.T) {
	for cause, source := range map[string]Source{
		"no such file":       {File: filepath.Join(t.TempDir(), "none")},
		"empty":              file(t, "\n"),
		"not set":            {Env: "TEST_NO_SUCH_PIN"},
		"more than one line": file(t, "hunter2\nuser: me\n"),
		"not UTF-8":          file(t, "hunter2\x00"),
		"longer than":        file(t, strings.Repeat("hunter2", 10000)),
		"exit status 3":      {Command: "echo hunter2; echo hunter2 >&2; exit 3"},
	} {
		_, err := source.Read(t.Context())
		f := fault.From(err)
		if f == nil || f.Code != fault.PINUnavailable || !strings.Contains(f.Message, cause) || strings.Contains(f.Message+f.Hint, "hunter2") {
			t.Errorf("%s: got %+v", cause, f)
		}
	}
}

func TestValidate(t *testing.T) {
	for _, source := range []Source{{}, {Label: "PIN"}, {File: "a", Prompt: true}} {
		if code := fault.CodeOf(source.Validate()); code != fault.InvalidConfig {
			t.Errorf("%#v: got %q", source, code)
		}
	}
}
