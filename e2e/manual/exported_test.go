package manual

import (
	"fmt"
	"go/ast"
	"go/constant"
	"go/doc"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
)

const module = "github.com/signmill/signmill/"

func goList(t *testing.T, args ...string) []string {
	cmd := exec.Command("go", append([]string{"list", "-buildvcs=false"}, args...)...)
	cmd.Dir, cmd.Stderr = root, t.Output()
	output, err := cmd.Output()
	must.Succeed(t, err)
	return strings.Split(strings.TrimSpace(string(output)), "\n")
}

// exportedPackages returns the import paths of all that another module can use.
func exportedPackages(t *testing.T) []string {
	paths := goList(t, "-find", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...")
	return slices.DeleteFunc(paths, func(path string) bool { return strings.Contains(path, "/internal/") })
}

func TestExportedPackagesSayWhereToStart(t *testing.T) {
	for _, path := range exportedPackages(t) {
		names, err := filepath.Glob(filepath.Join(root, strings.TrimPrefix(path, module), "*.go"))
		must.Succeed(t, err)
		var files []*ast.File
		comment := ""
		for _, name := range names {
			file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.ParseComments)
			must.Succeed(t, err)
			files, comment = append(files, file), comment+file.Doc.Text()
		}
		if !strings.Contains(comment, "Start with") {
			t.Errorf(`the comment of %s needs a sentence that begins "Start with"`, path)
		}
		if !slices.ContainsFunc(doc.Examples(files...), func(e *doc.Example) bool { return e.Output != "" }) {
			t.Errorf("%s needs an example with an Output comment", path)
		}
	}
}

// goAPI has a line for each exported name. Parameters' names are left out, since they may change.
// An interface is one line, since a new method would break those who implement it.
func goAPI(t *testing.T) (lines []string) {
	paths, compiled := exportedPackages(t), map[string]string{}
	for _, line := range goList(t, append([]string{"-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, paths...)...) {
		path, file, _ := strings.Cut(line, " ")
		compiled[path] = file
	}
	imports := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })
	for _, path := range paths {
		pkg, err := imports.Import(path)
		must.Succeed(t, err)
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				for _, line := range declare(pkg.Scope().Lookup(name)) {
					lines = append(lines, "go "+strings.TrimPrefix(path, module)+" "+line)
				}
			}
		}
	}
	return lines
}

func declare(object types.Object) []string {
	name := object.Name()
	if c, ok := object.(*types.Const); ok && c.Val().Kind() == constant.String {
		return []string{fmt.Sprintf("%s %s = %s", name, spell(c.Type()), c.Val().ExactString())}
	}
	named, isNamed := object.Type().(*types.Named)
	if _, isType := object.(*types.TypeName); !isType || !isNamed {
		return []string{name + " " + spell(types.Unalias(object.Type()))}
	}
	lines := []string{name + " type " + spell(named.Underlying())}
	if fields, ok := named.Underlying().(*types.Struct); ok {
		lines[0] = name + " type struct"
		for i := range fields.NumFields() {
			if field := fields.Field(i); field.Exported() {
				lines = append(lines, strings.TrimSpace(name+"."+field.Name()+" "+spell(field.Type())+" "+jsonName(fields.Tag(i))))
			}
		}
	}
	for method := range named.Methods() {
		if method.Exported() {
			lines = append(lines, name+"."+method.Name()+" "+spell(method.Type()))
		}
	}
	return lines
}

func jsonName(tag string) string {
	if name, _, _ := strings.Cut(reflect.StructTag(tag).Get("json"), ","); name != "" && name != "-" {
		return "json:" + name
	}
	return ""
}

func spell(typ types.Type) string {
	switch typ := typ.(type) {
	case *types.Signature:
		list := func(tuple *types.Tuple) string {
			var parts []string
			for v := range tuple.Variables() {
				parts = append(parts, spell(v.Type()))
			}
			return strings.Join(parts, ", ")
		}
		parameters := list(typ.Params())
		if typ.Variadic() {
			parameters += "..."
		}
		return strings.TrimSuffix("func("+parameters+") ("+list(typ.Results())+")", " ()")
	case *types.Interface:
		var methods []string
		for method := range typ.Methods() {
			methods = append(methods, method.Name()+" "+spell(method.Type()))
		}
		return "interface{" + strings.Join(methods, "; ") + "}"
	}
	return types.TypeString(typ, func(p *types.Package) string { return strings.TrimPrefix(p.Path(), module) })
}
