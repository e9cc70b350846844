package storetest

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
)

func testReadAt(s suite) {
	for _, size := range []int{0, 1, 100_000, Large} {
		data := Noise(size)
		must.Succeed(s, s.write("a", data, store.CreateOptions{Overwrite: true}))
		r, err := s.store.Open(s.Context(), s.ref("a"), s.stat("a").ETag)
		must.Succeed(s, err)
		if held := r.Bytes(); r.Size() != int64(size) || held != nil && !bytes.Equal(held, data) {
			s.Errorf("size %d: the reader has size %d, and holds %d bytes", size, r.Size(), len(held))
		}
		random := rand.New(rand.NewPCG(1, 2))
		for range 30 {
			offset, length := random.Int64N(int64(size)+10), 1+random.IntN(300_000)
			got, want := make([]byte, length), make([]byte, length)
			n, err := r.ReadAt(got, offset)
			wantN, wantErr := bytes.NewReader(data).ReadAt(want, offset)
			if n != wantN || !errors.Is(err, wantErr) || !bytes.Equal(got, want) {
				s.Fatalf("size %d: %d bytes at %d: got %d, %v", size, length, offset, n, err)
			}
		}
		r.Close()
		if _, err := r.ReadAt(make([]byte, 1), 0); err == nil {
			s.Error("a closed reader read from memory that it gave back")
		}
	}
}

func testReplacedSource(s suite) {
	must.Succeed(s, s.write("a", Noise(Large), store.CreateOptions{}))
	r, err := s.store.Open(s.Context(), s.ref("a"), "")
	must.Succeed(s, err)
	defer r.Close()
	for _, size := range []int{Large, 10} {
		must.Succeed(s, s.write("a", make([]byte, size), store.CreateOptions{Overwrite: true}))
		_, err = r.ReadAt(make([]byte, 10), Large-10)
		must.Code(s, err, fault.SourceChanged)
		_, err = s.store.Open(s.Context(), s.ref("a"), r.Object().ETag)
		must.Code(s, err, fault.SourceChanged)
	}
}

func testAbsentObject(s suite) {
	must.Succeed(s, s.write("folder/a", []byte("x"), store.CreateOptions{}))
	for _, name := range []string{"absent", "absent/a", "folder"} {
		_, err := s.store.Stat(s.Context(), s.ref(name))
		must.Code(s, err, fault.SourceNotFound)
		_, err = s.store.Open(s.Context(), s.ref(name), "")
		must.Code(s, err, fault.SourceNotFound)
		_, err = s.store.Get(s.Context(), s.ref(name))
		must.Code(s, err, fault.SourceNotFound)
	}
	must.Succeed(s, s.store.Delete(s.Context(), s.ref("absent")))
	for object, err := range s.store.List(s.Context(), s.ref("absent/"), "") {
		s.Errorf("an empty prefix lists %v, %v", object, err)
	}
}

func testListing(s suite) {
	names := []string{"in/100%.pdf", "in/a b.pdf", "in/a#1?.pdf", "in/a%20b.pdf", "in/a&<.pdf", "in/a+b.pdf", "in/a-1", "in/a/b", "in/a/c/d", "in/a0", "in/ü.pdf"}
	for _, name := range append(names, "inside") {
		must.Succeed(s, s.write(name, []byte(name), store.CreateOptions{}))
	}
	list := func(prefix, after string) (got []string) {
		if after != "" {
			after = s.ref(after).Key
		}
		for object, err := range s.store.ListBy(s.Context(), s.ref(prefix), after, 2) {
			must.Succeed(s, err)
			got = append(got, object.Ref.Key[len(s.prefix.Key):])
		}
		return got
	}
	for skip, after := range append([]string{""}, names...) {
		if got := list("in/", after); !slices.Equal(got, names[skip:]) {
			s.Errorf("after %q: got %q", after, got)
		}
	}
	if got := list("in/a", "in/a+b.pdf"); !slices.Equal(got, names[6:10]) {
		s.Errorf("a prefix that ends within a name lists %q", got)
	}
	for object, err := range s.store.List(s.Context(), s.prefix, "") {
		must.Succeed(s, err)
		name := object.Ref.Key[len(s.prefix.Key):]
		s.want(name, []byte(name))
		if stat := s.stat(name); stat.ETag != object.ETag || stat.Size != object.Size {
			s.Errorf("listed %+v, but Stat gives %+v", object, stat)
		}
	}

	// A listing that is cancelled must not pass for a complete one.
	ctx, cancel := context.WithCancel(s.Context())
	defer cancel()
	var last error
	for _, last = range s.store.ListBy(ctx, s.ref("in/"), "", 2) {
		cancel()
	}
	must.Code(s, last, fault.StoreUnavailable)
}
