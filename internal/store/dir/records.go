package dir

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/durable"
	"github.com/signmill/signmill/internal/store"
)

const (
	recordVersion = 2
	lockName      = "lock"
	lockTimeout   = 10 * time.Second
)

// record holds the metadata of one version of one file. Its JSON is a stored format.
type record struct {
	Version  int               `json:"version"`
	Name     string            `json:"name,omitempty"` // see recordName; version 1 has none
	File     string            `json:"file"`           // a file:/// URL
	Metadata map[string]string `json:"metadata"`
}

// records is the state folder, with an entry for each object that has metadata.
//
// A record is named by a digest of its file's path, size and modification time. Those are known
// before the file is published, so the record can be written first. They change when anybody
// writes to the file, which then has no metadata, and they survive a copy that keeps times.
//
// Records that are written together are the lines of one file, which has a hard link for each of
// their names. So they share its syncs, its inode and its blocks.
type records struct {
	path string

	withoutLinks bool // set by tests, as for a file system that has none
}

func recordName(ref store.Ref, info fs.FileInfo) string {
	return shortDigest(ref.Key, info.Size(), info.ModTime().UnixNano())
}

// pathOf returns where a file's record is written.
//
// There are 256 subfolders, which keep each folder small. The one for a record goes by its file's
// second, so that those that are written together need one folder synced.
func (r *records) pathOf(ref store.Ref, info fs.FileInfo) string {
	return filepath.Join(r.path, hex.EncodeToString([]byte{byte(info.ModTime().Unix())}), recordName(ref, info))
}

// pathsOf returns where a file's record may be: at pathOf, or where version 1 had it.
func (r *records) pathsOf(ref store.Ref, info fs.FileInfo) []string {
	path := r.pathOf(ref, info)
	return []string{path, filepath.Join(r.shardByName(ref), filepath.Base(path))}
}

func (r *records) shardByName(ref store.Ref) string {
	return filepath.Join(r.path, shortDigest(ref.Key)[:2])
}

// read returns a file's metadata, or nil if it has none.
func (r *records) read(ref store.Ref, info fs.FileInfo) (map[string]string, error) {
	for _, path := range r.pathsOf(ref, info) {
		found, err := readRecord(path)
		// A producer that runs as another user may read the files but not the state.
		if !isAbsent(err) && !errors.Is(err, fs.ErrPermission) {
			return found.Metadata, err
		}
	}
	return nil, nil
}

// readRecord returns an empty record for one that a crash cut short. Its file was never published.
func readRecord(path string) (record, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return record{}, err
	}
	name := filepath.Base(path)
	for line := range bytes.Lines(data) {
		if len(line) < len(data) && !bytes.Contains(line, []byte(name)) { // spares parsing the others
			continue
		}
		var found record
		err := json.Unmarshal(line, &found)
		if found.Version > recordVersion {
			return record{}, fault.New(fault.NewerFormat, "%s has version %d, and this release reads up to %d", path, found.Version, recordVersion).
				WithHint("upgrade Signmill")
		}
		if err == nil && (found.Name == name || found.Version == 1) {
			return found, nil
		}
	}
	return record{}, nil
}

// newRecord is a record on its way to the disk.
type newRecord struct {
	path string
	line []byte
	err  error
}

// explainFailure explains the error of a file's new record.
func (r *records) explainFailure(ref store.Ref, err error) error {
	if errors.Is(err, fs.ErrExist) { // only where the file system keeps whole seconds
		return fault.New(fault.StoreUnavailable, "%s: another version of this size was written at the same time", ref)
	}
	return r.explain(err)
}

// prepare returns the record of a file that is about to be published.
func (r *records) prepare(ref store.Ref, info fs.FileInfo, metadata map[string]string) (*newRecord, error) {
	path := r.pathOf(ref, info)
	line, err := json.Marshal(record{recordVersion, filepath.Base(path), ref.String(), metadata})
	return &newRecord{path: path, line: append(line, '\n')}, err
}

// writeTogether writes the records of one subfolder, and sets the error of each.
func (r *records) writeTogether(group []*newRecord) {
	shard := filepath.Dir(group[0].path)
	write := func(some []*newRecord) error {
		return r.inShard(shard, func() error { return r.writeLinked(some) })
	}
	// If a name is taken, or there are no hard links, each record gets a file and an error of its own.
	if len(group) == 1 || write(group) != nil {
		var writers sync.WaitGroup
		for i, single := range group {
			writers.Go(func() { single.err = write(group[i : i+1]) })
		}
		writers.Wait()
	}
	if err := durable.SyncDir(shard); err != nil {
		for _, single := range group {
			if single.err == nil {
				single.err = err
				_ = os.Remove(single.path)
			}
		}
	}
}

// writeLinked writes records as one file with all their names. If it fails, it leaves none of them.
func (r *records) writeLinked(group []*newRecord) (err error) {
	first := group[0].path
	file, err := os.OpenFile(first, os.O_WRONLY|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return err
	}
	named := []string{first}
	defer func() {
		file.Close()
		if err != nil {
			for _, path := range named {
				_ = os.Remove(path)
			}
		}
	}()

	data := slices.Clone(group[0].line)
	for _, other := range group[1:] {
		if r.withoutLinks {
			return errors.ErrUnsupported
		}
		if err := os.Link(first, other.path); err != nil {
			return err
		}
		named = append(named, other.path)
		data = append(data, other.line...)
	}
	if _, err := file.Write(data); err != nil {
		return err
	}
	if err := file.Sync(); err != nil { // after the links, since it stores their count too
		return err
	}
	return file.Close() // a share may report a failed write only here
}

// inShard runs a step in a subfolder, and makes that folder if it is missing.
func (r *records) inShard(shard string, step func() error) error {
	if err := step(); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, folder := range []string{filepath.Dir(r.path), r.path, shard} {
		if err := makeOwnFolder(folder); err != nil {
			return err
		}
	}
	return step()
}

// explain names the state folder in an error, so that it is not taken for the destination's.
func (r *records) explain(err error) error { return explainWrite(store.FileRef(r.path).Join(""), err) }

// remove drops a record. One that stays does no harm, and Sweep finds it.
func (r *records) remove(ref store.Ref, info fs.FileInfo) {
	for _, path := range r.pathsOf(ref, info) {
		_ = os.Remove(path)
	}
}

// lock keeps other processes from replacing a file until unlock is called.
func (r *records) lock(ctx context.Context, ref store.Ref) (unlock func(), err error) {
	var file *os.File
	err = r.inShard(r.shardByName(ref), func() (err error) {
		file, err = os.OpenFile(filepath.Join(r.shardByName(ref), lockName), os.O_RDWR|os.O_CREATE, fileMode)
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
