package trust

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/durable"
)

// State is a verifier's memory, by which it notices a rollback.
type State interface {
	// Advance raises the number kept under key to version, unless it is higher already, and
	// returns the number now kept. The step is atomic, and durable once it returns nil.
	// A verifier reads a key by advancing it to -1, which need not be stored.
	Advance(ctx context.Context, key string, version int64) (highest int64, err error)
}

// DirState is a State in a folder, which is made when first needed. Any number of processes
// may share it without a lock: a version is recorded by creating a file of that name.
type DirState string

// stateFormat starts the name of each file.
const stateFormat = "v1-"

// Advance implements [State].
func (d DirState) Advance(_ context.Context, key string, version int64) (highest int64, err error) {
	defer func() {
		if _, unusable := errors.AsType[*fs.PathError](err); unusable {
			err = fault.New(fault.AccessDenied, "%w", err).WithHint("keep the state in a folder that you may write to")
		}
	}()
	sum := sha256.Sum256([]byte(key))
	dir := filepath.Join(string(d), hex.EncodeToString(sum[:16]))
	highest, found, err := highestIn(dir)
	if err != nil || found && highest >= version {
		return highest, err
	}
	if version == noVersion {
		return version, nil
	}
	if err := record(dir, stateFormat+strconv.FormatInt(version, 10), key); err != nil {
		return 0, err
	}
	highest, _, err = highestIn(dir) // another process may have gone further meanwhile
	return highest, err
}

func highestIn(dir string) (highest int64, found bool, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return 0, false, err
	}
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), "v") {
			continue // such as a file manager's own
		}
		n, err := strconv.ParseInt(strings.TrimPrefix(entry.Name(), stateFormat), 10, 64)
		if err != nil {
			return 0, false, fault.New(fault.NewerFormat, "%s was written by a later release", filepath.Join(dir, entry.Name())).WithHint("upgrade Signmill")
		}
		if !found || n > highest {
			highest, found = n, true
		}
	}
	return highest, found, nil
}

// record creates a file that holds the key, for a person who looks. Only its name counts.
func record(dir, name, key string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(dir, name), []byte(key+"\n"), 0o600); err != nil {
		return err
	}
	return errors.Join(durable.SyncDir(dir), durable.SyncDir(filepath.Dir(dir)))
}
