package main

import (
	"bytes"
	"context"
	"crypto"
	"crypto/sha256"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/testkit/testlists"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"verify": main}) }

// wantStatus is the command "status N ARGUMENT…", which runs verify and wants that exit status.
func wantStatus(ts *testscript.TestScript, _ bool, args []string) {
	if err := ts.Exec("verify", args[1:]...); err == nil || err.Error() != "exit status "+args[0] {
		ts.Fatalf("got %v, want exit status %s", err, args[0])
	}
}

// TestDoc runs the transcripts. Each has root.pem and, for alice, bob, eve and seal, NAME.pem.
func TestDoc(t *testing.T) {
	root := testpki.Root("Root")
	people := map[string]*testpki.Identity{
		"root":  root,
		"alice": root.Issue("Alice", signing.PS256),
		"bob":   root.Issue("Bob", signing.ES256),
		"seal":  root.Issue("Seal", signing.ES256, testlists.Of("VATDE-1"), testlists.Claiming(testlists.Qualified, testlists.InDevice, testlists.ForSeals)),
		"eve":   root.Issue("<script>\x1b[2J\n  - name: \"Eve\u202e", signing.ES256),
	}
	tsa := testtsa.New(t).Authority(root.Issue("TSA", signing.ES256, testtsa.AsTSA))
	// Bob signs the trusted lists. Germany's has the root, and France's cannot be had.
	lists := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		bob := []*testpki.Identity{people["bob"]}
		list, found := map[string]testlists.List{
			"/de": {Territory: "DE", Services: []testlists.Service{{Cert: root.Cert}}},
			"/eu": {Territory: "EU", Pointers: []testlists.Pointer{
				{Territory: "DE", URL: "http://" + r.Host + "/de", Signers: bob},
				{Territory: "FR", URL: "http://" + r.Host + "/fr", Signers: bob},
			}},
		}[r.URL.Path]
		if !found {
			http.NotFound(w, r)
			return
		}
		_, _ = w.Write(list.SignedBy(bob[0]))
	}))
	t.Cleanup(lists.Close)
	testscript.Run(t, testscript.Params{
		Dir: "testdata/doc",
		Setup: func(env *testscript.Env) error {
			env.Setenv("LISTS", lists.URL+"/eu")
			env.Setenv("XDG_STATE_HOME", filepath.Join(env.WorkDir, ".state"))
			for name, id := range people {
				if err := os.WriteFile(filepath.Join(env.WorkDir, name+".pem"), testpki.PEM(id.Chain...), 0o600); err != nil {
					return err
				}
			}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// sign WHO FORMAT INPUT OUTPUT
			"sign": func(ts *testscript.TestScript, _ bool, args []string) {
				format, err := catalog.Named(args[1])
				ts.Check(err)
				var out bytes.Buffer
				_, err = format.Sign(t.Context(), &out, strings.NewReader(ts.ReadFile(args[2])), people[args[0]].Signer(), formats.Options{Name: filepath.Base(args[2])})
				ts.Check(err)
				ts.Check(os.WriteFile(ts.MkAbs(args[3]), out.Bytes(), 0o600))
			},
			// pack WHO FOLDER VERSION OUTPUT
			"pack": func(ts *testscript.TestScript, _ bool, args []string) {
				version, err := strconv.ParseInt(args[2], 10, 64)
				ts.Check(err)
				var out bytes.Buffer
				opts := formats.Options{Pack: formats.PackOptions{Series: args[1], Version: version}}
				_, err = pack.SignFiles(t.Context(), &out, pack.Dir(os.DirFS(ts.MkAbs(args[1]))), people[args[0]].Signer(), opts)
				ts.Check(err)
				ts.Check(os.WriteFile(ts.MkAbs(args[3]), out.Bytes(), 0o600))
			},
			// invoice OUTPUT
			"invoice": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Check(os.WriteFile(ts.MkAbs(args[0]), sample.Invoice{}.PDF(), 0o600))
			},
			// archive FILE writes FILE.ers, with a timestamp from under root.pem.
			"archive": func(ts *testscript.TestScript, _ bool, args []string) {
				batch, err := ers.NewBatch(crypto.SHA256, formats.Options{Timestamper: tsa})
				ts.Check(err)
				digest := sha256.Sum256([]byte(ts.ReadFile(args[0])))
				item := ers.Item{Digest: digest[:]}
				ts.Check(errors.Join(batch.Add(t.Context(), item), batch.Seal(t.Context())))
				record, err := batch.Record(item)
				ts.Check(errors.Join(err, os.WriteFile(ts.MkAbs(args[0]+".ers"), record, 0o600)))
			},
			"status": wantStatus,
		},
	})
}

func TestInOrderReadsOnlyAFewInputsAhead(t *testing.T) {
	const n = 10_000
	var taken atomic.Int64
	inputs := func(yield func(int) bool) {
		for i := 0; i < n && yield(i); i++ {
			taken.Add(1)
		}
	}
	var got []int
	for i := range inOrder(context.Background(), inputs, func(i int) int { return i }) {
		if ahead := taken.Load() - int64(i); ahead > n/10 {
			t.Fatalf("%d inputs are under way", ahead)
		}
		got = append(got, i)
	}
	if len(got) != n || !slices.IsSorted(got) {
		t.Errorf("got %d results, sorted: %v", len(got), slices.IsSorted(got))
	}
}
