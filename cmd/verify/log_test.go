package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/store/manifest"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/signing"
)

// oneBatch is an inbox that hands over its entries once, and then stops the sequencer.
type oneBatch struct {
	cursor  int64
	entries []audit.Entry
	stop    func()
}

func (b *oneBatch) Cursor(context.Context) (int64, error)               { return b.cursor, nil }
func (b *oneBatch) Pending(context.Context, int) ([]audit.Entry, error) { return b.entries, nil }

func (b *oneBatch) Settle(context.Context, []audit.Entry) error {
	b.stop()
	return nil
}

// TestLog runs the transcripts of verify log and verify proof. Each has log.pem and other.pem.
func TestLog(t *testing.T) {
	root := testpki.Root("Root")
	key, other := root.Issue("Log", signing.ES256), root.Issue("Other", signing.EdDSA)
	s3 := testrig.S3(t)
	must.Succeed(t, s3.Store.MakeLockedBucket(t.Context(), "locked"))
	storage := func(ts *testscript.TestScript, location string) audit.Storage {
		if prefix, err := store.ParseRef(location); err == nil {
			return auditlog.New(s3.Store, prefix)
		}
		return audit.Folder(ts.MkAbs(location))
	}
	appendTo := func(ts *testscript.TestScript, log *audit.Log, entries ...audit.Entry) {
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		head, err := log.Head(ctx)
		ts.Check(err)
		notary := &audit.Notary{Origin: "example.com/log", Signer: func(context.Context) (*signing.Signer, error) { return key.Signer(), nil }}
		ts.Check((&audit.Sequencer{Log: log, Inbox: &oneBatch{head.Entries, entries, stop}, Notary: notary}).Run(ctx))
	}
	testscript.Run(t, testscript.Params{
		Dir: "testdata/log",
		Setup: func(env *testscript.Env) error {
			env.Vars = append(env.Vars, s3.Env()...)
			for name, id := range map[string]*testpki.Identity{"log.pem": key, "other.pem": other} {
				if err := os.WriteFile(filepath.Join(env.WorkDir, name), testpki.PEM(id.Chain...), 0o600); err != nil {
					return err
				}
			}
			frozen, err := filepath.Abs("../../audit/testdata/v1")
			env.Setenv("FROZEN", frozen)
			return err
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// record LOG NAME… appends a segment. Entry N is of the day N+1 of January 2026, and its output is the line NAME.
			"record": func(ts *testscript.TestScript, _ bool, args []string) {
				log := audit.Open(storage(ts, args[0]))
				head, err := log.Head(t.Context())
				ts.Check(err)
				var entries []audit.Entry
				for i, name := range args[1:] {
					entries = append(entries, audit.Entry{
						Time: time.Date(2026, 1, int(head.Entries)+i+1, 12, 0, 0, 0, time.UTC), Kind: audit.Sign, Job: name, Outcome: "succeeded",
						InputSHA256:  fmt.Sprintf("%x", sha256.Sum256([]byte("unsigned "+name+"\n"))),
						OutputSHA256: fmt.Sprintf("%x", sha256.Sum256([]byte(name+"\n"))),
						KeyID:        signing.KeyID([]*testpki.Identity{key, other}[i%2].Cert),
					})
				}
				appendTo(ts, log, entries...)
			},
			// archive LOG logged|unlogged HASH FILE… adds a manifest with a row for each file, and perhaps its entry.
			"archive": func(ts *testscript.TestScript, _ bool, args []string) {
				const destination = "s3://documents/evidence/"
				files, folder := storage(ts, args[0]), manifest.Folder(destination)
				header, number := manifest.Header{Destination: destination}, 1
				for name, err := range files.List(t.Context(), strings.TrimSuffix(folder, "/"), "") {
					ts.Check(err)
					header.Previous = fmt.Sprintf("%x", sha256.Sum256(must.Get(files.Read(t.Context(), name))))
					number++
				}
				var content bytes.Buffer
				written, err := manifest.Write(&content, header, func(yield func(manifest.Row, error) bool) {
					for _, name := range args[3:] {
						row := manifest.Row{Name: name, Hash: args[2], Record: "00"}
						row.Digest = must.Get(hashFile(ts.MkAbs(name), row.HashFunc()))[row.HashFunc()]
						yield(row, nil)
					}
				})
				ts.Check(err)
				ts.Check(files.Create(t.Context(), folder+manifest.Name(number), content.Bytes()))
				ts.Setenv("MANIFESTS", args[0]+"/"+folder)
				if args[1] == "logged" {
					appendTo(ts, audit.Open(files), audit.Entry{Kind: audit.Archive, Job: "nightly", Outcome: "succeeded", Output: destination, OutputSHA256: written.SHA256})
				}
			},
			// hide URL deletes an object, which in the bucket "locked" leaves a delete marker.
			"hide": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Check(s3.Store.Delete(t.Context(), must.Get(store.ParseRef(args[0]))))
			},
			// cover URL gives an object another version.
			"cover": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Check(s3.Store.Put(t.Context(), must.Get(store.ParseRef(args[0])), []byte("another"), store.CreateOptions{Overwrite: true}))
			},
			// index LOG writes its index.
			"index": func(ts *testscript.TestScript, _ bool, args []string) {
				ts.Check(audit.Open(storage(ts, args[0])).RebuildIndex(t.Context()))
			},
			// edit FILE OLD NEW, where \r and \n stand for those bytes.
			"edit": func(ts *testscript.TestScript, _ bool, args []string) {
				unescape := strings.NewReplacer(`\r`, "\r", `\n`, "\n").Replace
				ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(strings.ReplaceAll(ts.ReadFile(args[0]), unescape(args[1]), unescape(args[2]))), 0o600))
			},
			"status": wantStatus,
		},
	})
}
