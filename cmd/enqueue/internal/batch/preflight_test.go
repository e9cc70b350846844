package batch

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/stores"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/tasks"
)

// A format that joins a signed file adds no suffix to it, so its name may be another output's.
func TestOneSourceWhoseOutputsCollideIsRefused(t *testing.T) {
	home := t.TempDir()
	cfg := &config.Config{Folders: []string{home}, FolderState: t.TempDir()}
	run := Run{Config: cfg, Store: must.Get(stores.Open(cfg)), Printer: must.Get(NewPrinter(false, ""))}
	for format, suffix := range map[string]string{"cades-parallel": ".p7m", "asic-s": ".asics"} {
		in := filepath.Join(home, format)
		must.Succeed(t, os.Mkdir(in, 0o755))
		for _, name := range []string{"a.txt", "a.txt" + suffix} {
			must.Succeed(t, os.WriteFile(filepath.Join(in, name), []byte("x"), 0o644))
		}
		for _, source := range []string{in, store.FileRef(in).Join("").String()} {
			request := tasks.Job{Operation: tasks.Sign, Source: source, To: filepath.Join(home, "out"), Format: format}
			_, err := run.preflight(t.Context(), []tasks.Job{request})
			if err == nil || !strings.Contains(err.Error(), "would both be written") {
				t.Errorf("%s of %s: got %v", format, source, err)
			}
			request.Format = "cades"
			must.Get(run.preflight(t.Context(), []tasks.Job{request}))
		}
	}
}
