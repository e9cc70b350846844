package plan

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/tasks"
)

// This file compares what a job asks for with an output that exists. The worker finds that output
// and its entry in the log, and decides with these answers whether the job is still done.

// AsksFor reports whether a logged success answers the same request as this job, given the same
// document. Where the source and output lie does not matter, nor does permission to overwrite, so
// outputs are still recognized after they and their sources have been moved.
func (p *Plan) AsksFor(e audit.Entry) bool {
	switch {
	case e.Outcome != string(tasks.Succeeded) || e.Kind != audit.Kind(p.Operation):
		return false
	case e.Tenant != p.Tenant || e.Profile != p.Profile:
		return false
	case !formats.Level(e.Level).Includes(p.AskedLevel):
		return false
	case p.Nonce != "" && e.Details["nonce"] != p.Nonce:
		return false
	}
	logged := tasks.Job{Source: e.Source}
	if err := SetOptions(&logged, e.Details); err != nil {
		return false
	}
	// A detached signature may refer to its document by name.
	return documentName(logged) == documentName(p.Job) && maps.Equal(contentOptions(logged), contentOptions(p.Job))
}

func documentName(job tasks.Job) string { return path.Base(cmp.Or(job.Name, job.Source)) }

// contentOptions returns the options that decide what is in a job's output.
func contentOptions(job tasks.Job) map[string]string {
	job.Name, job.Payload, job.Nonce = "", "", ""
	return OptionValues(job)
}

// Recipe is what the profile contributed to an output.
type Recipe struct {
	Level     string
	Algorithm string // empty if unknown
	Settings  string // from [Plan.SettingsDigest]; empty if unknown
}

// Outdated says how the profile has changed since an output was made, or returns "" if the output
// is still what the profile gives. A higher level than the profile's is no change. Neither is a
// new key: rotation leaves old signatures valid, and reissue replaces those of a revoked key.
func (p *Plan) Outdated(format catalog.Format, made Recipe) string {
	if p.Operation == tasks.Extend { // it takes only a password from its profile
		return ""
	}
	switch {
	case !formats.Level(made.Level).Includes(formats.Level(p.Level)):
		return fmt.Sprintf("its level is %s, and the output's is %s", p.Level, made.Level)
	case made.Algorithm != "" && made.Algorithm != string(p.Settings.Algorithm):
		return fmt.Sprintf("its algorithm is %s, and the output's is %s", p.Settings.Algorithm, made.Algorithm)
	case strings.HasPrefix(made.Settings, settingsVersion) && made.Settings != p.SettingsDigest(format):
		return fmt.Sprintf("its settings for %s are not those that the output was made with", format.Name)
	}
	return ""
}

// settingsVersion starts a settings digest. Digests of different versions cannot be compared.
const settingsVersion = "1:"

// SettingsDigest identifies the profile's settings that a format uses, such as a PDF's visible
// seal and the contents of its logo. Settings that are not set leave no trace in it, so that a
// release with further settings gives the same digest. It is empty for an extend job.
func (p *Plan) SettingsDigest(format catalog.Format) string {
	if p.Operation == tasks.Extend {
		return ""
	}
	sum := sha256.New()
	if format.Settings != nil {
		settings, files := format.Settings(p.Settings.Options())
		_ = json.NewEncoder(sum).Encode(settings) // plain data, written to a hash
		for _, file := range slices.DeleteFunc(files, func(name string) bool { return name == "" }) {
			sum.Write(p.fileDigest(file))
		}
	}
	return fmt.Sprintf("%s%.12x", settingsVersion, sum.Sum(nil))
}

// fileDigest returns the SHA-256 of a font or logo. It is cached beside the decoded file, so both
// are read again when the config is. A file that cannot be read is left to signing to report.
func (p *Plan) fileDigest(name string) []byte {
	type digestOf string
	cache := p.Settings.PDF.Cache
	if cache != nil {
		if known, ok := cache.Load(digestOf(name)); ok {
			return known.([]byte)
		}
	}
	data, err := os.ReadFile(name)
	if err != nil {
		return nil
	}
	sum := sha256.Sum256(data)
	if cache != nil {
		cache.Store(digestOf(name), sum[:])
	}
	return sum[:]
}
