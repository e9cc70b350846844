package batch

import (
	"context"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/bmatcuk/doublestar/v4"
	"golang.org/x/text/unicode/norm"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// Selection chooses among a run's files, and names their outputs. The zero value takes them all.
type Selection struct {
	Include, Exclude []string // globs
	Suffix           string   // goes before the extension of each output
}

// The reasons for skipping a file, as the summary gives them.
const (
	skippedSystemFile  = "system or lock files"
	skippedNotIncluded = "not included"
	skippedExcluded    = "excluded"
	skippedSuperseded  = "superseded records, of objects that have changed"
	skippedOutput      = "named like outputs"
)

func (s Selection) validate(request tasks.Job) error {
	globs := slices.Concat(s.Include, s.Exclude)
	for _, glob := range globs {
		if strings.Trim(glob, "/") == "" || !doublestar.ValidatePattern(filepath.ToSlash(glob)) {
			return fault.New(fault.InvalidRequest, "%q is not a glob", glob).WithHint("write it like '*.pdf', 'drafts' or '2026/**/*.{pdf,xml}'")
		}
	}
	if strings.ContainsAny(s.Suffix, `/\`) || strings.ContainsFunc(s.Suffix, unicode.IsControl) {
		return fault.New(fault.InvalidRequest, "--suffix %q cannot be part of a file's name", s.Suffix).WithHint("write it like -signed")
	}
	if request.TakesPrefix() && (len(globs) > 0 || s.Suffix != "") {
		return fault.New(fault.InvalidRequest, "format %s covers every file of a folder with one output", request.Format).
			WithHint("leave out --include, --exclude and --suffix")
	}
	return nil
}

// skipsMember says why a file that was found in a folder is skipped, or returns "". name is
// relative to that folder.
func (s Selection) skipsMember(request tasks.Job, name string) string {
	if plan.IsSuperseded(request, name) {
		return skippedSuperseded
	}
	if plan.IsSystemFile(name) {
		return skippedSystemFile
	}
	return s.skips(name)
}

// skips is skipsMember for any file. Globs apply to files that are named too, since a shell may
// have named them.
func (s Selection) skips(name string) string {
	switch {
	case s.Suffix != "" && s.namedLikeOutput(name):
		return skippedOutput
	case len(s.Include) > 0 && !matchesAny(s.Include, name):
		return skippedNotIncluded
	case matchesAny(s.Exclude, name):
		return skippedExcluded
	}
	return ""
}

// skipsFolder says why nothing in a folder is wanted, or returns "".
func (s Selection) skipsFolder(name string) string {
	// No file has this name, so only a rule for the folder as a whole can match.
	inside := name + "/\x00"
	switch {
	case plan.IsSystemFile(inside):
		return skippedSystemFile
	case matchesAny(s.Exclude, inside):
		return skippedExcluded
	}
	return ""
}

// namedLikeOutput goes by the name alone, since an output's source may have been removed.
func (s Selection) namedLikeOutput(name string) bool {
	name = fold(name)
	suffix := fold(s.Suffix)
	if strings.HasSuffix(name, suffix) || strings.HasSuffix(strings.TrimSuffix(name, path.Ext(name)), suffix) {
		return true
	}
	_, _, isSignature := catalog.BySuffix(name)
	return isSignature || plan.IsProof(name)
}

// matchesAny reads globs as .gitignore does. One without a slash matches at any depth, and one
// that matches a folder covers all that is in it.
func matchesAny(globs []string, name string) bool {
	name = fold(name)
	return slices.ContainsFunc(globs, func(glob string) bool {
		glob, folderOnly := strings.CutSuffix(fold(filepath.ToSlash(glob)), "/")
		if !strings.Contains(glob, "/") {
			glob = "**/" + glob
		}
		glob = strings.TrimPrefix(strings.TrimPrefix(glob, "./"), "/")
		return !folderOnly && doublestar.MatchUnvalidated(glob, name) || doublestar.MatchUnvalidated(glob+"/**/*", name)
	})
}

// fold removes the differences that people do not see in names: scanners write SCAN.PDF, and macOS
// writes an accent as a character of its own.
func fold(name string) string { return strings.ToLower(norm.NFC.String(name)) }

// besideSource returns the destination of a request that has a suffix and names none.
func (r *Run) besideSource(ctx context.Context, source string) string {
	if !remote(source) {
		if isFolder(source) {
			return source
		}
		return filepath.Dir(source)
	}
	ref, _ := store.ParseRef(source) // a bad address is refused later
	if ref.IsPrefix() || !plan.Exists(ctx, r.Store, source) && r.holdsObjects(ctx, ref.Join("")) {
		return ref.Join("").String()
	}
	return source[:strings.LastIndex(source, "/")+1]
}

// withSuffix puts the suffix into the name of a document's output. A format that adds an extension
// needs none, and a detached signature must keep its document's name to be matched with it.
func (r *Run) withSuffix(ctx context.Context, doc document) document {
	if r.Selection.Suffix == "" || doc.err != nil || doc.restaged {
		return doc
	}
	if r.formatOf(ctx, doc).Suffix == "" {
		extension := path.Ext(doc.Name)
		doc.Name = strings.TrimSuffix(doc.Name, extension) + r.Selection.Suffix + extension
	}
	return doc
}

// formatOf returns the format that a document will be signed in. It reads the document only if
// the name does not tell, and leaves any failure for the job to report.
func (r *Run) formatOf(ctx context.Context, doc document) catalog.Format {
	possible := catalog.Possible(doc.Format, doc.Source)
	if len(possible) == 1 || possible[0].Suffix == "" {
		return possible[0]
	}
	src, closer, err := r.open(ctx, doc.Source)
	if err != nil {
		return possible[0]
	}
	defer closer.Close()
	format, err := catalog.ForSigning(doc.Format, doc.Source, src)
	if err != nil {
		return possible[0]
	}
	return format
}
