package worker

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// rig is a worker in this process, with Redis, a SoftHSM2 token and a folder store.
type rig struct {
	*Worker
	t        *testing.T
	dir      string
	settings string // of the config, but for the profile's
	pki      *testtsa.Rig
	key      *testpki.Identity // the profile's, so that a test can make outputs as an earlier attempt would
	rdb      *redis.Client
	metrics  string // the address that serves them
}

func startRig(t *testing.T) *rig {
	r := newRig(t)
	stopped := make(chan error)
	go func() { stopped <- r.Run(t.Context()) }()
	t.Cleanup(func() { must.Succeed(t, <-stopped) })
	return r
}

// newRig returns a rig whose worker is not running yet.
func newRig(t *testing.T) *rig {
	queue.Quiet()
	r := &rig{t: t, dir: t.TempDir(), pki: testtsa.New(t)}
	r.key = r.pki.Issue("Seal", signing.ES256)
	token := testtoken.New(t)
	token.Import("seal", r.key)
	addr := testrig.Redis(t).Addr
	r.rdb = redis.NewClient(&redis.Options{Addr: addr})
	t.Cleanup(func() { _ = r.rdb.Close() })

	must.Succeed(t, os.Mkdir(filepath.Join(r.dir, "docs"), 0o700))
	must.Succeed(t, os.WriteFile(filepath.Join(r.dir, "root.pem"), testpki.PEM(r.pki.Root.Cert), 0o600))
	must.Succeed(t, os.WriteFile(filepath.Join(r.dir, "leaf.pem"), testpki.PEM(r.key.Cert), 0o600))
	must.Succeed(t, os.WriteFile(filepath.Join(r.dir, "trust.yaml"), []byte("version: 1\nsigners: [{name: Seal, certificate: leaf.pem}]\n"), 0o600))
	r.settings = fmt.Sprintf(`
redis: {url: "redis://%s"}
folders: [docs]
audit: {location: "file://%s/log/"}
tokens: {main: {module: %q, uri: %q, pin: {file: %q}}}
algorithms: [ES256]
timestamps: [{url: %s/tsa, roots: root.pem}]
trust: {default: trust.yaml}
`, addr, r.dir, token.Module, token.URI, token.PINFile, r.pki.URL)

	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
	r.metrics = must.Get(servers.FreeAddr())
	watch := must.Get(telemetry.New("worker", "test", r.metrics, log))
	t.Cleanup(watch.Close)
	r.Worker = must.Get(New(t.Context(), r.load(formats.BB), log, watch))
	return r
}

func (r *rig) load(level formats.Level) *config.Config {
	name := filepath.Join(r.dir, "config.yaml")
	profile := fmt.Sprintf(`profiles: {default: {algorithm: ES256, level: %s, keys: [{token: main, uri: "pkcs11:object=seal"}]}}`, level)
	must.Succeed(r.t, os.WriteFile(name, []byte(r.settings+profile), 0o600))
	return must.Get(config.Load(name))
}

// in returns the rig for a subtest, which has a folder of its own.
func (r *rig) in(t *testing.T) *rig {
	sub := *r
	sub.t = t
	return &sub
}

// setLevel changes the profile until the test ends.
func (r *rig) setLevel(level formats.Level) {
	must.Succeed(r.t, r.Reload(r.t.Context(), r.load(level)))
	r.t.Cleanup(func() { must.Succeed(r.t, r.Reload(context.Background(), r.load(formats.BB))) })
}

func (r *rig) ref(name string) store.Ref {
	return store.FileRef(fmt.Sprintf("%s/docs/%.6x/%s", r.dir, sha256.Sum256([]byte(r.t.Name())), name))
}

// put writes an object and returns its version.
func (r *rig) put(name string, data []byte, metadata map[string]string) string {
	must.Succeed(r.t, r.store.Put(r.t.Context(), r.ref(name), data, store.CreateOptions{Overwrite: true, Metadata: metadata}))
	return must.Get(r.store.Stat(r.t.Context(), r.ref(name))).ETag
}

func (r *rig) get(name string) []byte { return must.Get(r.store.Get(r.t.Context(), r.ref(name))) }

func (r *rig) remove(name string) { must.Succeed(r.t, r.store.Delete(r.t.Context(), r.ref(name))) }

// job puts a source under in/, and returns the job that signs it into out/.
func (r *rig) job(name, format string, data []byte) tasks.Job {
	version := r.put("in/"+name, data, nil)
	return tasks.Job{Operation: tasks.Sign, Source: r.ref("in/" + name).String(), SourceVersion: version, To: r.ref("out/").String(), Format: format}
}

func (r *rig) run(job tasks.Job) tasks.Result {
	return r.wait(must.Get(r.client.Submit(r.t.Context(), job)))
}

func (r *rig) wait(id string) tasks.Result {
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Minute)
	defer cancel()
	result, err := r.client.Wait(ctx, id)
	if err != nil {
		r.t.Fatalf("%v; the job waits with %v", err, result.Waiting)
	}
	return result
}

// succeed runs a job that must succeed.
func (r *rig) succeed(job tasks.Job) tasks.Result {
	r.t.Helper()
	result := r.run(job)
	if result.State != tasks.Succeeded {
		r.t.Fatalf("%s: %v", result.State, result.Error)
	}
	return result
}

// forget has Redis forget every job, as it does after the retention.
func (r *rig) forget() {
	for _, key := range must.Get(r.rdb.Keys(r.t.Context(), "signmill:*:job:*").Result()) {
		must.Succeed(r.t, r.rdb.Del(r.t.Context(), key).Err())
	}
}

// successes returns the log's successes for this test's sources.
func (r *rig) successes() (entries []audit.Entry) {
	for e, err := range r.audit.Since(r.t.Context(), time.Time{}) {
		must.Succeed(r.t, err)
		source, _ := store.ParseRef(e.Source)
		if e.Outcome == string(tasks.Succeeded) && config.Within(source, r.ref("").String()) {
			entries = append(entries, e)
		}
	}
	return entries
}

// sign makes an output outside the worker.
func (r *rig) sign(by *testpki.Identity, format string, level formats.Level, name string, source []byte) []byte {
	opts := r.pki.Options(level)
	opts.Name = name
	var out bytes.Buffer
	must.Get(must.Get(catalog.Named(format)).Sign(r.t.Context(), &out, bytes.NewReader(source), by.Signer(), opts))
	return out.Bytes()
}

// metadata is what an attempt at a job gives its output.
func (r *rig) metadata(job tasks.Job, format string) map[string]string {
	return map[string]string{metaJob: job.ID(), metaFormat: format, metaLevel: cmp.Or(job.Level, "B-B"), metaKey: signing.KeyID(r.key.Cert)}
}

func sha256Of(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }
