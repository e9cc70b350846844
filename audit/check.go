package audit

import (
	"context"
	"errors"
	"iter"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/clock"
)

// CheckOptions steer [Log.Check]. The zero value checks only that the log agrees with itself,
// which whoever can write to it can arrange.
type CheckOptions struct {
	Pins Pins

	// Kept are checkpoints that were saved earlier. The log must have grown from each.
	Kept [][]byte

	// Visit, if set, is given each entry once its place in the chain is checked. A later
	// checkpoint may yet refute it. An error ends the check.
	Visit func(Entry) error

	// Wait is how long a log that is still being written gets to sign the last entries that the
	// check has read. The check then goes on as far as that checkpoint.
	Wait time.Duration
}

// Report says how much of a log was found sound.
type Report struct {
	Entries  int64 `json:"entries"`
	Segments int64 `json:"segments"`

	Checkpoints int64  `json:"checkpoints"`
	Signed      int64  `json:"signed"`               // how many entries the last checkpoint covers
	Checkpoint  string `json:"checkpoint,omitempty"` // the last one, to keep for a later check

	Anchors    int64     `json:"anchors"`
	Anchored   int64     `json:"anchored"` // how many entries the last anchor covers
	AnchorTime time.Time `json:"anchor_time,omitzero"`
}

// Check reads the whole log, and checks its chain, tree, checkpoints and anchors. Its memory
// does not grow with the log. After an error the report tells how far it came.
//
// The entries from Report.Signed on are vouched for by nobody. A caller that expects
// checkpoints should compare that number with Report.Entries.
func (l *Log) Check(ctx context.Context, opts CheckOptions) (Report, error) {
	c := checker{log: l, CheckOptions: opts}
	err := c.run(ctx)
	return c.report, err
}

type checker struct {
	CheckOptions
	log    *Log
	report Report
	kept   []checkpoint
	last   *segment // the last that was accepted

	pullSeal func() (seal, error, bool)
	ahead    *seal // pulled, but not yet reached
}

func (c *checker) run(ctx context.Context) error {
	if err := c.readPins(); err != nil {
		return err
	}
	var stop func()
	c.pullSeal, stop = pullEarly(ctx, func(ctx context.Context) iter.Seq2[seal, error] { return c.log.seals(ctx, c.Pins) })
	defer stop()

	// On a growing log a checkpoint may be newer than the listing of the segments. It shows a loss
	// only if a listing that began after it was seen still ends short of it.
	var awaited *seal
	for {
		if err := c.readSegments(ctx); err != nil {
			return err
		}
		next := c.nextSeal()
		if next == nil {
			break
		}
		if next == awaited {
			return c.endsBefore(next)
		}
		awaited = next
	}
	if err := c.awaitCheckpoint(ctx); err != nil {
		return err
	}
	size := c.report.Entries
	for _, kept := range c.kept {
		if kept.size > size {
			return damaged(size, "entry %d is missing: the log was rolled back, since the kept checkpoint covers %d entries", size, kept.size)
		}
	}
	return nil
}

// unread yields the segments after the last that was accepted.
func (c *checker) unread(ctx context.Context) iter.Seq2[*segment, error] {
	if c.last == nil {
		return c.log.walkFrom(ctx, tip{}, true)
	}
	return c.log.walkFrom(ctx, c.last.end, true)
}

// readSegments goes on to the log's end, and checks each checkpoint on the way.
func (c *checker) readSegments(ctx context.Context) error {
	for s, err := range c.unread(ctx) {
		if err != nil {
			return err
		}
		for next := c.nextSeal(); next != nil && next.size <= s.end.size; next = c.nextSeal() {
			if err := c.checkSeal(s, next); err != nil {
				return err
			}
			c.ahead = nil
		}
		if err := c.accept(s); err != nil {
			return err
		}
	}
	return nil
}

// nextSeal returns the first checkpoint that the check has not reached, or nil.
func (c *checker) nextSeal() *seal {
	if c.ahead == nil {
		if s, err, more := c.pullSeal(); more {
			s.err = err
			c.ahead = &s
		}
	}
	return c.ahead
}

// awaitCheckpoint waits for a checkpoint that covers all that was read, and checks the log up to it.
func (c *checker) awaitCheckpoint(ctx context.Context) error {
	if c.Wait <= 0 || c.report.Signed == c.report.Entries {
		return nil
	}
	for deadline := time.Now().Add(c.Wait); ; {
		size, err := c.log.first(ctx, checkpoints, c.report.Entries)
		if err != nil {
			return err
		}
		if size >= 0 {
			return c.checkUpTo(ctx, size)
		}
		if time.Now().After(deadline) || !clock.Sleep(ctx, coverPoll) {
			return ctx.Err()
		}
	}
}

func (c *checker) checkUpTo(ctx context.Context, size int64) error {
	next, err := c.log.seal(ctx, size, false, c.Pins)
	next.err = err
	if c.report.Entries < size {
		for s, err := range c.unread(ctx) {
			if err != nil {
				return err
			}
			if err := c.accept(s); err != nil {
				return err
			}
			if s.end.size >= size {
				break
			}
		}
	}
	if c.report.Entries < size {
		return c.endsBefore(&next)
	}
	return c.checkSeal(c.last, &next)
}

// endsBefore returns the damage of a log that is shorter than a checkpoint says.
func (c *checker) endsBefore(next *seal) error {
	if next.err != nil {
		return c.blame(next.err)
	}
	size := c.report.Entries
	return damaged(size, "entry %d is missing: the log ends there, but %s covers %d entries", size, checkpoints.name(next.size), next.size)
}

func (c *checker) readPins() error {
	if err := c.Pins.validate(); err != nil {
		return err
	}
	for _, data := range c.Kept {
		kept, err := openCheckpoint(data, c.Pins.Keys)
		if err != nil {
			return fault.New(fault.InvalidRequest, "the kept checkpoint cannot be used: %w", err).
				WithHint("give an unchanged file from this log's checkpoints folder, and pin the key that signed it")
		}
		c.kept = append(c.kept, kept)
	}
	return nil
}

// blame puts the damage of a checkpoint or anchor at the first entry that no earlier one covers.
func (c *checker) blame(err error) error {
	if damage, ok := errors.AsType[*Damage](err); ok {
		damage.Index = c.report.Signed
	}
	return err
}

func (c *checker) checkSeal(s *segment, next *seal) error {
	if next.err != nil {
		return c.blame(next.err)
	}
	if from := c.report.Signed; s.rootAt(next.size) != next.root {
		return damaged(from, "an entry from %d to %d is changed: the chain holds, but does not match %s", from, next.size-1, checkpoints.name(next.size))
	}
	r := &c.report
	r.Checkpoints++
	r.Signed, r.Checkpoint = next.size, string(next.note)
	if !next.anchored.IsZero() {
		r.Anchors++
		r.Anchored, r.AnchorTime = next.size, next.anchored
	}
	return nil
}

func (c *checker) accept(s *segment) error {
	for _, kept := range c.kept {
		if s.First < kept.size && kept.size <= s.end.size && s.rootAt(kept.size) != kept.root {
			return damaged(0, "an entry from 0 to %d is changed: the log is a fork of the one that the kept checkpoint of %s describes", kept.size-1, kept.origin)
		}
	}
	c.last = s
	c.report.Segments++
	c.report.Entries = s.end.size
	if c.Visit != nil {
		for _, e := range s.entries {
			if err := c.Visit(e); err != nil {
				return err
			}
		}
	}
	return nil
}

// rootAt returns the hash of the tree of a size that ends within the segment.
func (s *segment) rootAt(size int64) tlog.Hash {
	if size == s.end.size {
		return s.end.root()
	}
	t, _ := s.start().grow(s.leaves[:size-s.First])
	return t.root()
}
