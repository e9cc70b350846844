package batch

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"iter"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store/manifest"
	"github.com/signmill/signmill/tasks"
)

// document is a request narrowed to one job, whose source and destination may still be local paths.
type document struct {
	tasks.Job
	err     error  // why it cannot be submitted
	skipped string // why it is not submitted, though nothing is wrong
	watched bool   // a watch has found it complete at its SourceVersion

	// What stage has done for it.
	uploads   []string // the URLs of its copies in the staging prefix
	downloads bool     // its output is written there too
	restaged  bool     // this is its second batch
}

// documents expands every request. An error is one that stops the whole run.
func (r *Run) documents(ctx context.Context, requests []tasks.Job) iter.Seq2[document, error] {
	return func(yield func(document, error) bool) {
		for _, request := range requests {
			none := fault.New(fault.SourceNotFound, "holds no documents").WithHint("check the name")
			found := false
			for doc, err := range r.expand(ctx, request) {
				if !yield(doc, err) || err != nil {
					return
				}
				if doc.skipped == "" || doc.Source == request.Source {
					found = true
				} else {
					none = fault.New(fault.SourceNotFound, "holds only files that are skipped").WithHint("check the name, and any --include, --exclude or --suffix")
				}
			}
			if !found && !yield(document{Job: request, err: none}, nil) {
				return
			}
		}
	}
}

// expand yields the files or objects of one request, with those that are skipped.
func (r *Run) expand(ctx context.Context, request tasks.Job) iter.Seq2[document, error] {
	if remote(request.Source) && r.API != nil { // a worker lists a prefix
		if isFolder(request.Source) || request.Operation == tasks.Archive {
			return each([]document{{Job: request}})
		}
		return each([]document{r.single(request)})
	}
	if remote(request.Source) {
		return r.remoteDocuments(ctx, request)
	}
	return r.localDocuments(request)
}

// each yields documents that are already known.
func each(docs []document) iter.Seq2[document, error] {
	return func(yield func(document, error) bool) {
		for _, doc := range docs {
			if !yield(doc, nil) {
				return
			}
		}
	}
}

// single is the document of a request that names just one.
func (r *Run) single(request tasks.Job) document {
	request.Name = cmp.Or(request.Name, path.Base(filepath.ToSlash(absolute(request.Source))))
	if isFolder(request.Payload) && !catalog.IsManifest(request.Source) {
		request.Payload = plan.PayloadIn(request.Payload, path.Base(request.Source))
	}
	return document{Job: request, skipped: r.Selection.skips(path.Base(filepath.ToSlash(request.Source)))}
}

func (r *Run) localDocuments(request tasks.Job) iter.Seq2[document, error] {
	return func(yield func(document, error) bool) {
		switch info, err := os.Stat(request.Source); {
		case err != nil && request.Operation == tasks.Archive:
			yield(document{Job: request, err: localError(err)}, nil)
			return
		case err != nil || !info.IsDir():
			yield(r.single(request), nil)
			return
		case request.TakesPrefix():
			yield(document{Job: request}, nil)
			return
		case request.Operation == tasks.Verify:
			signed := catalog.ManifestIn(func(name string) bool { return exists(filepath.Join(request.Source, name)) })
			if signed != "" {
				request.Source = filepath.Join(request.Source, signed)
				yield(r.single(request), nil)
				return
			}
		}
		root := request.Source + string(filepath.Separator) // the separator follows a link
		inPlace := sameLocation(request.To, request.Source)
		_ = filepath.WalkDir(root, func(file string, entry fs.DirEntry, err error) error {
			if file != root && (isHidden(request, entry) || !entry.Type().IsRegular() && sameLocation(file, request.To) || r.Printer.IsReport(file)) {
				if entry.IsDir() {
					return fs.SkipDir
				}
				return nil
			}
			if err == nil && entry.IsDir() {
				return nil
			}
			name, _ := filepath.Rel(root, file)
			job, wanted := plan.Member(request, file, filepath.ToSlash(name), inPlace, exists)
			doc := document{Job: job, err: localError(err), skipped: r.Selection.skipsMember(request, filepath.ToSlash(name))}
			if err != nil { // a folder that cannot be read may hold files that are wanted
				doc.skipped = r.Selection.skipsFolder(filepath.ToSlash(name))
			}
			if wanted && !yield(doc, nil) {
				return fs.SkipAll
			}
			return nil
		})
	}
}

// isHidden makes an exception for an archive's superseded records, so that they are counted as skipped.
func isHidden(request tasks.Job, entry fs.DirEntry) bool {
	holdsSuperseded := request.Operation == tasks.Verify && entry.Name()+"/" == manifest.Superseded
	return strings.HasPrefix(entry.Name(), ".") && !holdsSuperseded
}

func localError(err error) error {
	cause := err
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		cause = failed.Err
	}
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fault.New(fault.SourceNotFound, "%w", cause).WithHint("check the name")
	case errors.Is(err, fs.ErrPermission):
		return fault.New(fault.AccessDenied, "%w", err).WithHint("check the permissions")
	}
	return err
}
