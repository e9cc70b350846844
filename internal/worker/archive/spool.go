package archive

import (
	"bufio"
	"bytes"
	"container/heap"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"slices"
	"sync"
)

// spool sorts more values than memory should hold: it is an external merge sort. Values go to a
// temporary file in sorted runs, so a few thousand never touch the disk. If the system offers no
// temporary file, the runs stay in memory.
type spool[T any] struct {
	compare func(a, b T) int
	runSize int

	mu     sync.Mutex
	count  int
	values []T // that are in no run yet
	runs   []*io.SectionReader
	file   *os.File
	size   int64 // of the file
}

// add is safe for concurrent use.
func (s *spool[T]) add(value T) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.count++
	s.values = append(s.values, value)
	if len(s.values) < s.runSize {
		return nil
	}
	return s.endRun()
}

func (s *spool[T]) endRun() error {
	slices.SortFunc(s.values, s.compare)
	var run bytes.Buffer
	lines := json.NewEncoder(&run)
	for _, value := range s.values {
		if err := lines.Encode(value); err != nil {
			return err
		}
	}
	s.values = nil
	size := int64(run.Len())
	if s.file == nil {
		file, err := os.CreateTemp("", "signmill-archive-")
		if err != nil {
			s.runs = append(s.runs, io.NewSectionReader(bytes.NewReader(run.Bytes()), 0, size))
			return nil
		}
		// Without a name, the file is gone even if the worker is killed.
		_ = os.Remove(file.Name())
		s.file = file
	}
	if _, err := s.file.WriteAt(run.Bytes(), s.size); err != nil {
		return fmt.Errorf("the temporary folder (TMPDIR) needs about 1 KB for each object: %w", err)
	}
	s.runs = append(s.runs, io.NewSectionReader(s.file, s.size, size))
	s.size += size
	return nil
}

// sorted yields all values in order, once the last is added. It may be used more than once.
func (s *spool[T]) sorted() iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		if len(s.runs) > 0 {
			if err := s.merge(func(value T) bool { return yield(value, nil) }); err != nil {
				var none T
				yield(none, err)
			}
			return
		}
		slices.SortFunc(s.values, s.compare)
		for _, value := range s.values {
			if !yield(value, nil) {
				return
			}
		}
	}
}

func (s *spool[T]) merge(yield func(T) bool) error {
	if len(s.values) > 0 {
		if err := s.endRun(); err != nil {
			return err
		}
	}
	fronts := &cursors[T]{compare: s.compare}
	for _, run := range s.runs {
		c := &cursor[T]{lines: bufio.NewReader(io.NewSectionReader(run, 0, run.Size()))}
		if err := c.advance(); err != nil {
			return err
		}
		heap.Push(fronts, c)
	}
	for fronts.Len() > 0 {
		least := fronts.all[0]
		if !yield(least.value) {
			return nil
		}
		err := least.advance()
		switch {
		case err == nil:
			heap.Fix(fronts, 0)
		case errors.Is(err, io.EOF):
			heap.Pop(fronts)
		default:
			return err
		}
	}
	return nil
}

func (s *spool[T]) close() {
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name()) // where an open file cannot be removed
	}
}

// cursor reads a run.
type cursor[T any] struct {
	lines *bufio.Reader
	value T
}

func (c *cursor[T]) advance() error {
	line, err := c.lines.ReadBytes('\n')
	if err != nil {
		return err
	}
	var value T
	err = json.Unmarshal(line, &value)
	c.value = value
	return err
}

// cursors is a heap.Interface, with the least value on top.
type cursors[T any] struct {
	all     []*cursor[T]
	compare func(a, b T) int
}

func (h *cursors[T]) Len() int           { return len(h.all) }
func (h *cursors[T]) Less(i, j int) bool { return h.compare(h.all[i].value, h.all[j].value) < 0 }
func (h *cursors[T]) Swap(i, j int)      { h.all[i], h.all[j] = h.all[j], h.all[i] }
func (h *cursors[T]) Push(c any)         { h.all = append(h.all, c.(*cursor[T])) }

func (h *cursors[T]) Pop() any {
	last := h.all[len(h.all)-1]
	h.all = h.all[:len(h.all)-1]
	return last
}
