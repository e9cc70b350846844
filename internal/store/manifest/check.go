package manifest

import (
	"context"
	"fmt"
	"io"
	"iter"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
)

// readers is how many manifests a [Checker] reads at once.
const readers = 16

// Files is the location of an audit log. Names are relative to it.
type Files interface {
	// List is that of [audit.Storage].
	List(ctx context.Context, folder, after string) iter.Seq2[string, error]

	// Open streams a file, since a manifest may have millions of rows.
	Open(ctx context.Context, name string) (io.ReadCloser, error)
}

// Checker compares the manifests beside a log with the log's entries, and searches them.
type Checker struct {
	Files  Files
	Wanted func(Row) bool // the rows that Check returns; nil for none

	Checked int // how many manifests were read and found to follow one another

	// Absent is the damage of the first entry whose destination has no manifest at all. Check does
	// not return it, since a copy of the log may have been made without them.
	Absent error

	chains map[string]*chain // by folder
}

// chain is what has been read of one destination's manifests.
type chain struct {
	latest  int            // the number of the last
	digest  string         // of the last
	numbers map[string]int // by digest
	found   []match        // that no entry has vouched for yet
	err     error          // why the manifests after latest cannot be used
}

type match struct {
	Row
	manifest int
}

// Check finds the manifest that an archive run's entry names, and checks the chain that leads to it.
// It returns the wanted rows for which this is the first entry to vouch. Give it the entries in the
// log's order; it ignores those of other kinds.
func (c *Checker) Check(ctx context.Context, e audit.Entry) ([]Row, error) {
	if e.Kind != audit.Archive || e.OutputSHA256 == "" {
		return nil, nil
	}
	folder := Folder(e.Output)
	if c.chains == nil {
		c.chains = map[string]*chain{}
	}
	if c.chains[folder] == nil {
		c.chains[folder] = &chain{numbers: map[string]int{}}
	}
	known := c.chains[folder]
	if known.numbers[e.OutputSHA256] == 0 && known.err == nil {
		known.err = c.extend(ctx, known, folder)
	}
	number := known.numbers[e.OutputSHA256]
	var rows []Row
	for len(known.found) > 0 && known.found[0].manifest <= number {
		rows = append(rows, known.found[0].Row)
		known.found = known.found[1:]
	}
	switch {
	case fault.CodeOf(known.err) == fault.MalformedDocument:
		return rows, blame(e, "%s", fault.From(known.err).Message)
	case known.err != nil:
		return rows, known.err
	case known.latest == 0 && c.Absent == nil:
		c.Absent = blame(e, "there are no manifests in %s", folder)
	case known.latest > 0 && number == 0:
		return nil, blame(e, "no manifest in %s has the entry's digest, so one is changed or missing", folder)
	}
	return rows, nil
}

func blame(e audit.Entry, format string, args ...any) error {
	problem := fmt.Sprintf("entry %d archived to %s, but ", e.Index, e.Output) + fmt.Sprintf(format, args...)
	return fault.New(fault.LogDamaged, "%w", &audit.Damage{Index: e.Index, Problem: problem}).
		WithHint("restore the folder %s from a backup, or copy it along with the log; evidence records are valid without it", Root)
}

// extend reads the manifests that follow those of a chain.
func (c *Checker) extend(ctx context.Context, known *chain, folder string) error {
	type reading struct {
		number int
		file   File
		rows   []match
		err    error
	}
	var readings []*reading
	var reads errgroup.Group
	reads.SetLimit(readers)
	for name, err := range c.Files.List(ctx, folder[:len(folder)-1], folder+Name(known.latest)) {
		if err != nil {
			readings = append(readings, &reading{err: err})
			break
		}
		number, isManifest := Number(name)
		if !isManifest {
			continue
		}
		r := &reading{number: number}
		readings = append(readings, r)
		reads.Go(func() error {
			r.file, r.rows, r.err = c.read(ctx, name, number)
			return nil
		})
	}
	_ = reads.Wait() // the readings hold the errors, so that the first in order is the one reported
	for _, r := range readings {
		if r.err != nil {
			return r.err
		}
		if r.file.Previous != known.digest {
			return fault.New(fault.MalformedDocument, "%s does not follow the manifest before it, so one of them is changed or missing", folder+Name(r.number))
		}
		known.latest, known.digest = r.number, r.file.SHA256
		known.numbers[r.file.SHA256] = r.number
		known.found = append(known.found, r.rows...)
		c.Checked++
	}
	return nil
}

func (c *Checker) read(ctx context.Context, name string, number int) (File, []match, error) {
	content, err := c.Files.Open(ctx, name)
	if err != nil {
		return File{}, nil, err
	}
	defer content.Close()
	var rows []match
	file, err := Read(content, func(_ Header, row Row) error {
		if c.Wanted != nil && c.Wanted(row) {
			rows = append(rows, match{row, number})
		}
		return nil
	})
	if err != nil {
		return File{}, nil, fmt.Errorf("%s: %w", name, err)
	}
	return file, rows, nil
}
