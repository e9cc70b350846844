package audit

// The index says which segments hold the entries of a key. It is a log-structured merge tree
// of create-only files, so it needs nothing of a Storage that the log does not.
//
// A block indexes a run of whole segments. One of level 0 has about a thousand entries, and
// eight blocks of a level merge into one of the next. A block of level n is split by the keys'
// hashes into 8^n pages, so all pages are about one size, and a look-up reads one page of each
// block: at most seven for each level. The newest head file lists the blocks, and itself indexes
// the few segments after them.
//
// The index is derived, and is never trusted. Entries are always read from the log, and a file
// that is missing, damaged or of another log is replaced by a read of the segments it stood for.

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
)

const (
	// indexFolder holds the format's version. Releases with different formats ignore each other's.
	indexFolder = "index/v1"

	levelBits   = 3 // of a key's hash, by which each level splits its pages further
	fanOut      = 1 << levelBits
	maxLevel    = 64 / levelBits
	postingSize = 16
)

// indexHeads are numbered downwards, so that a listing starts with the newest.
var indexHeads = series{indexFolder + "/heads", ".head"}

// errBadIndex means that a file of the index is missing or cannot be used.
var errBadIndex = errors.New("the index is damaged")

// posting says that a segment has an entry with a key of some hash.
type posting struct {
	hash    uint64
	segment int64
}

// postingsOf appends the postings of a segment.
func postingsOf(postings []posting, s *segment) []posting {
	for i := range s.entries {
		for _, key := range keysOf(&s.entries[i]) {
			if key.value != "" {
				postings = append(postings, posting{key.hash(), s.First})
			}
		}
	}
	return postings
}

// sortPostings also drops repeats.
func sortPostings(postings []posting) []posting {
	slices.SortFunc(postings, func(a, b posting) int {
		return cmp.Or(cmp.Compare(a.hash, b.hash), cmp.Compare(a.segment, b.segment))
	})
	return slices.Compact(postings)
}

func encodePostings(data []byte, postings []posting) []byte {
	for _, p := range postings {
		data = binary.BigEndian.AppendUint64(data, p.hash)
		data = binary.BigEndian.AppendUint64(data, uint64(p.segment))
	}
	return data
}

// parsePostings reads postings, which must be of the entries from first up to end.
func parsePostings(data []byte, first, end int64) ([]posting, error) {
	if len(data)%postingSize != 0 {
		return nil, errBadIndex
	}
	postings := make([]posting, 0, len(data)/postingSize)
	for field := range slices.Chunk(data, postingSize) {
		p := posting{binary.BigEndian.Uint64(field), int64(binary.BigEndian.Uint64(field[8:]))}
		if p.segment < first || p.segment >= end {
			return nil, errBadIndex
		}
		postings = append(postings, p)
	}
	return postings, nil
}

// block indexes the entries from First up to End.
type block struct {
	ID    string `json:"id"` // random, so that a rebuilt index needs none of the old one's names
	Level int    `json:"level"`
	First int64  `json:"first"`
	End   int64  `json:"end"`
}

func (b block) pages() uint64 { return 1 << (levelBits * b.Level) }

func (b block) pageOf(hash uint64) uint64 { return hash >> (64 - levelBits*b.Level) }

func (b block) pageName(page uint64) string {
	if b.Level == 0 { // spares a folder for each single page
		return fmt.Sprintf("%s/0/%s.page", indexFolder, b.ID)
	}
	return fmt.Sprintf("%s/%d/%s/%d.page", indexFolder, b.Level, b.ID, page)
}

// indexHead is one state of the index. The zero value indexes nothing.
type indexHead struct {
	Fields  []string `json:"fields"`
	Entries int64    `json:"entries"`
	Segment int64    `json:"segment"` // where the last indexed segment starts
	Last    string   `json:"last"`    // the leaf hash of the last indexed entry, which ties the index to one history
	Blocks  []block  `json:"blocks"`

	recent []posting // of the entries after the blocks
	end    tip       // the log at Entries
}

// blocksEnd returns how many entries the blocks index.
func (h *indexHead) blocksEnd() int64 {
	if len(h.Blocks) == 0 {
		return 0
	}
	return h.Blocks[len(h.Blocks)-1].End
}

// hasAllFields is false for an index that an earlier release wrote, before a field was added.
func (h *indexHead) hasAllFields() bool {
	return !slices.ContainsFunc(indexedFields(), func(field string) bool { return !slices.Contains(h.Fields, field) })
}

// add indexes the segment that comes next.
func (h *indexHead) add(s *segment) {
	h.recent = postingsOf(h.recent, s)
	h.Entries = s.end.size
	h.Segment = s.First
	h.Last = s.Last
	h.end = s.end
}

// parseIndexHead reads a line of JSON and the postings that follow it.
func parseIndexHead(data []byte) (indexHead, error) {
	var h indexHead
	line, postings, _ := bytes.Cut(data, []byte("\n"))
	if err := json.Unmarshal(line, &h); err != nil {
		return indexHead{}, errBadIndex
	}
	var end int64
	for _, b := range h.Blocks {
		plainID := b.ID != "" && strings.Trim(b.ID, "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567") == "" // it goes into a path
		if !plainID || b.Level < 0 || b.Level >= maxLevel || b.First != end || b.End <= end {
			return indexHead{}, errBadIndex
		}
		end = b.End
	}
	if end > h.Entries {
		return indexHead{}, errBadIndex
	}
	var err error
	h.recent, err = parsePostings(postings, end, h.Entries)
	return h, err
}

// readIndexHead returns the newest head and its number, which is -1 if there is none. A head
// that is damaged, lacks a field or does not match the log is returned as the zero value.
func (l *Log) readIndexHead(ctx context.Context) (indexHead, int64, error) {
	number, err := l.first(ctx, indexHeads, 0)
	if err != nil || number < 0 {
		return indexHead{}, -1, unlessUnusable(ctx, err)
	}
	data, err := l.readIndexFile(ctx, indexHeads.name(number))
	if err != nil {
		return indexHead{}, number, unlessUnusable(ctx, err)
	}
	head, err := parseIndexHead(data)
	if err != nil || !head.hasAllFields() {
		return indexHead{}, number, nil
	}
	last, err := l.segment(ctx, head.Segment)
	if err != nil || last.end.size != head.Entries || last.Last != head.Last {
		return indexHead{}, number, unlessUnusable(ctx, err)
	}
	head.end = last.end
	return head, number, nil
}

// readPage fails with errBadIndex unless the page is intact, or the storage is down.
func (l *Log) readPage(ctx context.Context, b block, page uint64) ([]posting, error) {
	data, err := l.readIndexFile(ctx, b.pageName(page))
	if err != nil {
		return nil, cmp.Or(unlessUnusable(ctx, err), errBadIndex)
	}
	return parsePostings(data, b.First, b.End)
}

// unlessUnusable drops an error that waiting would not fix, since the log can do without its index.
func unlessUnusable(ctx context.Context, err error) error {
	if ctx.Err() != nil || fault.CodeOf(err) == fault.StoreUnavailable {
		return err
	}
	return nil
}

// indexChecksum ends each file of the index. It covers the name too, so that no file passes for another.
func indexChecksum(name string, content []byte) []byte {
	sum := sha256.New()
	sum.Write([]byte(name + "\n"))
	sum.Write(content)
	return sum.Sum(nil)
}

func (l *Log) createIndexFile(ctx context.Context, name string, content []byte) error {
	return l.storage.Create(ctx, name, append(content, indexChecksum(name, content)...))
}

func (l *Log) readIndexFile(ctx context.Context, name string) ([]byte, error) {
	data, err := l.storage.Read(ctx, name)
	if err != nil {
		return nil, err
	}
	size := len(data) - sha256.Size
	if size < 0 || !bytes.Equal(data[size:], indexChecksum(name, data[:size])) {
		return nil, errBadIndex
	}
	return data[:size], nil
}
