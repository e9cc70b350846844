// Package staging deletes uploads and their outputs once they have expired.
//
// Start with [Sweep.Do]. It needs only a store's List and Delete, so it works where a bucket's
// lifecycle rule cannot. Unlike such a rule, it keeps whatever a job still needs.
package staging

import (
	"context"
	"encoding/json"
	"hash/maphash"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

const (
	// downloadTime is how long the files of a job that has ended are kept at least. A job may end
	// with an old output, which its producer has yet to fetch.
	downloadTime = time.Hour

	deleteChunk = 100
	pageSize    = 500
)

// stagedFolder matches the folder of one upload or one job's output, below the staging prefix.
// Nothing else is deleted, since the prefix may also hold objects that are not Signmill's.
var stagedFolder = regexp.MustCompile(`^(tenants/[^/]+/)?(uploads|outputs)/([0-9a-f]{32}|[a-z2-7]{26})/`)

// Sweep is one pass over the staging prefix.
type Sweep struct {
	Config *config.Config // with a staging expiry
	Store  store.Store
	Queue  *queue.Queue

	root    store.Ref
	queries []queue.Query // the listings of jobs, each at the cursor that it has reached

	// The folders that jobs need. They are hashed, because a million jobs may be open.
	seed    maphash.Seed
	folders map[uint64]struct{}
	// The other paths that jobs name, such as a prefix above those folders.
	prefixes map[string]struct{}
}

// Do deletes the objects that had expired at the given time, and returns how many. If Redis cannot
// say which jobs are open, it deletes nothing more.
func (s *Sweep) Do(ctx context.Context, now time.Time) (deleted int, err error) {
	if err := s.start(now); err != nil {
		return 0, err
	}
	var expired []store.Ref
	for object, err := range s.Store.List(ctx, s.root, "") {
		if err != nil {
			return deleted, err
		}
		if now.Sub(object.Modified) < s.Config.StagingExpiry || !stagedFolder.MatchString(s.below(object.Ref)) {
			continue
		}
		expired = append(expired, object.Ref)
		if len(expired) < deleteChunk {
			continue
		}
		n, err := s.deleteUnneeded(ctx, expired)
		deleted += n
		if err != nil {
			return deleted, err
		}
		expired = nil
	}
	n, err := s.deleteUnneeded(ctx, expired)
	return deleted + n, err
}

func (s *Sweep) start(now time.Time) (err error) {
	s.root, err = s.Config.StagingFolder("")
	s.seed = maphash.MakeSeed()
	s.folders = map[uint64]struct{}{}
	s.prefixes = map[string]struct{}{}
	s.queries = nil
	since := s.Queue.CursorAt(now.Add(-min(s.Config.StagingExpiry, downloadTime)))
	for _, tenant := range s.Config.TenantNames() {
		// The second listing has every job that opens or ends from now on, so it also has one that
		// moves while the first is read.
		views := []queue.View{queue.OfTenant(tenant)}
		s.queries = append(s.queries,
			queue.Query{Views: views, States: []string{queue.Queued}, Limit: pageSize},
			queue.Query{Views: views, States: []string{queue.Queued, queue.Succeeded, queue.Failed, queue.Dismissed, queue.Cancelled}, After: since, Limit: pageSize})
	}
	return err
}

// below returns an object's path under the staging prefix.
func (s *Sweep) below(ref store.Ref) string { return strings.TrimPrefix(ref.Key, s.root.Key) }

// deleteUnneeded first reads the jobs that have come since the last call, so that one which was
// submitted during the sweep keeps its files too.
func (s *Sweep) deleteUnneeded(ctx context.Context, expired []store.Ref) (int, error) {
	if len(expired) == 0 {
		return 0, nil
	}
	if err := s.readJobs(ctx); err != nil {
		return 0, err
	}
	expired = slices.DeleteFunc(expired, s.needed)
	var group errgroup.Group
	group.SetLimit(16)
	for _, ref := range expired {
		group.Go(func() error { return s.Store.Delete(ctx, ref) })
	}
	if err := group.Wait(); err != nil {
		return 0, err
	}
	return len(expired), nil
}

func (s *Sweep) readJobs(ctx context.Context) error {
	for i := range s.queries {
		query := &s.queries[i]
		for more := true; more; {
			records, next, err := s.Queue.Page(ctx, *query)
			if err != nil {
				return err
			}
			for _, record := range records {
				var job tasks.Job
				_ = json.Unmarshal(record.Spec, &job) // a job that cannot be read fails, and opens no file
				s.keep(job.Source)
				s.keep(job.Payload)
				s.keep(job.To)
			}
			query.After = next
			more = len(records) == query.Limit
		}
	}
	return nil
}

// keep protects the folder that holds a URL, or everything under a URL that is above such folders.
func (s *Sweep) keep(url string) {
	ref, err := store.ParseRef(url)
	if err != nil || !s.root.Holds(ref) {
		return
	}
	path := s.below(ref)
	if folder := stagedFolder.FindString(path + "/"); folder != "" {
		s.folders[maphash.String(s.seed, folder)] = struct{}{}
	} else if ref.IsPrefix() {
		s.prefixes[path] = struct{}{}
	}
}

func (s *Sweep) needed(ref store.Ref) bool {
	path := s.below(ref)
	for prefix := range s.prefixes {
		if strings.HasPrefix(path, prefix) {
			return true
		}
	}
	_, found := s.folders[maphash.String(s.seed, stagedFolder.FindString(path))]
	return found
}
