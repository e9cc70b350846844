package ca

import (
	"crypto/x509"
	"fmt"
	"io/fs"
	"maps"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/internal/testkit/must"
)

func newRequest(t *testing.T) *x509.CertificateRequest {
	path := filepath.Join(t.TempDir(), "leaf")
	must.Get(WriteRequest(&x509.CertificateRequest{RawSubject: must.Get(dn.Parse("CN=Leaf"))}, P256, path+".key", path+".csr"))
	return must.Get(ReadRequest(path + ".csr"))
}

func clone(t *testing.T, dir string) string {
	copied := t.TempDir()
	if err := os.CopyFS(copied, os.DirFS(dir)); err != nil {
		t.Fatal(err)
	}
	return copied
}

func contents(dir string) map[string]string {
	files := map[string]string{}
	must.Do(fs.WalkDir(os.DirFS(dir), ".", func(name string, _ fs.DirEntry, err error) error {
		data, _ := os.ReadFile(filepath.Join(dir, name)) // a folder has none
		files[name] = string(data)
		return err
	}))
	return files
}

// seen is what the commands that only read make of a directory.
func seen(dir string) string {
	a, err := Open(dir)
	if err != nil {
		return err.Error()
	}
	entries := must.Get(a.List())
	text := fmt.Sprintf("%x %v", a.Certificate.SubjectKeyId, entries)
	for _, entry := range entries {
		v := must.Get(a.Verify(must.Get(a.dir.certificates(entry.File()))[0], a.Certificate.NotAfter))
		text += fmt.Sprint(v.Signed, v.CRL != nil, v.Revocation != nil)
	}
	return text
}

// A copy of the directory after each step is what a kill at that moment would leave.
func TestCrashAtEveryStep(t *testing.T) {
	ctx, request, live := t.Context(), newRequest(t), t.TempDir()
	setup := Setup{Subject: must.Get(dn.Parse("CN=Root")), Terms: Terms{Days: 9}}
	var crashes []string
	dir := directory{live, func() { crashes = append(crashes, clone(t, live)) }}
	watched := func() *Authority {
		a := must.Get(Open(live))
		a.dir = dir
		return a
	}
	for _, change := range []struct {
		name  string
		files int
		run   func()
	}{
		{"init", 6, func() { must.Get(initialize(ctx, dir, setup)) }},
		{"sign", 3, func() { must.Get(watched().Sign(ctx, request, setup.Terms)) }},
		{"revoke", 1, func() { must.Get(watched().Revoke(Serial{big.NewInt(2)}, "superseded")) }},
		{"crl", 2, func() { must.Get(watched().CRL(ctx, 1)) }},
		{"intermediate", 3, func() {
			must.Get(Init(ctx, t.TempDir(), Setup{Subject: request.RawSubject, Parent: watched(), Terms: setup.Terms}))
		}},
	} {
		before := clone(t, live)
		crashes = nil
		change.run()
		if len(crashes) != 2*change.files+3 {
			t.Fatalf("%s: %d steps for %d files", change.name, len(crashes), change.files)
		}
		for step, crashed := range crashes {
			want := before
			if committed := step > change.files; committed {
				want = live
			}
			left := contents(crashed)
			if got := seen(crashed); got != seen(want) || !maps.Equal(left, contents(crashed)) {
				t.Errorf("%s, step %d: a reader wrote, or saw\n%s\nand not\n%s", change.name, step, got, seen(want))
			}
			if _, shown := left["certs/02.pem"]; shown && left[serialFile] == "02" {
				t.Errorf("%s, step %d: the counter shows a serial that is in use", change.name, step)
			}
			// Recovery only takes the remaining steps, so a crash in it is a later case of this loop.
			refusal := fault.New(fault.NotFound, "the command fails")
			if err := (directory{path: crashed}).update(func() ([]file, error) { return nil, refusal }); fault.CodeOf(err) != refusal.Code {
				t.Fatal(err)
			}
			if got := contents(crashed); !maps.Equal(got, contents(want)) {
				t.Errorf("%s, step %d: recovery left %v", change.name, step, slices.Sorted(maps.Keys(got)))
			}
		}
	}
}
