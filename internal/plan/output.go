package plan

import (
	"cmp"
	"path"
	"strings"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// Output returns the URL of a job's output, given the suffix that its format adds.
func Output(j tasks.Job, suffix string) string {
	manifest, _ := formats.SignsFolders(j.Format)
	if manifest != "" && strings.HasSuffix(j.Source, "/") {
		return strings.TrimSuffix(j.To, "/") + "/" + path.Join(j.Name, manifest)
	}
	to, _ := store.ParseRef(j.To)
	if ext := path.Ext(to.Key); j.Name == "" && ext != "" && (ext == suffix || strings.EqualFold(ext, path.Ext(j.Source))) {
		return strings.TrimSuffix(j.To, suffix) + suffix
	}
	return strings.TrimSuffix(j.To, "/") + "/" + cmp.Or(j.Name, path.Base(j.Source)) + suffix
}
