package peac

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/textfile"
	"github.com/signmill/signmill/trust"
)

const (
	packPolicy  = "policy.json" // the policy's name in a policy pack
	snapshotDir = "jwks"
)

// IsPolicy reports whether a file is meant as a PEAC policy, and not as a trust file.
func IsPolicy(file string) bool {
	data, _ := os.ReadFile(file) // whichever loader is chosen reports the error
	text, _ := textfile.Decode(data)
	return bytes.HasPrefix(bytes.TrimSpace(text), []byte("{")) && bytes.Contains(text, []byte(`"policy_version"`))
}

// Load reads a policy file, and the issuers' keys in the folder "jwks" beside it, if there is
// one. A file there is named for its issuer, as in api.example.com.json, or with a port
// api.example.com_8443.json.
func Load(file string) (*trust.Policy, error) {
	policy, err := load(os.DirFS(filepath.Dir(file)), filepath.Base(file))
	if err != nil {
		return nil, fault.Or(fault.InvalidConfig, fmt.Errorf("PEAC policy %s: %w", file, err))
	}
	return policy, nil
}

func load(folder fs.FS, name string) (*trust.Policy, error) {
	names := []string{name}
	entries, err := fs.ReadDir(folder, snapshotDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, entry := range entries {
		if name := path.Join(snapshotDir, entry.Name()); isSnapshot(name) {
			names = append(names, name)
		}
	}
	files, err := readAll(folder, names)
	if err != nil {
		return nil, err
	}
	return files.policy(name)
}

// LoadPack reads a signed policy pack: a folder with policy.json, perhaps "jwks", and
// the manifest of package pack. It is used only if the verifier accepts the manifest.
func LoadPack(ctx context.Context, dir string, v *trust.Verifier, req trust.Request) (*trust.Policy, error) {
	policy, err := loadPack(ctx, os.DirFS(dir), v, req)
	if err != nil {
		return nil, fault.Or(fault.InvalidConfig, fmt.Errorf("policy pack %s: %w", dir, err))
	}
	return policy, nil
}

func loadPack(ctx context.Context, folder fs.FS, v *trust.Verifier, req trust.Request) (*trust.Policy, error) {
	names, err := pack.Dir(folder).List(ctx)
	if err != nil {
		return nil, err
	}
	for _, name := range []string{packPolicy, formats.PackManifest} {
		if !slices.Contains(names, name) {
			return nil, fmt.Errorf("it has no %s", name)
		}
	}
	files, err := readAll(folder, names)
	if err != nil {
		return nil, err
	}
	report, err := v.Verify(ctx, pack.ParseFiles(files), bytes.NewReader(files[formats.PackManifest]), formats.ParseOptions{}, req)
	if err != nil {
		return nil, err
	}
	if err := report.Err(); err != nil {
		return nil, err
	}
	return files.policy(packPolicy)
}

// contents is files in memory, so that the bytes that are verified are those that are used.
type contents map[string][]byte

func readAll(folder fs.FS, names []string) (contents, error) {
	files, room := contents{}, int64(64<<20)
	for _, name := range names {
		f, err := folder.Open(name)
		if err != nil {
			return nil, err
		}
		files[name], err = io.ReadAll(io.LimitReader(f, room))
		if err := errors.Join(err, f.Close()); err != nil {
			return nil, err
		}
		room -= int64(len(files[name]))
		if room == 0 {
			return nil, errors.New("its files are larger than 64 MiB")
		}
	}
	return files, nil
}

func (c contents) List(context.Context) ([]string, error) { return slices.Sorted(maps.Keys(c)), nil }

func (c contents) Open(_ context.Context, name string) (io.ReadCloser, error) {
	return io.NopCloser(bytes.NewReader(c[name])), nil
}

func (c contents) policy(name string) (*trust.Policy, error) {
	m, err := parsePolicy(c[name])
	if err != nil {
		return nil, err
	}
	digest := sha256.New()
	digest.Write(c[name])
	for _, name := range slices.Sorted(maps.Keys(c)) {
		if !isSnapshot(name) {
			continue
		}
		if err := m.addSnapshot(name, c[name]); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		fmt.Fprintf(digest, "\x00%s\x00%x", name, sha256.Sum256(c[name]))
	}
	m.digest = hex.EncodeToString(digest.Sum(nil))
	return trust.FromModel(m), nil
}

func isSnapshot(name string) bool {
	matched, _ := path.Match(snapshotDir+"/[^.]*.json", name)
	return matched
}

func snapshotName(issuer origin) string {
	if issuer.port == 443 {
		return snapshotDir + "/" + issuer.host + ".json"
	}
	return snapshotDir + "/" + issuer.host + "_" + strconv.FormatUint(issuer.port, 10) + ".json"
}

func (m *model) addSnapshot(name string, data []byte) error {
	authority := strings.Replace(strings.TrimSuffix(path.Base(name), ".json"), "_", ":", 1)
	issuer, err := parseOrigin("https://" + authority)
	if _, twice := m.snapshots[issuer]; err != nil || twice {
		return errors.New("its name must be HOST.json or HOST_PORT.json, once for each issuer")
	}
	text, err := textfile.Decode(data)
	if err == nil {
		m.snapshots[issuer], err = parseKeySet(text, m.Limits)
	}
	return err
}
