package batch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// deliver gives a result the names that the user knows, and downloads its output if the worker
// could not write it to its destination.
func (r *Run) deliver(ctx context.Context, result *tasks.Result, proof proof) error {
	doc := document{Job: result.Job}
	if staged, ok := r.staged.LoadAndDelete(result.ID); ok {
		doc = staged.(document)
		renameSource(result, doc.Source)
	}
	var err error
	switch {
	case result.Output == "":
	case !doc.downloads:
		err = r.deliverInStore(ctx, result, doc, proof)
	case doc.Operation == tasks.Archive: // even if some objects failed
		err = r.downloadRecords(ctx, result, doc.To)
	case result.State == tasks.Succeeded:
		err = r.deliverLocally(ctx, result, doc, proof)
	}
	if r.stageAgain(doc, *result, err) {
		return errStagedAgain
	}
	if err == nil {
		r.unstage(ctx, doc, *result)
	}
	return err
}

// renameSource puts the user's name for a source in place of its job's URL.
func renameSource(result *tasks.Result, name string) {
	there, _ := json.Marshal(result.Job.Source)
	here, _ := json.Marshal(name)
	result.Report = bytes.Replace(result.Report, there, here, 1)
	result.Source = name
}

// deliverInStore is for an output that the worker has written to its destination.
func (r *Run) deliverInStore(ctx context.Context, result *tasks.Result, doc document, proof proof) error {
	url := result.Output
	if !remote(doc.To) {
		result.Output = filepath.Join(doc.To, filepath.FromSlash(strings.TrimPrefix(url, result.Job.To)))
	}
	if proof.data == nil {
		return proof.err
	}
	ref, _ := store.ParseRef(url + plan.ProofSuffix)
	return r.Store.Put(ctx, ref, proof.data, store.CreateOptions{ContentType: "application/json", Overwrite: true})
}

func (r *Run) deliverLocally(ctx context.Context, result *tasks.Result, doc document, proof proof) error {
	name := filepath.FromSlash(strings.TrimPrefix(result.Output, result.Job.To))
	if err := r.download(ctx, result, doc, name); err != nil {
		return err
	}
	result.Output = filepath.Join(doc.To, name)
	if proof.data == nil {
		return proof.err
	}
	return writeLocal(doc.To, name+plan.ProofSuffix, bytesOf(proof.data))
}

// downloaded describes the file that a document has at its local destination, so that a worker
// can recognize an earlier run's output. job is the document as it is submitted.
func downloaded(doc document, job tasks.Job) tasks.Download {
	for _, url := range plan.Outputs(job) {
		local := filepath.Join(doc.To, filepath.FromSlash(strings.TrimPrefix(url, job.To)))
		if _, err := os.Stat(local); err != nil || sameLocation(doc.Source, local) {
			continue
		}
		// A file that cannot be read gets no digest, and the download reports it.
		sum, err := copyFile(io.Discard, local)
		if err != nil {
			sum = nil
		}
		return tasks.Download{Path: local, SHA256: hex.EncodeToString(sum), Replace: doc.Overwrite}
	}
	// With no file to keep, an outdated output in the staging prefix is not worth keeping either.
	return tasks.Download{Replace: true}
}

// download copies a result's output to its local destination, unless it is there.
func (r *Run) download(ctx context.Context, result *tasks.Result, doc document, name string) error {
	local := filepath.Join(doc.To, name)
	if doc.Download.Path == local && doc.Download.SHA256 == result.OutputSHA256 {
		return nil
	}
	if err := occupied(local, doc); err != nil {
		if sum, _ := copyFile(io.Discard, local); hex.EncodeToString(sum) == result.OutputSHA256 {
			return nil
		}
		return err
	}
	ref, err := store.ParseRef(result.Output)
	if err != nil {
		return err
	}
	artifact, err := r.Store.Open(ctx, ref, "")
	if fault.CodeOf(err) == fault.SourceNotFound {
		return fault.From(err).WithHint("the output was deleted from the staging prefix; to make it again, run the same command again")
	}
	if err != nil {
		return err
	}
	defer artifact.Close()
	return writeLocal(doc.To, name, func(w io.Writer) error {
		sum := sha256.New()
		content := io.Reader(formats.Stream(artifact))
		if whole := artifact.Bytes(); whole != nil { // written at once, with no buffer between
			content = bytes.NewReader(whole)
		}
		if _, err := io.Copy(io.MultiWriter(w, sum, meter{ctx, &r.copied}), content); err != nil {
			return err
		}
		if hex.EncodeToString(sum.Sum(nil)) != result.OutputSHA256 {
			return fault.New(fault.SourceChanged, "%s is not what the worker wrote", ref).WithHint("find out who else writes to the staging prefix")
		}
		return nil
	})
}

func bytesOf(data []byte) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	}
}

// occupied refuses a local path that holds the source, or anything that may not be replaced.
func occupied(local string, doc document) error {
	if sameLocation(doc.Source, local) {
		return plan.ReplacesSource()
	}
	if _, err := os.Stat(local); err != nil || doc.Overwrite {
		return nil
	}
	return fault.New(fault.DestinationExists, "%s already exists", local).WithHint("choose another destination, or replace it with --overwrite")
}

// writeLocal makes a file appear whole or not at all, and never outside dir.
func writeLocal(dir, name string, write func(io.Writer) error) (err error) {
	defer func() {
		_, opening := errors.AsType[*fs.PathError](err)
		if _, renaming := errors.AsType[*os.LinkError](err); opening || renaming {
			err = fault.New(fault.AccessDenied, "cannot write %s: %w", filepath.Join(dir, name), cmp.Or(errors.Unwrap(err), err)).
				WithHint("fix that and run the same command again; nothing is signed twice")
		}
	}()
	if err := os.MkdirAll(dir, 0o777); err != nil {
		return err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	if err := root.MkdirAll(filepath.Dir(name), 0o777); err != nil {
		return err
	}
	temporary := filepath.Join(filepath.Dir(name), ".signmill-"+rand.Text())
	file, err := root.Create(temporary)
	if err != nil {
		return err
	}
	err = write(file)
	if err == nil {
		err = file.Close()
	}
	if err == nil {
		err = root.Rename(temporary, name)
	}
	if err != nil {
		_ = file.Close() // Windows cannot remove an open file
		_ = root.Remove(temporary)
	}
	return err
}
