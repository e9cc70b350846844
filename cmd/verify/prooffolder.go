package main

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
)

// checkFolder checks each proof under a folder. Its document must be there, or deleting one would pass.
func (c *proofCommand) checkFolder(ctx context.Context, pins audit.Pins) error {
	documents := cmp.Or(c.Document, c.File)
	if info, err := os.Stat(documents); err != nil || !info.IsDir() {
		return fault.New(fault.InvalidRequest, "%s is a folder of proofs, but %s is no folder", c.File, documents).
			WithHint("name the folder that holds the documents, or leave it out if they are beside their proofs")
	}
	var passed, failed int64
	results := inOrder(ctx, proofsIn(c.File, documents), func(r *proofResult) *proofResult {
		if r.Error == nil {
			r.conclude(r.checkRegular(ctx, pins))
		}
		return r
	})
	for r := range results {
		if err := c.print(r); err != nil {
			return err
		}
		if r.OK {
			passed++
		} else {
			failed++
		}
	}
	if ctx.Err() != nil {
		return fault.New(fault.Cancelled, "interrupted after %s", counted(passed+failed, "proof", "proofs"))
	}
	if passed+failed == 0 {
		return fault.New(fault.SourceNotFound, "%s holds no proofs", c.File).WithHint("their names end in .proof; enqueue sign --proof writes them")
	}
	summary := os.Stdout
	if c.JSON {
		summary = os.Stderr
	}
	fmt.Fprintf(summary, "%s: %d ok, %d failed\n", counted(passed+failed, "proof", "proofs"), passed, failed)
	if unproved := countUnproved(c.File, documents); unproved > 0 {
		fmt.Fprintf(summary, "warning: %s no proof\n", counted(unproved, "file has", "files have"))
	}
	if failed > 0 {
		return cli.Failed
	}
	return nil
}

// checkRegular is check for files that the user has not named: opening a named pipe would wait for ever.
func (r *proofResult) checkRegular(ctx context.Context, pins audit.Pins) error {
	for _, name := range []string{r.File, r.Document} {
		info, err := os.Stat(name)
		if err != nil {
			return fault.From(unreadable(err)).WithHint("each proof needs its document; if they are in another folder, name that too")
		}
		if !info.Mode().IsRegular() {
			return fault.New(fault.UnsupportedDocument, "%s is not a regular file", name)
		}
	}
	return r.check(ctx, pins)
}

// filesIn yields the names under a folder, relative to it, without hidden folders. A folder that
// cannot be read comes with its error.
func filesIn(folder string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		root := folder + string(filepath.Separator) // the separator follows a link
		_ = filepath.WalkDir(root, func(path string, file fs.DirEntry, err error) error {
			if err == nil && file.IsDir() {
				if path != root && strings.HasPrefix(file.Name(), ".") {
					return fs.SkipDir
				}
				return nil
			}
			name, _ := filepath.Rel(root, path)
			if !yield(name, err) {
				return fs.SkipAll
			}
			return nil
		})
	}
}

func proofsIn(folder, documents string) iter.Seq[*proofResult] {
	return func(yield func(*proofResult) bool) {
		for name, err := range filesIn(folder) {
			document, isProof := documentOfProof(name)
			isMacMetadata := strings.HasPrefix(filepath.Base(name), "._")
			r := &proofResult{File: filepath.Join(folder, name), Document: filepath.Join(documents, document)}
			if err != nil {
				r.conclude(unreadable(err))
			}
			if (err != nil || isProof && !isMacMetadata) && !yield(r) {
				return
			}
		}
	}
}

func countUnproved(folder, documents string) (count int64) {
	exists := func(name string) bool {
		_, err := os.Lstat(filepath.Join(folder, name))
		return err == nil
	}
	for name, err := range filesIn(documents) {
		_, isProof := documentOfProof(name)
		if err == nil && !isProof && !strings.HasPrefix(filepath.Base(name), ".") && !exists(name+".proof") && !exists(name+".proof.json") {
			count++
		}
	}
	return count
}
