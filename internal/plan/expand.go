package plan

import (
	"context"
	"iter"
	"path"
	"strings"

	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/manifest"
	"github.com/signmill/signmill/tasks"
)

// ProofSuffix ends the name of the proof that is saved beside an output.
const ProofSuffix = ".proof"

// IsProof reports whether a name is that of a proof, as enqueue or the console saves it.
func IsProof(name string) bool {
	return strings.HasSuffix(name, ProofSuffix) || strings.HasSuffix(name, ProofSuffix+".json")
}

// Expand yields a job for each document under a request's source prefix. An error ends the sequence.
func Expand(ctx context.Context, cfg *config.Config, s store.Store, request tasks.Job) iter.Seq2[tasks.Job, error] {
	return func(yield func(tasks.Job, error) bool) {
		for job, err := range List(ctx, cfg, s, request) {
			name := strings.TrimPrefix(job.Source, request.Source)
			if err == nil && (IsSystemFile(name) || IsSuperseded(request, name)) {
				continue
			}
			if !yield(job, err) {
				return
			}
		}
	}
}

// IsSuperseded reports whether a request to verify a folder has met the evidence record of an
// object's earlier version. The object is no longer there to compare it with.
func IsSuperseded(request tasks.Job, name string) bool {
	return request.Operation == tasks.Verify && manifest.IsSuperseded(name)
}

// IsSystemFile reports whether a path within a folder names something that Windows, Office or a
// file server keeps for itself.
func IsSystemFile(name string) bool {
	folders, file := path.Split(strings.ToLower(name))
	for folder := range strings.SplitSeq(folders, "/") {
		switch folder {
		case "$recycle.bin", "system volume information", "__macosx", "@eadir", "#recycle", "lost+found":
			return true
		}
	}
	switch file {
	case "thumbs.db", "ehthumbs.db", "desktop.ini":
		return true
	}
	return strings.HasPrefix(file, "~$") // Office's mark that a document is open
}

// List is [Expand] for a caller that leaves out system files and superseded records itself.
func List(ctx context.Context, cfg *config.Config, s store.Store, request tasks.Job) iter.Seq2[tasks.Job, error] {
	return func(yield func(tasks.Job, error) bool) {
		prefix, err := config.Folder(request.Source)
		if err != nil {
			yield(request, err)
			return
		}
		inPlace := strings.TrimSuffix(request.To, "/") == strings.TrimSuffix(request.Source, "/")
		for object, err := range s.List(ctx, prefix, "") {
			if err != nil {
				yield(request, err)
				return
			}
			name := object.Ref.Key[len(prefix.Key):]
			if cfg.Skips(prefix, object.Ref, request.To) {
				continue
			}
			if object.Ref.IsPrefix() { // some tools give a folder's marker a body
				continue
			}
			if prefix.IsFile() && strings.Contains("/"+name, "/.") && !IsSuperseded(request, name) { // hidden, as rsync's unfinished copies are
				continue
			}
			job, wanted := Member(request, object.Ref.String(), name, inPlace, func(url string) bool { return Exists(ctx, s, url) })
			job.SourceVersion = object.ETag
			if wanted && !yield(job, nil) {
				return
			}
		}
	}
}

// Exists reports whether a URL names an object.
func Exists(ctx context.Context, s store.Store, url string) bool {
	ref, _ := store.ParseRef(url)
	_, err := s.Stat(ctx, ref)
	return err == nil
}

// Member returns the job for a document in a request's folder, or false if the document is skipped.
// inPlace says that outputs are written into that same folder.
func Member(request tasks.Job, source, name string, inPlace bool, exists func(source string) bool) (tasks.Job, bool) {
	job := request
	job.Source = source
	job.Name = path.Join(request.Name, name)
	job.Payload = PayloadIn(request.Payload, name)
	if request.Name == "" {
		job.Name = name // as it is, for a name with ".." to be refused
	}
	_, _, suffixed := catalog.BySuffix(name)
	isProof := IsProof(name)
	if (suffixed || isProof) && inPlace {
		return tasks.Job{}, false // an output of an earlier run
	}
	if isProof && request.Operation != tasks.Sign {
		return tasks.Job{}, false
	}
	// The payload of a detached signature is read through that signature.
	if !suffixed && request.Operation != tasks.Sign && catalog.LikelySuffix("", name) != "" {
		for _, suffix := range catalog.DetachedSuffixes() {
			if exists(source + suffix) {
				return tasks.Job{}, false
			}
		}
	}
	return job, true
}

// PayloadIn returns the path in a folder of what a signature covers, if it is a detached one.
func PayloadIn(folder, signature string) string {
	if format, name, _ := catalog.BySuffix(signature); format.Detached && folder != "" {
		return strings.TrimSuffix(folder, "/") + "/" + name
	}
	return ""
}
