package testtoken

import (
	"embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"unsafe"

	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
)

// shimName has "softhsm" in it, so that the shim gets the same lock between processes.
const shimName = "softhsm-shim.so"

//go:embed shim
var shimSource embed.FS

// Controls is memory shared with every process that has loaded a shim, so a change takes effect
// at their next call. Zero everywhere is plain SoftHSM.
type Controls struct {
	// Settings, which hold until changed. Those without a unit are switches.
	Latency           atomic.Int64 // nanoseconds added to each signature
	SessionLimit      atomic.Int64 // open sessions in one process
	Absent            atomic.Int64 // the token is unplugged
	SlotShift         atomic.Int64 // added to slot ids
	Reassign          atomic.Int64 // a stale handle signs with another key, where it would fail
	CombinedOnly      atomic.Int64 // no mechanism signs a digest
	OnlyMechanism     atomic.Int64 // the mechanism that every key is fixed to
	RefusePIN         atomic.Int64 // every PIN is wrong, as if the token's had been changed
	WrongPINCode      atomic.Int64 // the CKR for a wrong PIN
	LockAfter         atomic.Int64 // FailedLogins that lock the PIN
	StickyLogin       atomic.Int64 // the login outlives the last session
	NoAlwaysAttribute atomic.Int64 // CKA_ALWAYS_AUTHENTICATE is unknown
	Google            atomic.Int64 // no need of the PIN, no EdDSA, and keys listed once per C_Initialize
	AWS               atomic.Int64 // no read-only session, handles tied to theirs, 16,000 bytes a call
	NoLogin           atomic.Int64 // the token needs no login, and refuses one
	HidesLoginFlag    atomic.Int64 // the token needs a login, but lacks CKF_LOGIN_REQUIRED
	PINPad            atomic.Int64 // a login without a PIN is one at the pad
	UserType          atomic.Int64 // the only user type whose PIN is right
	ClaimsLogin       atomic.Int64 // sessions always report a logged-in user
	CountsWrongPINs   atomic.Int64 // CKF_USER_PIN_COUNT_LOW is shown after a wrong PIN
	LoginCode         atomic.Int64 // the CKR with which every login fails, whatever the PIN
	FailureCode       atomic.Int64 // the CKR for Failures, if not CKR_DEVICE_ERROR

	// Events, each caused by Add(1).
	KillSessions atomic.Int64 // all sessions die, and the login with them
	Logout       atomic.Int64 // the login ends and the sessions stay
	StaleHandles atomic.Int64 // object handles that were found before are void
	Disconnect   atomic.Int64 // every session and slot gives CKR_DEVICE_ERROR until the next C_Initialize
	Release      atomic.Int64 // hung calls go on

	// Faults for so many of the next calls. They count down.
	InitFailures  atomic.Int64 // C_Initialize fails
	Failures      atomic.Int64 // a signature fails
	BadSignatures atomic.Int64 // a signature has a bit flipped
	Hangs         atomic.Int64 // a signature waits for Release
	LoginHangs    atomic.Int64 // a login waits for Release

	// Counts, over all processes. The sessions of one that is killed stay counted.
	Initializations, Logins, FailedLogins, OpenSessions, Signatures, Hung atomic.Int64
}

// Shim is a PKCS#11 module in front of its own copy of SoftHSM2. It can also hold trust
// assertions, which SoftHSM refuses.
type Shim struct {
	Module string // the library to load in SoftHSM2's place
	*Controls
}

// NewShim returns a shim for one test, and a token that is reached through it.
func NewShim(t testing.TB) (*Shim, *Token) {
	t.Helper()
	SoftHSM(t)
	shim, err := BuildShim(t.TempDir())
	must.Succeed(t, err)
	tok := newIn(t, shim.Module)
	shim.Logins.Store(0)
	return shim, tok
}

// BuildShim puts a shim into a folder. It needs cc, the go command and this source tree.
func BuildShim(dir string) (*Shim, error) {
	shim, err := compiled()
	if err != nil {
		return nil, err
	}
	softHSM, err := provision.FindSoftHSM()
	if err != nil {
		return nil, err
	}
	library, err := os.ReadFile(softHSM)
	if err != nil {
		return nil, err
	}
	for name, data := range map[string][]byte{shimName: shim, "softhsm.so": library, "controls": make([]byte, unsafe.Sizeof(Controls{}))} {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			return nil, err
		}
	}
	return OpenShim(dir)
}

// workingDir is where the test process started, which is inside the checkout. A test may leave it.
var workingDir, _ = os.Getwd()

var compiled = sync.OnceValues(func() ([]byte, error) {
	list := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/miekg/pkcs11")
	list.Dir = workingDir
	headers, err := list.Output()
	if err != nil {
		return nil, fmt.Errorf("finding the PKCS#11 headers: %w", err)
	}
	controls := fmt.Sprintf("#define PIN %q\nstruct controls {\n", PIN)
	for field := range reflect.TypeFor[Controls]().Fields() {
		controls += "\t_Atomic long long " + field.Name + ";\n"
	}
	dir, err := os.MkdirTemp("", "shim")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	if err := errors.Join(os.CopyFS(dir, shimSource), os.WriteFile(filepath.Join(dir, "shim", "controls.h"), []byte(controls+"};\n"), 0o600)); err != nil {
		return nil, err
	}
	cc := exec.Command("cc", "-shared", "-fPIC", "-pthread", "-I", strings.TrimSpace(string(headers)), "-o", shimName, "shim/shim.c", "-ldl")
	cc.Dir = dir
	if out, err := cc.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("compiling the shim: %w\n%s", err, out)
	}
	return os.ReadFile(filepath.Join(dir, shimName))
})

// OpenShim steers a shim that any process has built in dir. Its controls stay mapped for good.
func OpenShim(dir string) (*Shim, error) {
	f, err := os.OpenFile(filepath.Join(dir, "controls"), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	memory, err := syscall.Mmap(int(f.Fd()), 0, int(unsafe.Sizeof(Controls{})), syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_SHARED)
	if err != nil {
		return nil, err
	}
	return &Shim{filepath.Join(dir, shimName), (*Controls)(unsafe.Pointer(&memory[0]))}, nil
}
