package audit

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
)

const (
	blockEntries = 1000 // a block of level 0 ends with the segment that brings it to this many

	// indexLag is how many segments may follow the newest head. A look-up reads them all.
	indexLag = 32

	indexPoll     = time.Minute     // how soon an idle log replaces an index that was deleted
	indexProgress = 5 * time.Second // between the heads of a long build
	mergeWorkers  = 4               // each reads, and then writes, fanOut pages at once
)

// RebuildIndex indexes the whole log afresh, for [Log.Find]. It only adds files, and is safe while
// a sequencer runs. A log whose [Sequencer] keeps the index has no need of it.
func (l *Log) RebuildIndex(ctx context.Context) error {
	w := indexWriter{log: l}
	for s, err := range l.walk(ctx, 0) {
		if err != nil {
			return err
		}
		if err := w.add(ctx, s); err != nil {
			return err
		}
	}
	for w.head.Entries > 0 {
		var err error
		w.number, err = l.first(ctx, indexHeads, 0)
		if err != nil {
			return err
		}
		// A sequencer may take the number first.
		if err := w.publish(ctx); fault.CodeOf(err) != fault.DestinationExists {
			return err
		}
	}
	return nil
}

// keepIndex updates the index at once, and then whenever it is woken, until ctx ends.
func (l *Log) keepIndex(ctx context.Context, wake <-chan struct{}, logger *slog.Logger) {
	for ctx.Err() == nil {
		err := l.updateIndex(ctx)
		if err != nil && ctx.Err() == nil && fault.CodeOf(err) != fault.DestinationExists {
			logger.Warn("audit log: the index is behind, which slows look-ups", "error", err)
		}
		select {
		case <-wake:
		case <-time.After(indexPoll):
		case <-ctx.Done():
		}
	}
}

// updateIndex indexes the segments after the newest head. It starts from the log's first entry
// if the index is absent, damaged or lacks a field.
func (l *Log) updateIndex(ctx context.Context) error {
	head, number, err := l.readIndexHead(ctx)
	if err != nil {
		return err
	}
	w := indexWriter{log: l, head: head, number: number}
	err = w.catchUp(ctx)
	if errors.Is(err, errBadIndex) {
		w.head = indexHead{}
		return w.catchUp(ctx)
	}
	return err
}

// indexWriter extends an index. Readers see nothing of its work until it publishes a head.
type indexWriter struct {
	log    *Log
	head   indexHead
	number int64 // of the newest stored head, or -1
}

func (w *indexWriter) catchUp(ctx context.Context) error {
	published, publishedAt, segments := w.head.Entries, time.Now(), 0
	for s, err := range w.log.walkFrom(ctx, w.head.end, true) {
		if err != nil {
			return err
		}
		if err := w.add(ctx, s); err != nil {
			return err
		}
		segments++
		if time.Since(publishedAt) > indexProgress {
			if err := w.publish(ctx); err != nil {
				return err
			}
			published, publishedAt, segments = w.head.Entries, time.Now(), 0
		}
	}
	if segments < indexLag/2 && w.head.blocksEnd() <= published {
		return nil // so few that a look-up may as well read them
	}
	return w.publish(ctx)
}

// add indexes a segment, and writes the blocks that it completes.
func (w *indexWriter) add(ctx context.Context, s *segment) error {
	h := &w.head
	h.add(s)
	if h.Entries-h.blocksEnd() < blockEntries {
		return nil
	}
	b := block{ID: rand.Text(), First: h.blocksEnd(), End: h.Entries}
	if err := w.writePage(ctx, b, 0, h.recent); err != nil {
		return err
	}
	h.recent = nil
	h.Blocks = append(h.Blocks, b)
	for len(h.Blocks) >= fanOut {
		start := len(h.Blocks) - fanOut
		if slices.ContainsFunc(h.Blocks[start:], func(other block) bool { return other.Level != b.Level }) {
			break
		}
		var err error
		b, err = w.merge(ctx, h.Blocks[start:])
		if err != nil {
			return err
		}
		h.Blocks = append(h.Blocks[:start], b)
	}
	return nil
}

// merge writes one block in place of several of a level, a few pages at a time.
func (w *indexWriter) merge(ctx context.Context, parts []block) (block, error) {
	merged := block{ID: rand.Text(), Level: parts[0].Level + 1, First: parts[0].First, End: parts[len(parts)-1].End}
	workers, workersCtx := errgroup.WithContext(ctx)
	workers.SetLimit(mergeWorkers)
	for page := range parts[0].pages() {
		if workersCtx.Err() != nil {
			break
		}
		workers.Go(func() error { return w.mergePage(workersCtx, parts, merged, page) })
	}
	if err := workers.Wait(); err != nil {
		return block{}, err
	}
	return merged, ctx.Err()
}

// mergePage reads one page of each part, and deals their postings out to the fanOut pages of the
// merged block that share that range of hashes.
func (w *indexWriter) mergePage(ctx context.Context, parts []block, merged block, page uint64) error {
	read, err := inParallel(parts, func(part block) ([]posting, error) { return w.log.readPage(ctx, part, page) })
	if err != nil {
		return err
	}
	var dealt [fanOut][]posting
	for _, p := range slices.Concat(read...) {
		i := merged.pageOf(p.hash) % fanOut
		dealt[i] = append(dealt[i], p)
	}
	var writes errgroup.Group
	for i, postings := range dealt {
		writes.Go(func() error { return w.writePage(ctx, merged, page*fanOut+uint64(i), postings) })
	}
	return writes.Wait()
}

func (w *indexWriter) writePage(ctx context.Context, b block, page uint64, postings []posting) error {
	err := w.log.createIndexFile(ctx, b.pageName(page), encodePostings(nil, sortPostings(postings)))
	if fault.CodeOf(err) == fault.DestinationExists {
		return nil // the name is random, so this is our own write, whose answer was lost
	}
	return err
}

// publish stores the head. It fails with fault.DestinationExists if another writer came first.
func (w *indexWriter) publish(ctx context.Context) error {
	number := w.number - 1
	switch w.number {
	case -1:
		number = maxNumber
	case 0:
		return fmt.Errorf("%s leaves no number for a newer head; delete it", indexHeads.name(0))
	}
	w.head.Fields = indexedFields()
	w.head.recent = sortPostings(w.head.recent)
	line, err := json.Marshal(w.head)
	if err != nil {
		return err
	}
	if err := w.log.createIndexFile(ctx, indexHeads.name(number), encodePostings(append(line, '\n'), w.head.recent)); err != nil {
		return err
	}
	w.number = number
	return nil
}

// inParallel returns do's result for each item.
func inParallel[In, Out any](items []In, do func(In) (Out, error)) ([]Out, error) {
	results := make([]Out, len(items))
	var calls errgroup.Group
	for i, item := range items {
		calls.Go(func() (err error) {
			results[i], err = do(item)
			return err
		})
	}
	return results, calls.Wait()
}
