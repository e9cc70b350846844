package audit

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
)

const (
	proofVersion = 1

	coverPoll    = 100 * time.Millisecond
	coverLife    = time.Minute // after which an anchor may have come that is worth looking for
	cachedCovers = 16
	coversOn     = cachedCovers / 2 // how many checkpoints are read ahead
)

// proof is the file that [Prover.Prove] writes. The entry is a string, so that its bytes
// survive a tool that reformats the JSON.
type proof struct {
	Version    int         `json:"signmill_proof"`
	Entry      string      `json:"entry"`
	Path       []tlog.Hash `json:"path"` // RFC 6962 §2.1.1
	Checkpoint string      `json:"checkpoint"`
	Anchor     []byte      `json:"anchor,omitempty"`
}

// Prover makes proofs that entries are in a log. It remembers the last few segments that it
// read, and reads ahead of a caller who goes through the entries in about their order. It is safe
// for concurrent use.
type Prover struct {
	mu     sync.Mutex
	nodes  nodes
	covers []*cover // the newest first
	last   int64    // the entry that was proved last
	inRow  int      // how many proofs in a row were near the one before
}

// cover is the checkpoint that the entries from an index up to its size are proved against.
type cover struct {
	checkpoint
	from         int64
	note, anchor []byte
	found        time.Time
}

// Prover returns a new prover for the log.
func (l *Log) Prover() *Prover { return &Prover{nodes: nodes{log: l}} }

// Prove returns a small JSON file that [CheckProof] can check offline. It discloses no other
// entry. It rests on the first anchored checkpoint that covers the entry or, failing that, on
// the first checkpoint, for which it waits until ctx ends.
//
// It fails with fault.NotFound if there is no such entry, or no checkpoint came in time.
func (p *Prover) Prove(ctx context.Context, index int64) ([]byte, error) {
	inSequence := p.inSequence(index)
	began := time.Now()
	data, err := p.try(ctx, index, inSequence)
	for data == nil && err == nil {
		if clock.Sleep(ctx, coverPoll-time.Since(began)) {
			began = time.Now()
			data, err = p.try(ctx, index, inSequence)
		}
		if data == nil && ctx.Err() != nil {
			return nil, fault.New(fault.NotFound, "no checkpoint covers entry %d yet: %w", index, ctx.Err()).
				WithHint("check that a worker is running, and that the log's key is configured and its token present")
		}
	}
	return data, err
}

// try returns nil, nil while no checkpoint covers the entry.
func (p *Prover) try(ctx context.Context, index int64, inSequence bool) ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// Checkpoints and segments are fetched side by side, to keep up with a distant log as it grows.
	var (
		finding  sync.WaitGroup
		coverErr error
	)
	c, end := p.cachedCover(index), int64(maxNumber)
	if c == nil {
		finding.Go(func() { c, coverErr = p.findCover(ctx, index, inSequence) })
	} else {
		end = c.size
	}
	if inSequence {
		p.nodes.readOn(ctx, index, end)
	}
	s, err := p.nodes.holding(ctx, index)
	finding.Wait()
	if err != nil {
		return nil, err
	}
	if c == nil {
		return nil, coverErr
	}
	path, err := tlog.ProveRecord(c.size, index, p.nodes.reader(ctx))
	if err != nil {
		return nil, err
	}
	if tlog.CheckRecord(path, c.size, c.root, index, s.leaves[index-s.First]) != nil {
		return nil, damaged(index, "entry %d cannot be proved: the log does not match %s", index, checkpoints.name(c.size))
	}
	data, err := json.MarshalIndent(proof{proofVersion, string(s.lines[index-s.First]), path, string(c.note), c.anchor}, "", "  ")
	return append(data, '\n'), err
}

// inSequence notes a proof, and reports whether the last few have followed one another.
func (p *Prover) inSequence(index int64) bool {
	const near, few = 100, 3
	p.mu.Lock()
	defer p.mu.Unlock()
	p.inRow++
	if max(index-p.last, p.last-index) > near {
		p.inRow = 0
	}
	p.last = index
	return p.inRow >= few
}

// cachedCover returns the entry's cover if that is at hand, or nil.
func (p *Prover) cachedCover(index int64) *cover {
	p.covers = slices.DeleteFunc(p.covers, func(c *cover) bool { return c.anchor == nil && time.Since(c.found) > coverLife })
	for _, c := range p.covers {
		if c.from <= index && index < c.size {
			return c
		}
	}
	return nil
}

// findCover reads the entry's cover, or returns nil if it has none yet. For a caller who goes
// through the entries in sequence, it reads the next few too.
func (p *Prover) findCover(ctx context.Context, index int64, inSequence bool) (*cover, error) {
	log := p.nodes.log
	var (
		listing   sync.WaitGroup
		anchored  int64
		anchorErr error
	)
	listing.Go(func() { anchored, anchorErr = log.first(ctx, anchors, index+1) })
	wanted := 1
	if inSequence {
		wanted = coversOn
	}
	sizes, err := log.firstFew(ctx, checkpoints, index+1, wanted)
	listing.Wait()
	if anchorErr != nil {
		return nil, anchorErr
	}
	var anchor []byte
	if anchored > 0 {
		sizes = []int64{anchored}
		anchor, err = log.storage.Read(ctx, anchors.name(anchored))
	}
	if err != nil {
		return nil, err
	}

	read := func(ctx context.Context, size int64) (*cover, error) {
		stated, note, err := log.checkpoint(ctx, size, nil)
		return &cover{checkpoint: stated, note: note, anchor: anchor, found: time.Now()}, err
	}
	var first *cover
	from := index
	for c, err := range readAhead(ctx, infallible(sizes), read) {
		if err != nil && first == nil {
			return nil, err
		}
		if err != nil { // whoever needs that checkpoint reads it again
			break
		}
		c.from, from = from, c.size
		first = cmp.Or(first, c)
		p.covers = slices.Insert(p.covers[:min(len(p.covers), cachedCovers-1)], 0, c)
	}
	return first, nil
}

// Inclusion is what a proof shows.
type Inclusion struct {
	Entry  Entry  `json:"entry"`
	Origin string `json:"origin"` // the log's name
	Size   int64  `json:"size"`   // how many entries the checkpoint covers

	// AnchorTime is a time by which the entry existed. It is zero unless the proof has an
	// anchor and timestamp authorities are pinned.
	AnchorTime time.Time `json:"anchor_time,omitzero"`
}

// CheckProof checks that a pinned key signed a log that holds the proof's entry. It is for the
// caller to compare the entry's digests with a document's.
func CheckProof(ctx context.Context, data []byte, pins Pins) (*Inclusion, error) {
	if len(pins.Keys) == 0 {
		return nil, fault.New(fault.InvalidRequest, "no log key is pinned, and anyone can make a proof with a key of their own").
			WithHint("get the certificate of the log's key from the log's operator")
	}
	if err := pins.validate(); err != nil {
		return nil, err
	}
	var p proof
	var e Entry
	err := json.Unmarshal(data, &p)
	if p.Version > proofVersion {
		return nil, newer("the proof", p.Version)
	}
	if err != nil || p.Version != proofVersion || json.Unmarshal([]byte(p.Entry), &e) != nil {
		return nil, fault.New(fault.MalformedDocument, "this is not a proof, or is a damaged one").WithHint("a proof is the JSON file whose name ends in .proof")
	}
	c, err := openCheckpoint([]byte(p.Checkpoint), pins.Keys)
	if errors.Is(err, errForeignKey) {
		return nil, fault.New(fault.UnknownSigner, "the proof's checkpoint is not signed by a pinned log key").WithHint("pin the key that the log had at the time")
	}
	if err == nil && (e.Index < 0 || e.Index >= c.size || tlog.CheckRecord(p.Path, c.size, c.root, e.Index, tlog.RecordHash([]byte(p.Entry))) != nil) {
		err = fmt.Errorf("it does not cover this entry %d", e.Index)
	}
	if err != nil {
		return nil, fault.New(fault.InvalidSignature, "the proof's checkpoint fails: %w", err).WithHint("the proof was changed; ask for a new one")
	}
	inclusion := &Inclusion{Entry: e, Origin: c.origin, Size: c.size}
	if p.Anchor != nil {
		attested, err := pins.checkAnchor(ctx, p.Anchor, []byte(p.Checkpoint))
		if err != nil {
			return nil, fault.New(fault.InvalidTimestamp, "the proof's anchor fails: %w", err)
		}
		if len(pins.Authorities) > 0 {
			inclusion.AnchorTime = attested
		}
	}
	return inclusion, nil
}
