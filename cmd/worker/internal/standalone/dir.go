// Package standalone keeps an installation on one machine in one directory.
//
// "worker setup" fills the directory: start with [Prepare]. "worker serve" runs it: start with
// [Open] and [Start]. The services are the programs that a fleet runs, with an ordinary config,
// so nothing here takes part in a job.
package standalone

import (
	"errors"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/store"
)

// What the directory holds. docs/one-machine.md describes each.
const (
	configFile   = "config.yaml"
	draftFile    = "config.yaml.new" // the config until it has passed its trial
	trustFile    = "trust.yaml"
	apiTokenFile = "api-token"
	pinFile      = "token-pin" // the PIN of the user's own token, if it was typed
	certsDir     = "certs"
	softHSMDir   = "softhsm"
	auditDir     = "audit"
	stagingDir   = "staging"
	redisDir     = "redis"
	logsDir      = "logs"
	recordsDir   = store.ReservedPrefix // the folder store's record of outputs

	redisSocket = "queue.sock" // in redisDir
)

func ownNames() []string {
	return []string{configFile, draftFile, trustFile, apiTokenFile, pinFile, certsDir, softHSMDir, auditDir, stagingDir, redisDir, logsDir, recordsDir}
}

// Dir is an installation's directory, locked against a second user until it is closed.
type Dir struct {
	Path string // absolute

	// InUse says that another process holds the lock. Only [Prepare] returns such a directory.
	InUse bool

	lock *os.File
}

// Prepare opens a directory for setup, and makes it if it is missing. One that has a config may
// be in use by "worker serve", since setup then changes nothing that it reads.
func Prepare(path string) (*Dir, error) {
	if !IsSetUp(path) {
		if err := findRedis(); err != nil {
			return nil, err
		}
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, fault.New(fault.AccessDenied, "%w", err).
			WithHint("choose a --dir that this user may write to, or make it first: sudo install -d -o \"$USER\" %s", cli.Quote(path))
	}
	d, err := open(path)
	if err != nil {
		return nil, err
	}
	if d.InUse && !d.Configured() {
		err = fault.New(fault.DestinationExists, "another worker setup is at work in %s", d.Path).WithHint("wait until it has ended")
	} else {
		err = d.makePrivate()
	}
	if err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// IsSetUp reports whether a directory has its config, or cannot be looked into.
func IsSetUp(path string) bool {
	_, err := os.Lstat(filepath.Join(path, configFile))
	return !errors.Is(err, fs.ErrNotExist)
}

// Open opens a directory that setup has filled, for serving.
func Open(path string) (*Dir, error) {
	if !IsSetUp(path) {
		return nil, fault.New(fault.InvalidConfig, "%s has not been set up: it has no %s", path, configFile).
			WithHint("check --dir, or run: %s setup --dir %s", cli.Program("worker"), cli.Quote(path))
	}
	d, err := open(path)
	if err != nil {
		return nil, err
	}
	if d.InUse {
		err := fault.New(fault.DestinationExists, "worker serve or setup is already running in %s", d.Path).
			WithHint("stop it, or run your command beside it after: export SIGNMILL_CONFIG=%s", cli.Quote(d.ConfigPath()))
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func open(path string) (*Dir, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if err := checkOwner(path); err != nil {
		return nil, err
	}
	d := &Dir{Path: path}
	if d.has("stack.json") {
		return nil, fault.New(fault.InvalidRequest, "%s belongs to worker dev, whose keys are for tests", path).WithHint("choose another --dir")
	}
	d.lock, err = os.Open(path)
	if err != nil {
		return nil, fault.New(fault.AccessDenied, "%w", err).WithHint("check its permissions")
	}
	// The kernel releases this lock when the process ends, so a crash leaves none behind.
	err = syscall.Flock(int(d.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	d.InUse = errors.Is(err, syscall.EWOULDBLOCK)
	if err != nil && !d.InUse {
		err = fault.New(fault.InvalidRequest, "cannot lock %s: %w", path, err).WithHint("choose a --dir on a local disk")
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// checkOwner refuses another user's directory, even to root: the files that root made there would
// be closed to the owner's service.
func checkOwner(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return fault.New(fault.AccessDenied, "%w", err).WithHint("run this as the user who owns it")
	}
	uid := int(info.Sys().(*syscall.Stat_t).Uid)
	if uid == os.Geteuid() {
		return nil
	}
	owner := "#" + strconv.Itoa(uid)
	if account, err := user.LookupId(strconv.Itoa(uid)); err == nil {
		owner = account.Username
	}
	return fault.New(fault.AccessDenied, "%s belongs to the user %s", path, owner).
		WithHint("run this as that user, with sudo -u %s, or choose another --dir", cli.Quote(owner))
}

// makePrivate closes the directory to other users, unless it holds things that are not ours. What
// we put there is private in either case.
func (d *Dir) makePrivate() error {
	entries, err := os.ReadDir(d.Path)
	if err != nil {
		return err
	}
	// The folder store would make these itself, but open to the group.
	for _, name := range []string{auditDir, stagingDir, recordsDir} {
		if err := os.MkdirAll(d.path(name), 0o700); err != nil {
			return err
		}
	}
	for _, entry := range entries {
		if !slices.Contains(ownNames(), entry.Name()) {
			return nil
		}
	}
	return os.Chmod(d.Path, 0o700)
}

// Close releases the lock.
func (d *Dir) Close() error { return d.lock.Close() }

// ConfigPath returns the path of the config, which may not exist yet.
func (d *Dir) ConfigPath() string { return d.path(configFile) }

// Configured reports whether the directory has its config.
func (d *Dir) Configured() bool { return d.has(configFile) }

func (d *Dir) path(names ...string) string {
	return filepath.Join(d.Path, filepath.Join(names...))
}

func (d *Dir) has(name string) bool {
	_, err := os.Lstat(d.path(name))
	return err == nil
}

// write replaces a file, durably, with one that only this user can read.
func (d *Dir) write(name string, data []byte) error {
	path := d.path(name)
	err := os.MkdirAll(filepath.Dir(path), 0o700)
	if err == nil {
		err = durable.Replace(path, data, 0o600)
	}
	if err != nil {
		return fault.New(fault.AccessDenied, "cannot write %s: %w", path, err).WithHint("fix that, and run the same command again")
	}
	return nil
}

// keepSecret returns the secret in a file, having put a new one there if the file was missing.
func (d *Dir) keepSecret(name string, generate func() string) (string, error) {
	if !d.has(name) {
		if err := d.write(name, []byte(generate()+"\n")); err != nil {
			return "", err
		}
	}
	return d.readSecret(name)
}
