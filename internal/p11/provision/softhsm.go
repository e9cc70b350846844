package provision

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/durable"
)

// FindSoftHSM returns the path of this system's SoftHSM2 library.
func FindSoftHSM() (string, error) {
	for _, folder := range []string{
		"/usr/lib/softhsm", "/usr/lib/*/softhsm", "/usr/lib64/pkcs11", "/usr/lib64/softhsm", "/usr/lib/pkcs11",
		"/usr/local/lib/softhsm", "/opt/homebrew/lib/softhsm",
	} {
		if found, _ := filepath.Glob(folder + "/libsofthsm2.so"); len(found) > 0 {
			return found[0], nil
		}
	}
	return "", fault.New(fault.ModuleUnusable, "SoftHSM2 is not installed").
		WithHint("install it (on Debian: sudo apt-get install softhsm2), or name a library with --module")
}

// ConfigureSoftHSM makes dir a home for SoftHSM2 tokens, keeping any that it has. It returns the
// value for SOFTHSM2_CONF, which must be set before the module is first used.
func ConfigureSoftHSM(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	if strings.ContainsAny(dir, "#=\n") {
		return "", fault.New(fault.InvalidRequest, "SoftHSM2's config cannot name %q, for the '#', '=' or line break in it", dir).WithHint("choose another --dir")
	}
	tokens, conf := filepath.Join(dir, "tokens"), filepath.Join(dir, "softhsm2.conf")
	if err := os.MkdirAll(tokens, 0o700); err != nil {
		return "", err
	}
	return conf, durable.Replace(conf, []byte("directories.tokendir = "+tokens+"\nobjectstore.backend = file\nlog.level = ERROR\n"), 0o600)
}
