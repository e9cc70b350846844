package dir

import (
	"path/filepath"
	"strconv"
	"sync"
)

// unsecured is a finished draft whose bytes and record must be on the disk before it gets its name.
type unsecured struct {
	draft   *draft
	record  *newRecord
	syncErr error // of the draft; the record has its own
}

// secure puts a draft and its metadata on the disk, together with those of other writers. If it
// fails, it leaves no record.
func (w *writer) secure() error {
	s := w.store
	if len(w.opts.Metadata) == 0 {
		return s.syncDraft(w.draft)
	}
	record, err := s.records.prepare(w.at.ref, w.draft.info, w.opts.Metadata)
	if err != nil {
		return err
	}
	// A group's records share a subfolder. Its drafts share a disk, so that a slow one holds up no other.
	key := filepath.Dir(record.path) + " " + strconv.FormatUint(diskOf(w.draft.info), 10)
	own := &unsecured{draft: w.draft, record: record}
	s.securing.join(key, own, s.writers.Load(), s.secureTogether)
	if record.err != nil {
		return s.records.explainFailure(w.at.ref, record.err)
	}
	if own.syncErr != nil {
		s.records.remove(w.at.ref, w.draft.info)
	}
	return own.syncErr
}

// secureTogether syncs each draft by a call of its own, but all at the same moment. The file system
// then writes what they have in common, such as a block of inodes or its journal, about once.
func (s *Store) secureTogether(group []*unsecured) {
	records := make([]*newRecord, len(group))
	for i, member := range group {
		member.draft.startSync()
		records[i] = member.record
	}
	var syncs sync.WaitGroup
	for _, member := range group {
		syncs.Go(func() { member.syncErr = s.syncDraft(member.draft) })
	}
	s.records.writeTogether(records)
	syncs.Wait()
}

func (s *Store) syncDraft(d *draft) error {
	if err := d.sync(); err != nil {
		return err
	}
	return s.afterStep("sync")
}
