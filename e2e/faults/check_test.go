package faults

import (
	"cmp"
	"crypto"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/tasks"
)

func (r *rig) auditLog() *audit.Log { return audit.Open(auditlog.New(r.store, r.ref("log/"))) }

// verify ends every scenario.
func (r *rig) verify() {
	r.stopAll()
	problems := r.problems()
	for _, problem := range problems[:min(len(problems), 20)] {
		r.Error(problem)
	}
}

// stopAll lets the log be signed to its end, and requires the workers to stop cleanly.
func (r *rig) stopAll() {
	if slices.ContainsFunc(r.workers, alive) {
		r.await("a checkpoint over the whole log", func() bool {
			head, err := r.auditLog().Head(r.ctx)
			return err == nil && head.Signed == head.Entries
		})
	}
	for i, p := range r.workers {
		wasAlive := alive(p)
		if err := p.Stop(); err != nil && (wasAlive || err.Error() != "signal: killed") {
			r.Errorf("worker %d: %v", i, err)
		}
	}
}

// problems is the checker. It compares the accepted jobs, the store and the log.
func (r *rig) problems() (problems []string) {
	report := func(format string, args ...any) { problems = append(problems, fmt.Sprintf(format, args...)) }
	entries, outputs := map[string][]audit.Entry{}, r.digests()
	log, err := r.auditLog().Check(r.ctx, audit.CheckOptions{
		Pins:  audit.Pins{Keys: []crypto.PublicKey{r.logKey}},
		Visit: func(e audit.Entry) error { entries[e.Job] = append(entries[e.Job], e); return nil },
	})
	if err != nil {
		report("the log does not verify: %v", err)
	} else if log.Signed < log.Entries {
		report("only %d of %d entries are under a checkpoint", log.Signed, log.Entries)
	}

	for id, of := range entries {
		seen := map[string]bool{}
		for _, e := range of {
			if seen[e.Outcome+e.ErrorCode] {
				report("job %s is logged twice as %s %s", id, e.Outcome, e.ErrorCode)
			}
			seen[e.Outcome+e.ErrorCode] = true
		}
		if r.accepted[id] == nil && !strings.HasPrefix(id, "key_") {
			report("entry %d is of no accepted job", of[0].Index)
		}
	}
	for id, o := range r.accepted {
		if o.told.Operation == tasks.Archive {
			r.foldArchive(o.told, outputs)
		}
		if problem := o.problem(entries[id], outputs); problem != "" {
			report("job %s (%s) %s", id, o.told.Source, problem)
		}
		delete(outputs, o.told.Output)
	}
	for url := range outputs {
		report("%s is the output of no job that succeeded", url)
	}
	for _, prefix := range []string{"out/", "log/"} {
		if n, err := store.AbortUploads(r.ctx, r.store, r.ref(prefix)); n > 0 || err != nil {
			report("%d unfinished writes were left behind (%v)", n, err)
		}
	}
	for place, text := range r.traces() {
		if slices.ContainsFunc(r.secrets, func(secret string) bool { return strings.Contains(text, secret) }) {
			report("%s holds a secret", place)
		}
		if _, race, found := strings.Cut(text, "DATA RACE"); found {
			report("%s reports a data race: %.4000s", place, race)
		}
	}
	return problems
}

func (o *outcome) problem(entries []audit.Entry, outputs map[string]string) string {
	told := o.told
	i := slices.IndexFunc(entries, func(e audit.Entry) bool { return told.AuditIndex != nil && e.Index == *told.AuditIndex })
	switch got := cmp.Or(told.Error, &tasks.Error{}); {
	case !told.State.Ended() || told.State == "":
		return "has not ended"
	case got.Code != o.want:
		return fmt.Sprintf("ended with %q, want %q: %s", got.Code, o.want, got.Message)
	case i < 0:
		return "has no entry at its index"
	case entries[i].Outcome != string(told.State) || told.Verdict == "" && entries[i].ErrorCode != string(got.Code) ||
		entries[i].Output != told.Output || entries[i].OutputSHA256 != told.OutputSHA256:
		return fmt.Sprintf("has an entry that differs from its result: %+v", entries[i])
	case told.State != tasks.Succeeded:
	case !complete(entries[i]):
		return fmt.Sprintf("has an entry that lacks something: %+v", entries[i])
	case told.Operation == tasks.Verify:
		if !told.OK() {
			return "has the verdict " + told.Verdict
		}
	case outputs[told.Output] == "":
		return "has no output"
	case outputs[told.Output] != told.OutputSHA256:
		return "has an output that is not the logged one"
	}
	return ""
}

// complete reports whether a success's entry says all that it should, as it must also when the
// output was adopted.
func complete(e audit.Entry) bool {
	return !slices.Contains(map[tasks.Operation][]string{
		tasks.Sign:   {e.Format, e.InputSHA256, e.Profile, e.KeyID, e.Algorithm},
		tasks.Chain:  {e.Format, e.InputSHA256, e.Profile, e.KeyID, e.Algorithm, e.TrustDigest},
		tasks.Extend: {e.Format, e.InputSHA256, e.Level},
		tasks.Verify: {e.Format, e.InputSHA256, e.TrustDigest},
	}[tasks.Operation(e.Kind)], "")
}

func (r *rig) manifests(destination string) store.Ref {
	return r.ref(fmt.Sprintf("log/archives/%.16x/", sha256.Sum256([]byte(destination))))
}

// foldArchive puts an archive's last manifest in the place of its records, if that names the
// record of each of the source's objects.
func (r *rig) foldArchive(told tasks.Result, outputs map[string]string) {
	manifests := r.list(r.key(r.manifests(told.Output)))
	if len(manifests) == 0 {
		return
	}
	manifest, err := r.store.Get(r.ctx, manifests[len(manifests)-1])
	r.ok(err)
	source, err := store.ParseRef(told.Source)
	r.ok(err)
	for _, object := range r.list(r.key(source)) {
		record := told.Output + strings.TrimPrefix(object.Key, source.Key) + ".ers"
		if !strings.Contains(string(manifest), `"record_sha256":"`+outputs[record]+`"`) {
			return
		}
		delete(outputs, record)
	}
	outputs[told.Output] = fmt.Sprintf("%x", sha256.Sum256(manifest))
}

// digests returns the SHA-256 of everything under out/, by URL.
func (r *rig) digests() map[string]string {
	var (
		group errgroup.Group
		mu    sync.Mutex
	)
	digests := map[string]string{}
	group.SetLimit(8)
	for _, ref := range r.outputs() {
		group.Go(func() error {
			data, err := r.store.Get(r.ctx, ref)
			mu.Lock()
			defer mu.Unlock()
			digests[ref.String()] = fmt.Sprintf("%x", sha256.Sum256(data))
			return err
		})
	}
	r.ok(group.Wait())
	return digests
}

// traces returns the programs' logs, the audit log, and the file of Redis's writes.
func (r *rig) traces() map[string]string {
	traces := r.logs()
	for _, segment := range r.list("log/segments/") {
		data, err := r.store.Get(r.ctx, segment)
		r.ok(err)
		traces[segment.Key] = string(data)
	}
	dir, err := r.rdb.ConfigGet(r.ctx, "dir").Result()
	r.ok(err)
	r.ok(filepath.WalkDir(dir["dir"], func(path string, _ fs.DirEntry, _ error) error {
		data, _ := os.ReadFile(path) // a folder has none
		traces[path] = string(data)
		return nil
	}))
	return traces
}

// plantedFaults shows that the checker can fail.
func plantedFaults(r *rig) {
	r.useAuthorities(testtsa.New(r))
	r.start()
	job, archive := r.job("a.json", "sound"), r.onFolder(tasks.Archive)
	r.run(job, archive)
	r.stopAll()
	id, sound := job.ID(), *r.accepted[job.ID()]
	output, err := store.ParseRef(sound.told.Output)
	r.ok(err)
	remove := func(ref store.Ref) { r.ok(r.store.Delete(r.ctx, ref)) }
	finds := func(want string) {
		r.Helper()
		if problems := r.problems(); !strings.Contains(strings.Join(problems, "\n"), want) {
			r.Errorf("the checker did not say %q, but %q", want, problems)
		}
	}
	withChanged := func(ref store.Ref, want string, change func([]byte)) {
		data, err := r.store.Get(r.ctx, ref)
		r.ok(err)
		change(data)
		finds(want)
		r.put(r.key(ref), data)
	}
	withChanged(output, "has no output", func([]byte) { remove(output) })
	withChanged(output, "not the logged one", func([]byte) { r.put(r.key(output), []byte("another")) })
	evidence, err := store.ParseRef(archive.To + "b.ers")
	r.ok(err)
	withChanged(evidence, "has no output", func([]byte) { r.put(r.key(evidence), []byte("another")) })
	segment := r.ref("log/segments/000000000000000.jsonl")
	withChanged(segment, "does not verify", func(data []byte) {
		r.put(r.key(segment), []byte(strings.Replace(string(data), `"job":"`, `"job":"another`, 1)))
	})

	r.put("out/second", []byte("signature"))
	finds("output of no job")
	remove(r.ref("out/second"))
	if r.root.IsFile() {
		err = os.WriteFile(r.ref("out/"+store.ReservedPrefix+"-draft.tmp").Path(), nil, 0o600)
	} else {
		_, err = r.store.Create(r.ctx, r.ref("out/parts"), store.CreateOptions{}).Write(make([]byte, 8<<20+1))
	}
	r.ok(err)
	finds("left behind")
	r.write("leak.log", testtoken.PIN)
	finds("leak.log holds a secret")
	r.write("leak.log", "")
	r.ok(r.rdb.Set(r.ctx, "leak", testtoken.PIN, 0).Err())
	finds(".aof holds a secret")
	r.secrets = nil

	r.expect(id, "")
	finds("has not ended")
	r.accepted[id] = &outcome{fault.Forbidden, sound.told}
	finds(`want "forbidden"`)
	r.accepted[id].want, r.accepted[id].told.OutputSHA256 = "", "another"
	finds("differs from its result")
	r.accepted[id].told.AuditIndex = new(int64(99))
	finds("no entry at its index")
	delete(r.accepted, id)
	finds("of no accepted job")

	// A job whose output was deleted signs afresh when it is retried, which is a true second entry.
	remove(output)
	r.start()
	r.ok(r.client().Retry(r.ctx, id))
	again, err := r.client().Wait(r.ctx, id)
	r.ok(err)
	r.note(again)
	r.stopAll()
	finds("logged twice")

	r.makeStore(inS3) // an empty one, for the check that ends every scenario
	r.accepted = nil
}
