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
	"github.com/signmill/signmill/tasks"
)

// document is a request narrowed to one job, whose source and destination may still be local paths.
type document struct {
	tasks.Job
	err error // why it cannot be submitted
}

// remote reports whether a location is a URL in the store, which workers read and write directly.
// Any other is a local path, whose files travel through the staging prefix.
func remote(location string) bool {
	return strings.HasPrefix(location, "s3://") || strings.HasPrefix(location, "file://")
}

func absolute(location string) string {
	if remote(location) {
		return location
	}
	if abs, err := filepath.Abs(location); err == nil {
		return abs
	}
	return location
}

// sameLocation reports whether two names lead to one file, folder or prefix.
func sameLocation(a, b string) bool {
	if remote(a) || remote(b) {
		return strings.TrimSuffix(a, "/") == strings.TrimSuffix(b, "/")
	}
	first, err := os.Stat(a)
	if err != nil {
		return false
	}
	second, err := os.Stat(b)
	return err == nil && os.SameFile(first, second)
}

// documents expands folders and prefixes. An error is one that stops the whole run.
func (r *Run) documents(ctx context.Context, requests []tasks.Job) iter.Seq2[document, error] {
	return func(yield func(document, error) bool) {
		for _, request := range requests {
			expand := r.localDocuments
			if remote(request.Source) {
				expand = func(request tasks.Job) iter.Seq2[document, error] { return r.remoteDocuments(ctx, request) }
			}
			found := false
			for doc, err := range expand(request) {
				found = true
				if !yield(doc, err) || err != nil {
					return
				}
			}
			none := fault.New(fault.SourceNotFound, "holds no documents").WithHint("check the name")
			if !found && !yield(document{request, none}, nil) {
				return
			}
		}
	}
}

// single is the document of a request that names just one.
func single(request tasks.Job) document {
	request.Name = cmp.Or(request.Name, path.Base(filepath.ToSlash(absolute(request.Source))))
	if isFolder(request.Payload) && !catalog.IsManifest(request.Source) {
		request.Payload = plan.PayloadIn(request.Payload, path.Base(request.Source))
	}
	return document{Job: request}
}

func isFolder(location string) bool {
	info, err := os.Stat(location)
	return err == nil && info.IsDir() || remote(location) && strings.HasSuffix(location, "/")
}

func exists(file string) bool {
	_, err := os.Stat(file)
	return err == nil
}

func (r *Run) localDocuments(request tasks.Job) iter.Seq2[document, error] {
	return func(yield func(document, error) bool) {
		switch info, err := os.Stat(request.Source); {
		case err != nil || !info.IsDir():
			yield(single(request), nil)
			return
		case request.TakesPrefix():
			yield(document{Job: request}, nil)
			return
		case request.Operation == tasks.Verify:
			manifest := catalog.ManifestIn(func(name string) bool { return exists(filepath.Join(request.Source, name)) })
			if manifest != "" {
				request.Source = filepath.Join(request.Source, manifest)
				yield(single(request), nil)
				return
			}
		}
		root := request.Source + string(filepath.Separator) // the separator follows a link
		inPlace := sameLocation(request.To, request.Source)
		_ = filepath.WalkDir(root, func(file string, entry fs.DirEntry, err error) error {
			if file != root && (strings.HasPrefix(entry.Name(), ".") || !entry.Type().IsRegular() && sameLocation(file, request.To) || r.Printer.IsReport(file)) {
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
			if wanted && !yield(document{job, localError(err)}, nil) {
				return fs.SkipAll
			}
			return nil
		})
	}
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
