package dir

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/store"
)

const (
	recordVersion = 1
	lockName      = "lock"
	lockTimeout   = 10 * time.Second
)

// record holds the metadata of one version of one file. Its JSON is a stored format.
type record struct {
	Version  int               `json:"version"`
	File     string            `json:"file"` // a file:/// URL
	Metadata map[string]string `json:"metadata"`
}

// records is the state folder, with a small file for each object that has metadata.
//
// A record is named by a digest of its file's path, size and modification time. Those are known
// before the file is published, so the record can be written first. They change when anybody
// writes to the file, which then has no metadata, and they survive a copy that keeps times.
type records struct{ path string }

func (r records) pathOf(ref store.Ref, info fs.FileInfo) string {
	return filepath.Join(r.shard(ref), shortDigest(ref.Key, info.Size(), info.ModTime().UnixNano()))
}

// shard returns one of 256 subfolders, which keep each folder small.
func (r records) shard(ref store.Ref) string { return filepath.Join(r.path, shortDigest(ref.Key)[:2]) }

// read returns a file's metadata, or nil if it has none.
func (r records) read(ref store.Ref, info fs.FileInfo) (map[string]string, error) {
	found, err := readRecord(r.pathOf(ref, info))
	// A producer that runs as another user may read the files but not the state.
	if isAbsent(err) || errors.Is(err, fs.ErrPermission) {
		return nil, nil
	}
	return found.Metadata, err
}

// readRecord returns an empty record for one that a crash cut short. Its file was never published.
func readRecord(path string) (record, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return record{}, err
	}
	var found record
	err = json.Unmarshal(data, &found)
	if found.Version > recordVersion {
		return record{}, fault.New(fault.NewerFormat, "%s has version %d, and this release reads up to %d", path, found.Version, recordVersion).
			WithHint("upgrade Signmill")
	}
	if err != nil {
		return record{}, nil
	}
	return found, nil
}

// write stores the metadata of a file that is about to be published.
func (r records) write(ref store.Ref, info fs.FileInfo, metadata map[string]string) error {
	if len(metadata) == 0 {
		return nil
	}
	data, err := json.Marshal(record{recordVersion, ref.String(), metadata})
	if err != nil {
		return err
	}
	path := r.pathOf(ref, info)
	err = r.inShard(ref, func() error { return durable.Create(path, data, fileMode) })
	if errors.Is(err, fs.ErrExist) { // only where the file system keeps whole seconds
		return fault.New(fault.StoreUnavailable, "%s: another version of this size was written at the same time", ref)
	}
	if err == nil {
		err = durable.SyncDir(filepath.Dir(path))
	}
	if err != nil {
		_ = os.Remove(path)
	}
	return r.explain(err)
}

// inShard runs a step in a file's shard, and makes that folder if it is missing.
func (r records) inShard(ref store.Ref, step func() error) error {
	if err := step(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, folder := range []string{filepath.Dir(r.path), r.path, r.shard(ref)} {
		if err := makeOwnFolder(folder); err != nil {
			return err
		}
	}
	return step()
}

// explain names the state folder in an error, so that it is not taken for the destination's.
func (r records) explain(err error) error { return explainWrite(store.FileRef(r.path).Join(""), err) }

// remove drops a record. One that stays does no harm, and Sweep finds it.
func (r records) remove(ref store.Ref, info fs.FileInfo) { _ = os.Remove(r.pathOf(ref, info)) }

// lock keeps other processes from replacing a file until unlock is called.
func (r records) lock(ctx context.Context, ref store.Ref) (unlock func(), err error) {
	var file *os.File
	err = r.inShard(ref, func() (err error) {
		file, err = os.OpenFile(filepath.Join(r.shard(ref), lockName), os.O_RDWR|os.O_CREATE, fileMode)
		return err
	})
	if err != nil {
		return nil, r.explain(err)
	}
	// The lock is polled, because a blocking wait for a frozen process could not be cancelled.
	ctx, cancel := context.WithTimeoutCause(ctx, lockTimeout, errors.New("another process holds its lock"))
	defer cancel()
	for {
		taken, err := tryLock(file)
		if taken {
			return func() { file.Close() }, nil
		}
		if err == nil {
			err = context.Cause(ctx)
		}
		if err != nil {
			file.Close()
			return nil, explain(ref, err)
		}
		time.Sleep(time.Millisecond)
	}
}
