// Package audit keeps a log that shows whether it has been changed, and proves what it holds.
//
// Start with [Open]. [Log.Entries] reads the log, [Log.Find] searches it and [Log.Check] checks it.
// A [Prover] shows that one entry is in it, and a [Sequencer] appends to it.
//
// Entries are lines of JSON in immutable segments. Each holds the hash of the one before, and
// all are the leaves of an RFC 6962 tree, whose root is signed as a C2SP checkpoint and
// anchored in time with an RFC 3161 timestamp. A segment starts with the right edge of the tree
// before it, so appending and proving read only a few segments of however long a log.
//
// A log that does not hold together gives fault.LogDamaged, with a [Damage] in its chain.
package audit

import (
	"context"
	"fmt"
	"iter"

	"github.com/signmill/signmill/fault"
)

// Storage holds the files of one log, under names such as "segments/000000000000000.jsonl".
// It must be safe for concurrent use, and show a file to every reader once it is created.
type Storage interface {
	// Create stores a file whole, or fails with fault.DestinationExists; of two rivals at
	// most one succeeds. Once it returns nil the file is durable. After any other error the
	// file may exist, or come to exist later.
	Create(ctx context.Context, name string, data []byte) error

	// Read returns a file, or fails with fault.SourceNotFound.
	Read(ctx context.Context, name string) ([]byte, error)

	// List yields, in order, the names in a folder that sort after a name. Both names include
	// the folder. Callers often stop at the first.
	List(ctx context.Context, folder, after string) iter.Seq2[string, error]
}

// Log is one log. It is safe for concurrent use, also while others append to it.
type Log struct {
	storage Storage

	// What Find has read.
	views views
	pages cache[string, []posting]
}

// Open returns the log in a storage, which may be empty. It reads nothing.
func Open(storage Storage) *Log {
	return &Log{storage: storage, views: views{turn: make(chan struct{}, 1)}, pages: cache[string, []posting]{limit: pageCacheSize}}
}

// Damage names the first entry that cannot be relied on.
type Damage struct {
	Index   int64  `json:"index"`
	Problem string `json:"problem"` // a sentence that names the entry and the file
}

func (d *Damage) Error() string { return d.Problem }

func damaged(index int64, format string, args ...any) error {
	return fault.New(fault.LogDamaged, "%w", &Damage{index, fmt.Sprintf(format, args...)}).
		WithHint("keep the log as it is for evidence, and compare it with a backup or with the bucket's earlier versions")
}
