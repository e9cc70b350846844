package model

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/backend"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// patience bounds one wait for another process.
const patience = 2 * time.Minute

// lab is what the stacks share: the programs, an S3 server, a token and a timestamp authority.
type lab struct {
	bin   string
	token *testtoken.Token
	tsa   *testtsa.Rig
	key   *testpki.Identity
}

func newLab(t *testing.T) *lab {
	queue.Quiet()
	l := &lab{bin: *programs, token: testtoken.New(t), tsa: testtsa.New(t)}
	if l.bin == "" {
		for _, name := range []string{"worker", "api", "enqueue"} {
			l.bin = filepath.Dir(testrig.Program(t, name))
		}
	}
	for _, variable := range testrig.S3(t).Env() {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	l.key = l.tsa.Issue("Seal", signing.ES256)
	l.token.Import("seal", l.key)
	return l
}

// stack is a Redis, a worker and an API on one store. Histories use it one after another.
type stack struct {
	*lab
	owner    *testing.T // whose end stops the processes
	dir      string
	root     string // the URL under which documents, staging and the log lie
	redis    *testrig.RedisServer
	apiAddr  string
	apiToken string

	profile  profile
	schedule string // its YAML, while there is one

	worker *servers.Process
	starts int
	worlds int

	rdb    *redis.Client
	store  store.Store
	client *tasks.Client
	log    *audit.Log
}

// profile holds the settings that histories change.
type profile struct {
	level formats.Level
	seal  int
}

func (l *lab) start(t *testing.T, storeName string) *stack {
	s := &stack{lab: l, owner: t, dir: t.TempDir(), root: "s3://documents/", redis: testrig.Redis(t), profile: profile{level: formats.BB}}
	if storeName == "folders" {
		s.root = store.FileRef(t.TempDir() + "/").String()
	}
	s.apiAddr = must.Get(servers.FreeAddr())
	s.apiToken = config.NewToken()
	must.Succeed(t, os.WriteFile(s.path("root.pem"), testpki.PEM(l.tsa.Root.Cert), 0o600))
	s.writeConfig(t)

	cfg := must.Get(config.Load(s.path("config.yaml")))
	conn := must.Get(backend.Open(t.Context(), cfg))
	s.store = conn.Store()
	s.client = (*tasks.Client)(conn)
	s.log = audit.Open(auditlog.New(s.store, must.Get(cfg.LogFolder())))
	s.rdb = redis.NewClient(&redis.Options{Addr: s.redis.Addr})
	t.Cleanup(func() {
		_ = s.client.Close()
		_ = s.rdb.Close()
	})
	s.startWorker(t)
	s.serve(t, "api.log", "api")
	return s
}

func (s *stack) path(name string) string { return filepath.Join(s.dir, name) }

func (s *stack) writeConfig(t *testing.T) {
	text := fmt.Sprintf(`
redis: {url: "redis://%s"}
staging: %sstaging/
audit: {location: %[2]slog/}
tokens: {main: {module: %q, uri: %q, pin: {file: %q}}}
algorithms: [ES256]
timestamps: [{url: %s/tsa, roots: root.pem}]
api: {listen: %q, tokens: {test: {sha256: %q, scopes: [submit, read, manage]}}}
worker: {concurrency: 4}
profiles:
  default:
    algorithm: ES256
    keys: [{token: main, uri: "pkcs11:object=seal"}]
    level: %s
    pdf: {seal: {text: "Seal %d"}}
%s
`, s.redis.Addr, s.root, s.token.Module, s.token.URI, s.token.PINFile, s.tsa.URL, s.apiAddr, config.TokenDigest(s.apiToken),
		s.profile.level, s.profile.seal, s.schedule)
	if root := must.Get(store.ParseRef(s.root)); root.IsFile() {
		must.Succeed(t, os.MkdirAll(root.Join("worlds").Path(), 0o700))
		text += fmt.Sprintf("folders: [%q]\n", root.Join("worlds").Path())
	}
	must.Succeed(t, os.WriteFile(s.path("config.yaml"), []byte(text), 0o600))
}

func (s *stack) serve(t *testing.T, log, program string, args ...string) *servers.Process {
	command := append([]string{"SIGNMILL_CONFIG=" + s.path("config.yaml"), filepath.Join(s.bin, program)}, args...)
	p, err := servers.StartProgram(t.Context(), s.path(log), "env", command...)
	must.Succeed(t, err)
	s.owner.Cleanup(p.Kill)
	return p
}

func (s *stack) startWorker(t *testing.T) {
	s.starts++
	s.worker = s.serve(t, fmt.Sprintf("worker-%d.log", s.starts), "worker", "run")
}

func (s *stack) workerLog() string {
	text, _ := os.ReadFile(s.path(fmt.Sprintf("worker-%d.log", s.starts)))
	return string(text)
}

// reload gives the worker the current profile and schedule.
func (s *stack) reload(t *testing.T) {
	const message = "config reloaded"
	before := strings.Count(s.workerLog(), message)
	s.writeConfig(t)
	must.Succeed(t, s.worker.Signal(syscall.SIGHUP))
	s.await(t, "the worker to reload", func() bool { return strings.Count(s.workerLog(), message) > before })
}

// await polls for a state of another process.
func (s *stack) await(t *testing.T, what string, reached func() bool) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for !reached() {
		if !clock.Sleep(ctx, 20*time.Millisecond) {
			t.Fatalf("gave up waiting for %s; the worker's log:\n%s", what, s.workerLog())
		}
	}
}

// expire ends the life of the keys that match a pattern, as time would.
func (s *stack) expire(t *testing.T, pattern string) {
	for _, key := range must.Get(s.rdb.Keys(t.Context(), pattern).Result()) {
		if must.Get(s.rdb.PTTL(t.Context(), key).Result()) > 0 {
			must.Succeed(t, s.rdb.Del(t.Context(), key).Err())
		}
	}
}
