package faults

import (
	"context"
	"crypto"
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// rig is one scenario's Redis, bucket, token and workers. Programs reach Redis and S3 through
// proxies, and the test itself goes straight to them.
type rig struct {
	*testing.T
	*lab
	traps
	ctx     context.Context // ends when the scenario has taken too long
	dir     string
	root    store.Ref // a bucket or folder that holds in/, out/ and log/
	store   store.Store
	env     []string
	secrets []string
	logKey  crypto.PublicKey
	shim    *testtoken.Shim
	redis   *testrig.RedisServer
	rdb     *redis.Client

	config  config.Config // for the next program that starts
	direct  config.Config // for the test's client
	client  func() *tasks.Client
	workers []*servers.Process

	made      int  // jobs, for their names
	mayForget bool // Redis may lose jobs, which are then submitted again
	mu        sync.Mutex
	accepted  map[string]*outcome
	told      int // how many of them have a result
}

func (l *lab) rig(t *testing.T, kind storeKind, limit time.Duration) *rig {
	queue.Quiet()
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	r := &rig{T: t, lab: l, ctx: ctx, dir: t.TempDir(), accepted: map[string]*outcome{}}
	t.Cleanup(r.showLogs)
	r.makeStore(kind)
	r.putDocuments()

	r.copyTokens()
	r.logKey = l.log.Key.Public()
	r.secrets = []string{testtoken.PIN, l.s3.Config.SecretKey}
	r.write("pin", testtoken.PIN)
	r.write("seal.pem", string(testpki.PEM(l.seal.Chain...)))
	r.write("trust.yaml", "version: 1\nsigners: [{name: Seal, certificate: leaf.pem}]\n")
	r.write("leaf.pem", string(testpki.PEM(l.seal.Cert)))

	source, password := r.secret("redis")
	r.redis = testrig.Redis(t, "--requirepass", password, "--aof-use-rdb-preamble", "no")
	r.rdb = redis.NewClient(&redis.Options{Addr: r.redis.Addr, Password: password})
	t.Cleanup(func() { _ = r.rdb.Close() })
	r.direct = config.Config{Redis: config.Redis{URL: "redis://" + r.redis.Addr, Password: source}, S3: l.s3.Config}
	r.config = config.Config{
		Redis:      config.Redis{URL: "redis://" + r.proxyRedis(r.redis.Addr), Password: source},
		S3:         l.s3.Proxy(t, r.serveS3),
		Staging:    r.ref("staging/").String(),
		Audit:      config.Audit{Location: r.ref("log/").String(), Key: &config.Key{Token: "main", URI: "pkcs11:object=log"}},
		Tokens:     map[string]*config.Token{},
		Algorithms: signing.Allowlist{signing.ES256},
		Profiles:   map[string]*config.Profile{config.Default: profile("main")},
		Trust:      map[string]string{config.Default: "trust.yaml"},
		Worker:     config.Worker{Concurrency: 8, LogLevel: "debug"},
	}
	if r.root.IsFile() {
		r.config.S3, r.config.Folders = store.S3Config{}, r.folders()
		r.direct.Folders, r.direct.Audit.Location = r.folders(), r.config.Audit.Location
	}
	r.shim = r.addToken("main", l.main)
	r.client = sync.OnceValue(func() *tasks.Client {
		client, err := tasks.Open(ctx, r.writeConfig(r.direct))
		r.ok(err)
		t.Cleanup(func() { _ = client.Close() })
		return client
	})
	return r
}

func profile(token string) *config.Profile {
	return &config.Profile{Algorithm: signing.ES256, Keys: []*config.Key{{Token: token, URI: "pkcs11:object=seal", Certificate: "seal.pem"}}}
}

// copyTokens gives the programs that start from now on their own copy of the lab's tokens.
func (r *rig) copyTokens() {
	dir := r.TempDir()
	r.ok(os.CopyFS(dir, os.DirFS(r.tokens)))
	conf, err := provision.ConfigureSoftHSM(dir)
	r.ok(err)
	r.env = []string{"SOFTHSM2_CONF=" + conf}
}

// addToken puts a token into the config, behind a shim of its own.
func (r *rig) addToken(name, uri string) *testtoken.Shim {
	shim, err := testtoken.BuildShim(r.TempDir())
	r.ok(err)
	r.config.Tokens[name] = &config.Token{Module: shim.Module, URI: uri, PIN: secret.Source{File: "pin"}, Sessions: 4}
	return shim
}

func (r *rig) ok(err error) {
	if err != nil {
		r.Helper()
		r.Fatal(err)
	}
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) write(name, text string) string {
	r.ok(os.WriteFile(r.path(name), []byte(text), 0o600))
	return r.path(name)
}

// secret makes up a secret, which must then show nowhere.
func (r *rig) secret(name string) (source secret.Source, value string) {
	value = rand.Text()
	r.secrets = append(r.secrets, value)
	return secret.Source{File: r.write(name+".secret", value)}, value
}

func (r *rig) writeConfig(c config.Config) string {
	text, err := yaml.Marshal(c)
	r.ok(err)
	return r.write(rand.Text()+".yaml", string(text))
}

// serve starts a program, and returns once it is ready.
func (r *rig) serve(log string, command ...string) (*servers.Process, error) {
	args := slices.Concat(r.env, []string{"SIGNMILL_CONFIG=" + r.writeConfig(r.config)}, command)
	p, err := servers.StartProgram(r.ctx, r.path(log+".log"), "env", args...)
	if err == nil {
		r.Cleanup(p.Kill)
	}
	return p, err
}

func (r *rig) start(flags ...string) *servers.Process {
	r.Helper()
	p, err := r.serve(fmt.Sprint("worker-", len(r.workers)), append([]string{r.worker, "run"}, flags...)...)
	r.ok(err)
	r.workers = append(r.workers, p)
	return p
}

// startElsewhere starts a worker with token files of its own. SoftHSM locks a file while it reads
// it, so a worker that is frozen just then would keep the new one from logging in.
func (r *rig) startElsewhere() {
	r.Helper()
	r.copyTokens()
	r.start()
}

func (r *rig) startThree() []*servers.Process {
	return []*servers.Process{r.start(), r.start(), r.start()}
}

// command prepares a program whose stderr joins the logs.
func (r *rig) command(program string, args ...string) *exec.Cmd {
	log, err := os.CreateTemp(r.dir, filepath.Base(program)+"-command-*.log")
	r.ok(err)
	r.Cleanup(func() { _ = log.Close() })
	cmd := exec.CommandContext(r.ctx, program, args...)
	cmd.Env, cmd.Stderr = slices.Concat(os.Environ(), r.env, []string{"SIGNMILL_CONFIG=" + r.writeConfig(r.config)}), log
	return cmd
}

// report runs a program, and all that it prints joins the logs.
func (r *rig) report(program string, args ...string) error {
	cmd := r.command(program, args...)
	cmd.Stdout = cmd.Stderr
	return cmd.Run()
}

// freeze stops a process until thaw is called.
func freeze(p *servers.Process) (thaw func()) {
	_ = p.Signal(syscall.SIGSTOP) // it fails only if the process has ended
	return func() { _ = p.Signal(syscall.SIGCONT) }
}

func alive(p *servers.Process) bool {
	select {
	case <-p.Done():
		return false
	default:
		return true
	}
}

// await polls for a state of another process.
func (r *rig) await(what string, reached func() bool) {
	r.Helper()
	for !reached() {
		if !clock.Sleep(r.ctx, 50*time.Millisecond) {
			r.Fatalf("gave up waiting for %s", what)
		}
	}
}

// last lets a fault last.
func (r *rig) last(d time.Duration) { clock.Sleep(r.ctx, d) }

// logs returns what each program has printed.
func (r *rig) logs() map[string]string {
	names, _ := filepath.Glob(r.path("*.log"))
	logs := map[string]string{}
	for _, name := range names {
		text, _ := os.ReadFile(name)
		logs[filepath.Base(name)] = string(text)
	}
	return logs
}

// logged returns the lines of all logs that have a text.
func (r *rig) logged(text string) (lines []string) {
	for _, log := range r.logs() {
		for line := range strings.Lines(log) {
			if strings.Contains(line, text) {
				lines = append(lines, line)
			}
		}
	}
	return lines
}

func (r *rig) showLogs() {
	if r.Failed() {
		for name, log := range r.logs() {
			r.Logf("%s ends:\n%s", name, log[max(0, len(log)-2000):])
		}
	}
}
