// Package manual holds the documentation and the compatibility promises to the code.
package manual

import (
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
)

var update = flag.Bool("update", false, "write the generated files afresh")

const root = "../.."

func read(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(root, name))
	must.Succeed(t, err)
	return string(data)
}

func TestGeneratedFilesAreCurrent(t *testing.T) {
	for name, generate := range map[string]func(*testing.T) string{
		"commands.md": commandsPage, "errors.md": errorsPage, "config.schema.json": configSchema,
	} {
		t.Run(name, func(t *testing.T) {
			if text := generate(t); *update {
				must.Succeed(t, os.WriteFile(filepath.Join(root, "docs", name), []byte(text), 0o644))
			} else if text != read(t, "docs/"+name) {
				t.Error("it is out of date; run: make docs")
			}
		})
	}
}

const errorsIntroduction = `# Error codes

<!-- "make docs" writes this page from fault/codes.go. -->

A failure has a code, a message that names the thing and the cause, and often a hint. Branch on the code, which
[never changes its meaning](compatibility.md); messages and hints may. It is in brackets on the command line,
under "code" in JSON, and what fault.CodeOf returns in Go.

The last column says what becomes of a job that meets the error, where it does not simply fail: it *waits* until
the service is back, or is *retried* a few times.
`

func errorsPage(t *testing.T) string {
	file, err := parser.ParseFile(token.NewFileSet(), "", read(t, "fault/codes.go"), parser.ParseComments)
	must.Succeed(t, err)
	outcomes := map[fault.Class]string{fault.Transient: "retried", fault.Outage: "waits"}
	page := errorsIntroduction
	for _, decl := range file.Decls {
		group, ok := decl.(*ast.GenDecl)
		if !ok || group.Tok != token.CONST || fmt.Sprint(group.Specs[0].(*ast.ValueSpec).Type) != "Code" {
			continue
		}
		title, _, _ := strings.Cut(group.Doc.Text(), ".")
		page += "\n## " + title + "\n\n| Code | Meaning | The job |\n|---|---|---|\n"
		for _, spec := range group.Specs {
			constant := spec.(*ast.ValueSpec)
			code := fault.Code(strings.Trim(constant.Values[0].(*ast.BasicLit).Value, `"`))
			meaning := strings.TrimSpace(constant.Comment.Text())
			if meaning == "" {
				t.Errorf("%s needs a comment that says what it means", code)
			}
			outcome := outcomes[code.Class()]
			if code == fault.WrongPIN { // permanent for a caller of hsm, but a worker waits for a new PIN
				outcome = outcomes[fault.Outage]
			}
			page += fmt.Sprintf("| `%s` | %s | %s |\n", code, meaning, outcome)
		}
	}
	return page
}
