package plan

import (
	"cmp"
	"path"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
	"github.com/signmill/signmill/trust/chain"
)

// Output returns the URL of a job's output, given the suffix that its format adds.
func Output(j tasks.Job, suffix string) string {
	folder := strings.TrimSuffix(j.To, "/") + "/"
	manifest, _ := formats.SignsFolders(j.Format)
	if manifest != "" && strings.HasSuffix(j.Source, "/") {
		return folder + path.Join(j.Name, manifest)
	}
	to, _ := store.ParseRef(j.To)
	ext := path.Ext(to.Key)
	namesOutput := j.Name == "" && ext != "" && (ext == suffix || strings.EqualFold(ext, path.Ext(j.Source)))
	if namesOutput {
		return strings.TrimSuffix(j.To, suffix) + suffix
	}
	return folder + cmp.Or(j.Name, path.Base(j.Source)) + suffix
}

// Outputs returns each URL that a job's output may have before its source has been read, with the
// likely one first. It returns none for a job that writes no single output.
func Outputs(j tasks.Job) (urls []string) {
	if j.Operation == tasks.Verify || j.Operation == tasks.Archive || j.Each != "" {
		return nil
	}
	for _, format := range catalog.Possible(j.Format, j.Source) {
		url := Output(j, suffixOf(j, format))
		if !slices.Contains(urls, url) {
			urls = append(urls, url)
		}
	}
	return urls
}

func suffixOf(j tasks.Job, format catalog.Format) string {
	switch j.Operation {
	case tasks.Extend: // the source has it already
		return ""
	case tasks.Chain:
		return chain.Suffix
	default:
		return format.SuffixFor(cmp.Or(j.Name, j.Source))
	}
}

// Destination returns the output's location for a format, if the job may write there.
func (p *Plan) Destination(format catalog.Format) (store.Ref, error) {
	return p.destination(Output(p.Job, suffixOf(p.Job, format)))
}

// Destinations returns those of [Outputs] that the job may write.
func (p *Plan) Destinations() (refs []store.Ref) {
	for _, url := range Outputs(p.Job) {
		ref, err := p.destination(url)
		if err == nil && !ref.IsPrefix() {
			refs = append(refs, ref)
		}
	}
	return refs
}

func (p *Plan) destination(url string) (store.Ref, error) {
	ref, err := p.writable(url)
	if err != nil {
		return ref, err
	}
	if ref == p.From {
		return ref, ReplacesSource()
	}
	// A container among its own files would change them, and so be out of date at once.
	manifest, _ := formats.SignsFolders(p.Format)
	if p.From.IsPrefix() && manifest == "" && config.Within(ref, p.Source) {
		return ref, fault.New(fault.InvalidRequest, "the output would be one of the files that it holds").WithHint("choose a destination outside the source")
	}
	return ref, nil
}

// ReplacesSource is the error for an output whose location is its source's.
func ReplacesSource() error {
	return fault.New(fault.DestinationExists, "the output would replace its source").WithHint("a source is never changed; choose another destination")
}

// MayGive reports whether the job's output can be in a format, whatever its source's content.
func (p *Plan) MayGive(format catalog.Format) bool {
	switch p.Operation {
	case tasks.Extend:
		return format.Extend != nil
	case tasks.Chain:
		return format.Name == formats.JWS
	default:
		return slices.ContainsFunc(catalog.Possible(p.Format, p.Source), func(f catalog.Format) bool { return f.Name == format.Name })
	}
}
