package audit

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"
)

// Key is what [Log.Find] looks for. The zero value matches no entry.
type Key struct{ field, value string }

// ByJob matches the entries of a job.
func ByJob(id string) Key { return Key{"job", id} }

// ByBatch matches the entries of the jobs that were submitted in a batch.
func ByBatch(id string) Key { return Key{"batch", id} }

// ByDocument matches the entries whose input or output has a SHA-256, given in hex.
func ByDocument(sha256 string) Key { return Key{"document", strings.ToLower(sha256)} }

// ByReference matches the entries of the jobs that have a reference.
func ByReference(reference string) Key { return Key{"reference", reference} }

// ByName matches the entries whose source has the same file name as a name, path or URL. Case does
// not matter, nor does Unicode's normal form.
func ByName(name string) Key {
	name = strings.TrimSuffix(name, "/")
	return Key{"name", norm.NFC.String(strings.ToLower(name[strings.LastIndexByte(name, '/')+1:]))}
}

// ByKind matches the entries of a kind. It suits the rare ones, such as [Archive].
func ByKind(kind Kind) Key { return Key{"kind", string(kind)} }

// keysOf returns the keys under which an entry is found. To index a further field, give it a
// constructor above and add it here: an index that lacks a field is rebuilt by the sequencer.
func keysOf(e *Entry) []Key {
	return []Key{
		ByJob(e.Job), ByBatch(e.Batch), ByDocument(e.InputSHA256), ByDocument(e.OutputSHA256), ByKind(e.Kind),
		ByReference(e.Reference), ByName(e.Source),
	}
}

// indexedFields returns the sorted names of the fields that this release indexes.
func indexedFields() []string {
	var fields []string
	for _, key := range keysOf(&Entry{}) {
		fields = append(fields, key.field)
	}
	slices.Sort(fields)
	return slices.Compact(fields)
}

// String returns a text that is the same for equal keys.
func (k Key) String() string { return k.field + ":" + k.value }

func (k Key) matches(e *Entry) bool {
	if k.field == "job" { // the commonest look-up need not work out the other keys
		return k.value != "" && k.value == e.Job
	}
	return k.value != "" && slices.Contains(keysOf(e), k)
}

// hash is how the index knows a key. A collision only costs the read of a segment.
func (k Key) hash() uint64 {
	sum := sha256.Sum256([]byte(k.field + "\x00" + k.value))
	return binary.BigEndian.Uint64(sum[:])
}
