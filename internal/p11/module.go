// Package p11 is what signing, provisioning and trust look-ups share of PKCS#11: loaded
// modules, pools of sessions, logins and object searches.
//
// Start with [Open], and do all work inside [Do]. PKCS#11 ties initialization and login to the
// process, so this package keeps both in one process-wide table.
package p11

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"unsafe"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
)

// modules maps a library's real path to its module. Libraries are never unloaded, since many
// leave threads behind, and since refused PINs must be remembered.
var modules = struct {
	sync.Mutex
	byPath map[string]*module
}{byPath: map[string]*module{}}

type module struct {
	api    *pkcs11.Ctx
	sha256 string
	store  *storeLock

	calls sync.RWMutex // read-locked by every call, and write-locked to finalize

	start       sync.Mutex
	initialized bool
	foreign     bool // other code in the process initialized it, so it is not ours to finalize

	mu         sync.Mutex
	pools      int
	parameters string
	logins     map[string]*login // by token identity
	// owners maps each open handle to its session. A token that comes back may give a new
	// session the number of a dead one, which must then be neither used nor closed.
	owners map[pkcs11.SessionHandle]*Session
}

// load checks the library against its pinned SHA-256, if any, before any of its code runs.
func load(name, pinned, parameters string) (*module, error) {
	path, err := filepath.Abs(name)
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err != nil {
		return nil, unreadable(name, err)
	}
	modules.Lock()
	defer modules.Unlock()
	m := modules.byPath[path]
	if m == nil {
		m = &module{logins: map[string]*login{}, owners: map[pkcs11.SessionHandle]*Session{}}
		m.sha256, err = digest(path)
		if err != nil {
			return nil, unreadable(name, err)
		}
	}
	if pinned != "" && !strings.EqualFold(pinned, m.sha256) {
		return nil, fault.New(fault.ModulePinMismatch, "PKCS#11 module %s has SHA-256 %s, not the pinned %s", name, m.sha256, pinned).
			WithHint("if you upgraded it, check it against the vendor's checksum, change the pin and restart")
	}
	if m.api == nil {
		m.api = pkcs11.New(path)
		if m.api == nil {
			return nil, fault.New(fault.ModuleUnusable, "%s does not load as a PKCS#11 module", name).
				WithHint("check that it is the vendor's PKCS#11 library for this machine; `ldd %s` shows missing dependencies", path)
		}
		m.store = newStoreLock(path)
		modules.byPath[path] = m
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.pools > 0 && m.parameters != parameters {
		return nil, fault.New(fault.ModuleUnusable, "PKCS#11 module %s is already in use with other parameters", name).
			WithHint("a process can start a library in one way only: restart, or name a copy of the file")
	}
	m.pools++
	m.parameters = parameters
	return m, nil
}

func unreadable(name string, err error) error {
	return fault.New(fault.ModuleUnusable, "cannot read PKCS#11 module %q: %w", name, err).
		WithHint("give the full path of the vendor's library, such as /usr/lib/softhsm/libsofthsm2.so")
}

func digest(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	h := sha256.New()
	_, err = io.Copy(h, f)
	return hex.EncodeToString(h.Sum(nil)), err
}

// use runs f with the module initialized. Initializing on demand lets a module whose HSM was
// down at start-up recover.
func (m *module) use(f func() error) error {
	m.calls.RLock()
	defer m.calls.RUnlock()
	if err := m.initialize(); err != nil {
		return err
	}
	err := f()
	if is(err, pkcs11.CKR_CRYPTOKI_NOT_INITIALIZED) { // other code finalized it
		m.start.Lock()
		m.initialized = false
		m.start.Unlock()
	}
	return err
}

func (m *module) initialize() error {
	m.start.Lock()
	defer m.start.Unlock()
	if m.initialized {
		return nil
	}
	var options []pkcs11.InitializeOption
	m.mu.Lock()
	if m.parameters != "" {
		text := append([]byte(m.parameters), 0)
		options = append(options, pkcs11.InitializeWithReserved(unsafe.Pointer(&text[0])))
	}
	m.mu.Unlock()
	defer m.store.hold()()
	err := m.api.Initialize(options...)
	m.foreign = is(err, pkcs11.CKR_CRYPTOKI_ALREADY_INITIALIZED)
	if err != nil && !m.foreign {
		return fmt.Errorf("%w: %w", errNotStarted, err)
	}
	m.initialized = true
	return nil
}

// finalize ends every session of the module. The caller has write-locked m.calls.
func (m *module) finalize() {
	if !m.initialized || m.foreign {
		return
	}
	_ = m.api.Finalize() // if the module is broken, the next Initialize says so
	m.initialized = false
	m.mu.Lock()
	defer m.mu.Unlock()
	clear(m.owners)
	for _, l := range m.logins {
		l.done.Store(false)
	}
}

// rescan restarts the module unless it has a live session, since some modules list their tokens
// only when they start.
func (m *module) rescan() {
	if !m.calls.TryLock() {
		return
	}
	defer m.calls.Unlock()
	m.mu.Lock()
	sessions := slices.Collect(maps.Values(m.owners))
	m.mu.Unlock()
	if !slices.ContainsFunc(sessions, func(s *Session) bool { return s.ping() == nil }) {
		m.finalize()
	}
}

func (m *module) release() {
	m.mu.Lock()
	m.pools--
	last := m.pools == 0
	m.mu.Unlock()
	if last {
		m.rescan()
	}
}

func (m *module) owns(s *Session) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.owners[s.Handle] == s
}
