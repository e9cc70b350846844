package batch

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/tasks"
)

// preflight refuses a run that is wrong as a whole, before any work starts. It returns the
// number of documents, or 0 where submitting them counts them about as fast. With a suffix, it
// gives the requests that have no destination one beside their source.
func (r *Run) preflight(ctx context.Context, requests []tasks.Job) (count int, err error) {
	for i, request := range requests {
		if err := r.Selection.validate(request); err != nil {
			return 0, err
		}
		if request.To == "" && r.Selection.Suffix != "" {
			requests[i].To = r.besideSource(ctx, request.Source)
		}
		if err := validate(requests[i]); err != nil {
			return 0, fmt.Errorf("%s: %w", request.Source, err)
		}
	}
	if len(requests) == 1 && r.needsNoUpload(requests[0]) && outputsDiffer(requests[0]) {
		return 0, nil
	}
	var outputs marks
	for doc, err := range r.documents(ctx, requests) {
		if err != nil {
			return 0, err
		}
		if doc.skipped != "" {
			continue
		}
		count++
		if doc.err == nil {
			outputs.add(doc.output())
		}
	}
	suspects := outputs.repeated()
	if len(suspects) == 0 {
		return count, nil
	}
	seen := map[string]string{}
	for doc, err := range r.documents(ctx, requests) {
		if err != nil {
			return 0, err
		}
		output := doc.output()
		if _, suspect := slices.BinarySearch(suspects, outputs.of(output)); !suspect || doc.err != nil || doc.skipped != "" {
			continue
		}
		first, taken := seen[output]
		if taken && doc.Operation == tasks.Verify {
			return 0, fault.New(fault.InvalidRequest, "%s is named twice", first).WithHint("name each document once")
		}
		if taken {
			return 0, fault.New(fault.InvalidRequest, "%s and %s would both be written to %s", first, doc.Source, cmp.Or(doc.Name, doc.To)).
				WithHint("name the folder that holds both, or give each its own name in a --list")
		}
		seen[output] = doc.Source
	}
	return count, nil
}

// needsNoUpload reports whether the workers can read a request's source where it lies.
func (r *Run) needsNoUpload(request tasks.Job) bool {
	if r.API != nil {
		return remote(request.Source)
	}
	_, direct := r.sourceURL(request.Tenant, request.Source, false)
	return direct
}

// outputsDiffer reports whether the documents of one source are sure to have different outputs. A
// format that joins signed files gives a.txt and a.txt.p7m the same one.
func outputsDiffer(request tasks.Job) bool {
	format, _ := catalog.Named(request.Format) // auto chooses none that joins
	return len(format.Joins) == 0
}

// output names what no two documents of a run may share.
func (doc document) output() string {
	if doc.Operation == tasks.Verify {
		return doc.Source
	}
	name := doc.Name
	if manifest, signsFolders := formats.SignsFolders(doc.Format); name == "" && signsFolders && manifest == "" {
		name = filepath.Base(absolute(doc.Source)) // a container is named after its folder
	}
	return path.Join(filepath.ToSlash(absolute(doc.To)), name+catalog.LikelySuffix(doc.Format, name))
}

// validate checks a request as a job, with placeholders for its local paths.
func validate(request tasks.Job) error {
	extension := filepath.Ext(request.Source)
	switch {
	case request.Operation != tasks.Archive:
		request.Source = "s3://source/key"
	case remote(request.Source):
		request.Source = strings.TrimSuffix(request.Source, "/") + "/"
	default:
		if info, err := os.Stat(request.Source); err == nil && !info.IsDir() {
			return fault.New(fault.InvalidRequest, "only a folder or a prefix can be archived").WithHint("name the folder that holds it")
		}
		request.Source = "s3://source/"
	}
	request.Payload = ""
	if !remote(request.To) && request.Operation != tasks.Verify {
		if err := localFolder(request.To, extension); err != nil {
			return err.WithHint("pass --to with a folder or an s3:// prefix")
		}
		request.To = "s3://destination/"
	}
	return request.Validate()
}

// localFolder refuses a destination that was not meant as a folder for sources with this extension.
func localFolder(to, extension string) *fault.Error {
	switch info, err := os.Stat(to); {
	case to == "":
		return fault.New(fault.InvalidRequest, "it has no destination")
	case err == nil && !info.IsDir():
		return fault.New(fault.InvalidRequest, "its destination %s is a file", to)
	case strings.Contains(to, "://") || strings.HasPrefix(strings.ToLower(to), "s3:"):
		return fault.New(fault.InvalidRequest, "its destination %s is neither an s3:// or file:// URL nor likely to be a folder", to)
	case err != nil && strings.ContainsFunc(extension, unicode.IsLetter) && strings.EqualFold(filepath.Ext(to), extension):
		return fault.New(fault.InvalidRequest, "its destination %s is named like a file; a new folder of that name needs a / at its end", to)
	}
	return nil
}
