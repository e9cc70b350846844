package audit

import (
	"bytes"
	"encoding/json"
	"math/bits"
	"slices"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/signmill/signmill/fault"
)

const (
	segmentVersion = 1

	// maxEntries is part of the format: it bounds how far back an entry's segment can start.
	maxEntries = 1000
)

// header is a segment's first line. All of it follows from the entries up to the segment's
// end, so it needs no signature of its own.
type header struct {
	Version int         `json:"signmill_log"`
	First   int64       `json:"first"`
	Count   int         `json:"count"`
	Latest  time.Time   `json:"latest"` // of all entries so far, so it never goes back
	Last    string      `json:"last"`   // the leaf hash of the last entry, which no later one may hold yet
	Edge    []tlog.Hash `json:"edge,omitempty"`
}

// segment is a file of entries whose chain holds.
type segment struct {
	header
	entries []Entry
	lines   [][]byte // without their newlines
	leaves  []tlog.Hash
	stored  []tlog.Hash // the tree's hashes that these entries complete
	end     tip
}

// encodeSegment numbers and chains entries after a tip, in place.
func encodeSegment(start tip, entries []Entry, now time.Time) (data []byte, end tip, err error) {
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false)
	leaves, prev, latest := make([]tlog.Hash, len(entries)), start.last, start.time
	for i := range entries {
		e := &entries[i]
		if e.Time.Unix() <= 0 || e.Time.After(now) {
			e.Time = now
		}
		e.Index, e.Prev, e.Time = start.size+int64(i), toHex(prev), e.Time.UTC()
		offset := body.Len()
		if err := encoder.Encode(e); err != nil {
			return nil, tip{}, err
		}
		prev = tlog.RecordHash(body.Bytes()[offset : body.Len()-1])
		leaves[i], latest = prev, later(latest, e.Time)
	}
	end, _ = start.grow(leaves)
	end.time = latest
	line, err := json.Marshal(header{segmentVersion, start.size, len(entries), latest, toHex(prev), start.edge})
	return slices.Concat(line, []byte("\n"), body.Bytes()), end, err
}

// parseSegment reads the segment that is named for first, and checks all that it can on its own.
func parseSegment(first int64, data []byte) (*segment, error) {
	s := new(segment)
	line, body, _ := bytes.Cut(data, []byte("\n"))
	if err := s.parseHeader(first, line); err != nil {
		return nil, err
	}
	s.entries = make([]Entry, 0, s.Count)
	for line := range bytes.Lines(body) {
		if len(s.lines) > s.Count {
			break
		}
		line, whole := bytes.CutSuffix(line, []byte("\n"))
		s.entries = append(s.entries, Entry{Index: -1})
		if e := &s.entries[len(s.lines)]; !whole || json.Unmarshal(line, e) != nil {
			*e = Entry{Index: -1}
		}
		s.lines, s.leaves = append(s.lines, line), append(s.leaves, tlog.RecordHash(line))
	}
	if err := s.checkChain(); err != nil {
		return nil, err
	}
	s.end, s.stored = s.start().grow(s.leaves)
	s.end.time = s.Latest
	return s, nil
}

func (s *segment) parseHeader(first int64, line []byte) error {
	name := segments.name(first)
	err := json.Unmarshal(line, &s.header)
	if s.Version > segmentVersion {
		return newer(name, s.Version)
	}
	if canonical, _ := json.Marshal(s.header); err != nil || !bytes.Equal(canonical, line) || s.Version != segmentVersion ||
		s.Count < 1 || s.Count > maxEntries || len(s.Edge) != bits.OnesCount64(uint64(s.First)) {
		return damaged(first, "entry %d is in a damaged segment: the first line of %s is changed", first, name)
	}
	if s.First != first {
		return damaged(first, "entry %d is out of order: %s holds the entries from %d", first, name, s.First)
	}
	return nil
}

func newer(name string, version int) error {
	return fault.New(fault.NewerFormat, "%s has format version %d, which a later release wrote", name, version).WithHint("upgrade Signmill")
}

// start returns the tree that the segment claims to extend.
func (s *segment) start() tip { return tip{size: s.First, edge: s.Edge} }

func (s *segment) damaged(i int, problem string) error {
	index := s.First + int64(i)
	return damaged(index, "entry %d %s (%s, line %d)", index, problem, segments.name(s.First), i+2)
}

func (s *segment) checkChain() error {
	for i := range s.entries {
		e, want := &s.entries[i], s.First+int64(i)
		switch {
		case i == s.Count:
			return s.damaged(i, "was added to a finished segment")
		case e.Index == want && i > 0 && e.Prev != toHex(s.leaves[i-1]):
			return s.damaged(s.blame(i), "is changed")
		case e.Index == want:
		case slices.ContainsFunc(s.entries[i:], func(e Entry) bool { return e.Index == want }):
			return s.damaged(i, "is out of order")
		case e.Index > want && len(s.entries) < s.Count:
			return s.damaged(i, "is missing")
		default:
			return s.damaged(i, "is changed")
		}
	}
	if len(s.entries) < s.Count {
		return s.damaged(len(s.entries), "is missing")
	}
	if s.Last != toHex(s.leaves[s.Count-1]) {
		return s.damaged(s.Count-1, "is changed")
	}
	return nil
}

// blame tells which side of a broken link was changed: entry i if fixing its link gives it the
// hash that its successor expects, and otherwise the entry before.
func (s *segment) blame(i int) int {
	expected := s.Last
	if i+1 < len(s.entries) {
		expected = s.entries[i+1].Prev
	}
	repaired := bytes.Replace(s.lines[i], []byte(s.entries[i].Prev), []byte(toHex(s.leaves[i-1])), 1)
	if s.entries[i].Prev == "" || toHex(tlog.RecordHash(repaired)) == expected {
		return i
	}
	return i - 1
}

// follows checks that the segment continues the log at t.
func (s *segment) follows(t tip) error {
	latest := t.time
	for i := range s.entries {
		latest = later(latest, s.entries[i].Time)
	}
	switch {
	case s.entries[0].Prev != toHex(t.last):
		return s.damaged(0, "does not follow from the entries before it, so its segment or the one before was replaced")
	case !slices.Equal(s.Edge, t.edge) || !s.Latest.Equal(latest):
		return damaged(s.First, "entry %d is in a damaged segment: the first line of %s does not match the log", s.First, segments.name(s.First))
	}
	return nil
}
