package batch

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/dir"
	"github.com/signmill/signmill/tasks"
)

// A watch lists its folders again and again. Change notifications would come sooner, but shares do
// not send them for other machines' writes, and the kernel drops them under load.
//
// It keeps nothing on disk. After a restart it submits every file, and the workers recognize those
// that have their outputs.

const (
	shortestPause = 50 * time.Millisecond
	longestPause  = time.Second
	bucketPause   = 10 * time.Second // each listing of a bucket is paid for
	restRatio     = 10               // a watch rests at least this many times as long as it lists

	// A file that failed through no fault of its own waits this many settle times for its next
	// attempt. The wait then doubles, since each failure is an entry in the log.
	retryRatio       = 30
	longestRetryWait = 24 * time.Hour
)

// errUnsettled says that a watched file has changed since it was found complete.
var errUnsettled = errors.New("it is being written")

// sighting is what a watch knows about one file.
type sighting struct {
	version string
	since   time.Time // when that version was first seen
	handled bool      // that version has had its result
	scan    int       // the last scan that found the file

	retryWait time.Duration // after that version's latest failure
	retryAt   time.Time
}

// watcher finds the files that are new or changed, and complete.
type watcher struct {
	run      *Run
	requests []tasks.Job
	settle   time.Duration
	seen     map[string]*sighting // by source
	scans    int
}

// Watch submits the files under the requests' folders as they arrive, until ctx ends. A file is
// complete once it has not changed for the time settle, and no process has it open for writing.
func (r *Run) Watch(ctx context.Context, label string, requests []tasks.Job, settle time.Duration) error {
	pause := min(max(settle/2, shortestPause), longestPause)
	for _, request := range requests {
		if request.TakesPrefix() {
			return fault.New(fault.InvalidRequest, "format %s signs a folder as a whole, and --watch signs file by file", request.Format).
				WithHint("leave out --watch")
		}
		if !isFolder(request.Source) {
			return fault.New(fault.InvalidRequest, "%s is not a folder, so it cannot be watched", request.Source).
				WithHint("name a folder that exists, or a prefix that ends with a slash")
		}
		if _, isLocal := localPath(request.Source); !isLocal {
			pause = bucketPause
		}
	}
	if _, err := r.preflight(ctx, requests); err != nil {
		return err
	}
	fmt.Fprintln(os.Stderr, "watching for files; Ctrl-C stops")

	w := watcher{run: r, requests: requests, settle: settle, seen: map[string]*sighting{}}
	var reported string
	for {
		started := time.Now()
		docs, err := w.scan(ctx, started)
		rest := max(pause, restRatio*time.Since(started))
		if err == nil && len(docs) > 0 {
			err = w.submit(ctx, label, docs)
		}
		switch {
		case ctx.Err() != nil:
			return nil
		case err == nil:
			reported = ""
		case !passes(err):
			return err
		case err.Error() != reported:
			reported = err.Error()
			cli.Print(os.Stderr, fmt.Errorf("waiting: %w", err))
		}
		if !clock.Sleep(ctx, rest) {
			return nil
		}
	}
}

// passes reports whether a watch should outlast an error: a server is down, a share is not
// mounted, or Redis has lost the batch.
func passes(err error) bool {
	code := fault.CodeOf(err)
	return code.Class() == fault.Outage || code == fault.BucketNotFound || code == fault.NotFound
}

// scan lists the folders once, and returns the documents that are due.
func (w *watcher) scan(ctx context.Context, now time.Time) (due []document, err error) {
	w.scans++
	for _, request := range w.requests {
		for doc, err := range w.run.expand(ctx, request) {
			if err != nil {
				return nil, err
			}
			if w.observe(&doc, now) {
				due = append(due, doc)
			}
		}
	}
	for source, s := range w.seen {
		if s.scan != w.scans {
			delete(w.seen, source)
		}
	}
	return due, nil
}

// observe notes a document's version, and reports whether the document is due.
func (w *watcher) observe(doc *document, now time.Time) bool {
	local, isLocal := localPath(doc.Source)
	version := doc.SourceVersion
	if isLocal {
		info, err := os.Stat(local)
		if errors.Is(err, fs.ErrNotExist) || hasTemporaryName(local) {
			return false
		}
		// Browsers and scanners make an empty file first, and fill it later.
		if err == nil && info.Mode().IsRegular() && info.Size() == 0 {
			return false
		}
		version = versionOf(local)
	}
	s := w.seen[doc.Source]
	if s == nil || s.version != version {
		s = &sighting{version: version, since: now}
		w.seen[doc.Source] = s
	}
	s.scan = w.scans
	if s.handled || now.Before(s.retryAt) {
		return false
	}
	// An object in S3 appears whole.
	if isLocal && (now.Sub(s.since) < w.settle || isOpenForWriting(local)) {
		return false
	}
	doc.SourceVersion = version
	doc.watched = true
	return true
}

// submit runs the documents as one batch. After an error they stay due.
func (w *watcher) submit(ctx context.Context, label string, docs []document) error {
	printer := w.run.Printer
	printer.StartRound()
	work := slices.DeleteFunc(slices.Clone(docs), func(doc document) bool {
		if doc.skipped != "" {
			printer.Skip(doc.skipped)
		}
		return doc.skipped != ""
	})
	var err error
	if len(work) > 0 {
		printer.Progress.Expect(len(work))
		_, err = w.run.submit(ctx, label, tenantOf(w.requests), each(work), true)
	}
	if ending := printer.EndRound(); err == nil {
		err = ending
	}
	if err != nil {
		return err
	}
	for _, doc := range docs {
		w.finish(doc.Source, printer.failure(doc.Source), time.Now())
	}
	return nil
}

// finish notes a file's result, which is a success if failure is empty.
func (w *watcher) finish(source string, failure fault.Code, now time.Time) {
	s := w.seen[source]
	if !liesElsewhere(failure) {
		s.handled = true
		return
	}
	firstWait := max(retryRatio*w.settle, time.Second)
	s.retryWait = min(max(2*s.retryWait, firstWait), longestRetryWait)
	s.retryAt = now.Add(s.retryWait)
}

// liesElsewhere reports whether a failure can end with no change to the file: a share is mounted
// again, a permission is granted, or a key is replaced.
func liesElsewhere(failure fault.Code) bool {
	switch failure {
	case fault.BucketNotFound, fault.AccessDenied, fault.InvalidConfig, fault.WrongPIN, fault.KeyNotFound, fault.KeyRevoked,
		fault.CertificateMismatch, fault.CertificateExpired, fault.CertificateNotYetValid, fault.BadTokenSignature:
		return true
	}
	return false
}

// localPath returns the path of a location that is not in S3.
func localPath(location string) (path string, ok bool) {
	if !remote(location) {
		return location, true
	}
	ref, _ := store.ParseRef(location)
	return ref.Path(), ref.IsFile()
}

// versionOf returns the version that the folder store gives a file, or "" if it cannot be seen.
func versionOf(local string) string {
	info, err := os.Stat(local)
	if err != nil {
		return ""
	}
	return dir.ETag(info)
}

// hasTemporaryName knows the names under which browsers, FTP clients and office programs write a
// file, before they rename it.
func hasTemporaryName(name string) bool {
	return slices.Contains([]string{".tmp", ".part", ".partial", ".filepart", ".crdownload"}, strings.ToLower(path.Ext(name)))
}
