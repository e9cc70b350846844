package main

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/store/manifest"
	"github.com/signmill/signmill/internal/store/stores"
)

// openedLog is a log with the files beside it.
type openedLog struct {
	*audit.Log
	files manifest.Files
	live  bool // it may still be growing

	// checkVersions looks for files that a bucket has hidden or replaced. It is nil for a folder.
	checkVersions func(context.Context) error
}

func (l *openedLog) archives() *manifest.Checker { return &manifest.Checker{Files: l.files} }

// openLog opens a location from the command line, or with none the config's.
func openLog(location string, settings *config.Config) (*openedLog, error) {
	if location != "" && !strings.HasPrefix(location, "s3://") && !strings.HasPrefix(location, "file://") {
		return openFolder(location, false)
	}
	if location == "" && settings.Path == "" {
		return nil, fault.New(fault.InvalidRequest, "no log is named").WithHint("name a downloaded copy's folder or an s3:// prefix, or pass --config")
	}
	prefix, err := settings.LogFolder()
	if location != "" {
		prefix, err = config.Folder(location)
	}
	if err != nil {
		return nil, err
	}
	if location != "" && prefix.IsFile() { // the store would reach only the folders that a config names
		return openFolder(prefix.Path(), true)
	}
	objects, err := stores.Open(settings)
	if err != nil {
		return nil, err
	}
	files := storedFiles{auditlog.New(objects, prefix), objects, prefix}
	checkVersions := func(ctx context.Context) error { return auditlog.CheckVersions(ctx, objects, prefix) }
	return &openedLog{audit.Open(files.Storage), files, true, checkVersions}, nil
}

func openFolder(folder string, live bool) (*openedLog, error) {
	for _, name := range []string{"segments", "checkpoints"} {
		if _, err := os.Stat(filepath.Join(folder, name)); err == nil {
			files := localFiles{audit.Folder(folder)}
			return &openedLog{audit.Open(files.Folder), files, live, nil}, nil
		}
	}
	return nil, fault.New(fault.InvalidRequest, "%s holds no log", folder).WithHint("name the folder that has the folders segments and checkpoints")
}

// localFiles is the manifest.Files of a folder.
type localFiles struct{ audit.Folder }

func (f localFiles) Open(_ context.Context, name string) (io.ReadCloser, error) {
	file, err := os.Open(filepath.Join(string(f.Folder), name))
	if err != nil {
		return nil, unreadable(err)
	}
	return file, nil
}

// storedFiles is the manifest.Files of a prefix in a store.
type storedFiles struct {
	audit.Storage
	objects store.Store
	prefix  store.Ref
}

func (f storedFiles) Open(ctx context.Context, name string) (io.ReadCloser, error) {
	object, err := f.objects.Open(ctx, f.prefix.Join(name), "")
	if err != nil {
		return nil, err
	}
	return struct {
		io.Reader
		io.Closer
	}{formats.Stream(object), object}, nil
}
