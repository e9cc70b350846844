package main

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	archives "github.com/signmill/signmill/internal/store/manifest"
)

// input is a file to validate.
type input struct {
	name     string
	payload  string // where a detached signature's document should be
	folder   string // what a manifest describes, in the payload's place
	required bool   // the user named that very file, so it must exist
	err      error  // why the file was not reached
}

// finder turns the command line's files and folders into inputs.
type finder struct {
	payload    string
	payloadDir bool
	timeOnly   bool   // an evidence record is all that a document needs
	page       string // the report that is being written

	onSuperseded func(name string) // if set, is told of each superseded evidence record that is skipped
}

func newFinder(payload string, timeOnly bool, page string) (finder, error) {
	f := finder{payload: payload, timeOnly: timeOnly, page: page}
	if payload != "" {
		info, err := os.Stat(payload)
		if err != nil {
			return f, fault.New(fault.InvalidRequest, "--payload: %w", err)
		}
		f.payloadDir = info.IsDir()
	}
	return f, nil
}

func (f finder) find(names []string) iter.Seq[input] {
	return func(yield func(input) bool) {
		for _, name := range names {
			if info, err := os.Stat(name); err != nil || !info.IsDir() {
				if !yield(f.file(name, filepath.Base(name))) {
					return
				}
				continue
			}
			empty := true
			if !f.walk(name, "", func(in input) bool { empty = false; return yield(in) }) {
				return
			}
			if empty && !yield(input{name: name, err: fault.New(fault.SourceNotFound, "the folder holds no documents")}) {
				return
			}
		}
	}
}

// walk yields all that a folder holds, so that an unsigned file is rejected and not overlooked.
// It leaves out hidden files, the log's proofs, and documents whose signatures lie beside them.
func (f finder) walk(root, folder string, yield func(input) bool) bool {
	dir := filepath.Join(root, folder)
	if manifest, ok := manifestOf(dir); ok {
		if folder != "" && !catalog.IsManifest(manifest) {
			return true // it is found beside the folder
		}
		return yield(f.file(manifest, filepath.Join(folder, filepath.Base(manifest))))
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return yield(input{name: dir, err: unreadable(err)})
	}
	signedBeside := map[string]bool{}
	for _, entry := range entries {
		format, payload, ok := catalog.BySuffix(entry.Name())
		if ok && format.Detached && !entry.IsDir() && f.payload == "" && (format.Name != formats.EvidenceRecord || f.timeOnly) {
			signedBeside[payload] = true
		}
	}
	for _, entry := range entries {
		relative, name := filepath.Join(folder, entry.Name()), filepath.Join(dir, entry.Name())
		_, isProof := documentOfProof(name)
		more := true
		switch {
		case entry.IsDir() && entry.Name()+"/" == archives.Superseded:
			f.skipSuperseded(name)
		case strings.HasPrefix(entry.Name(), ".") && !hasSuffix(entry.Name()):
		case entry.IsDir():
			more = f.walk(root, relative, yield)
		case signedBeside[entry.Name()] && !hasSuffix(entry.Name()), isProof, f.isPage(name):
		default:
			more = yield(f.file(name, relative))
		}
		if !more {
			return false
		}
	}
	return true
}

// skipSuperseded reports the records of objects' earlier versions, which are no longer there to compare.
func (f finder) skipSuperseded(folder string) {
	if f.onSuperseded == nil {
		return
	}
	for name, err := range filesIn(folder) {
		if err == nil && strings.HasSuffix(name, archives.RecordSuffix) {
			f.onSuperseded(filepath.Join(folder, name))
		}
	}
}

func hasSuffix(name string) bool {
	_, _, ok := catalog.BySuffix(name)
	return ok
}

func (f finder) isPage(name string) bool {
	if filepath.Base(name) != filepath.Base(f.page) {
		return false
	}
	a, errA := os.Stat(name)
	b, errB := os.Stat(f.page)
	return errA == nil && errB == nil && os.SameFile(a, b)
}

func (f finder) file(name, relative string) input {
	in := input{name: name}
	format, beside, ok := catalog.BySuffix(name)
	switch {
	case f.payload != "" && !f.payloadDir:
		in.payload, in.required = f.payload, true
	case !ok || !format.Detached:
	case f.payloadDir:
		in.payload = filepath.Join(f.payload, filepath.Dir(relative), filepath.Base(beside))
	default:
		in.payload = beside
	}
	return f.withFolder(in)
}

// open calls use while the file, and its payload if there is one, can be read.
func (in input) open(use func(parse formats.ParseFunc, src, payload formats.Source) error) (err error) {
	defer func() {
		if bug := recover(); bug != nil {
			err = fault.New(fault.Internal, "reading it failed: %v", bug).WithHint("please report this, with the file")
		}
	}()
	if in.err != nil {
		return in.err
	}
	src, file, err := openSource(in.name)
	if err != nil {
		return err
	}
	defer file.Close()
	if in.folder != "" {
		format, _, _ := catalog.BySuffix(in.name)
		return use(format.Parser(catalog.Dir(in.folder)), src, nil)
	}
	var payload formats.Source
	if in.payload != "" {
		// A missing payload is the format's to report, since the signature may hold its own.
		payload, file, err = openSource(in.payload)
		if err == nil {
			defer file.Close()
		} else if in.required || !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return use(func(ctx context.Context, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
		return catalog.Parse(ctx, in.name, src, opts)
	}, src, payload)
}

func openSource(name string) (formats.Source, io.Closer, error) {
	// Opening a named pipe would wait for ever, so the kind of file is checked first.
	info, err := os.Stat(name)
	if err != nil {
		return nil, nil, unreadable(err)
	}
	if !info.Mode().IsRegular() {
		return nil, nil, fault.New(fault.UnsupportedDocument, "%s is not a regular file", name).WithHint("save a stream to a file first; name a linked folder itself")
	}
	file, err := os.Open(name)
	if err == nil {
		info, err = file.Stat()
		if err == nil {
			return io.NewSectionReader(file, 0, info.Size()), file, nil
		}
		file.Close()
	}
	return nil, nil, unreadable(err)
}

func unreadable(err error) error {
	if errors.Is(err, fs.ErrPermission) {
		return fault.New(fault.AccessDenied, "%w", err).WithHint("check its permissions")
	}
	return fault.New(fault.SourceNotFound, "%w", err).WithHint("check the name; verify reads local files only")
}
