// Package storetest is the test suite that every [store.Store] must pass.
//
// Start with [Run]. Tests of one back end's own habits can use the helpers.
package storetest

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
)

// Large is a size that no back end reads or writes in one piece.
const Large = 9<<20 + 123

// suite is one test's view of a store, under a prefix of its own.
type suite struct {
	*testing.T
	store  store.Store
	prefix store.Ref
}

// Run tests a store under a prefix that is empty.
func Run(t *testing.T, s store.Store, prefix store.Ref) {
	for name, test := range map[string]func(suite){
		"CreateOnly":           testCreateOnly,
		"OneOfManyWritersWins": testOneOfManyWritersWins,
		"ReplaceOneVersion":    testReplaceOneVersion,
		"AbortLeavesNothing":   testAbortLeavesNothing,
		"Probe":                testProbe,
		"ReadAt":               testReadAt,
		"ReplacedSource":       testReplacedSource,
		"AbsentObject":         testAbsentObject,
		"Listing":              testListing,
	} {
		t.Run(name, func(t *testing.T) { test(suite{t, s, prefix.Join(name + "/")}) })
	}
}

func (s suite) ref(name string) store.Ref { return s.prefix.Join(name) }

func (s suite) write(name string, data []byte, opts store.CreateOptions) error {
	return Write(s.Context(), s.store, s.ref(name), data, opts)
}

func (s suite) stat(name string) store.Object {
	s.Helper()
	object, err := s.store.Stat(s.Context(), s.ref(name))
	must.Succeed(s, err)
	return object
}

func (s suite) want(name string, data []byte) {
	s.Helper()
	WantObject(s.T, s.store, s.ref(name), data)
}

func (s suite) wantEmpty() {
	s.Helper()
	for object, err := range s.store.List(s.Context(), s.prefix, "") {
		s.Errorf("left behind: %v %v", object.Ref, err)
	}
	if n, err := store.AbortUploads(s.Context(), s.store, s.prefix); n != 0 || err != nil {
		s.Errorf("%d unfinished writes were left (%v)", n, err)
	}
}

// Noise returns bytes that look random, and that depend only on their number.
func Noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

// Write stores an object through a [store.Writer], in pieces of an odd size.
func Write(ctx context.Context, s store.Store, ref store.Ref, data []byte, opts store.CreateOptions) error {
	w := s.Create(ctx, ref, opts)
	defer w.Abort()
	for piece := range slices.Chunk(data, 70_001) {
		if _, err := w.Write(piece); err != nil {
			return err
		}
	}
	return w.Commit()
}

// ReadAll reads an object from its start to its end.
func ReadAll(r store.Reader) ([]byte, error) { return io.ReadAll(io.NewSectionReader(r, 0, r.Size())) }

// WantObject ends the test unless an object has these bytes.
func WantObject(t *testing.T, s store.Store, ref store.Ref, want []byte) {
	t.Helper()
	got, err := s.Get(t.Context(), ref)
	must.Succeed(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("%s has other content: %d bytes, want %d", ref, len(got), len(want))
	}
}
