package config

import (
	"cmp"
	"path"
	"path/filepath"
	"reflect"
	"slices"
	"strings"

	"github.com/signmill/signmill/internal/store"
)

// NamedFolders collects every folder that the config names. Jobs reach no other.
func (c *Config) NamedFolders() store.Folders {
	named := store.Folders{Own: fileFolders(c.Audit.Location, c.Staging), Inner: fileFolders(c.jobPrefixes()...)}
	for _, folder := range c.Folders {
		named.Shared = append(named.Shared, store.FileRef(filepath.Clean(folder)).Join(""))
	}
	// The log's folder is the best home for the state: every worker reaches it, and nobody empties it.
	home := filepath.Dir(c.Path)
	if len(named.Own) > 0 {
		home = named.Own[0].Path()
	}
	named.State = filepath.Join(cmp.Or(c.FolderState, home), store.ReservedPrefix)
	return named
}

// jobPrefixes lists the URLs that tenants and schedules name.
func (c *Config) jobPrefixes() []string {
	urls := c.destinationURLs()
	for _, tenant := range c.Tenants {
		urls = append(urls, tenant.Sources...)
	}
	for _, schedule := range c.Schedules {
		urls = append(urls, schedule.Source)
	}
	return urls
}

func (c *Config) destinationURLs() []string {
	var urls []string
	for _, tenant := range c.Tenants {
		urls = append(urls, tenant.Destinations...)
	}
	for _, schedule := range c.Schedules {
		to := schedule.To
		if before, _, dated := strings.Cut(to, "{date}"); dated {
			to, _ = path.Split(before)
		}
		urls = append(urls, to)
	}
	slices.Sort(urls)
	return slices.Compact(urls)
}

// Destinations lists the prefixes that tenants and schedules write to.
func (c *Config) Destinations() []store.Ref {
	var prefixes []store.Ref
	for _, url := range c.destinationURLs() {
		if prefix, err := Folder(url); err == nil {
			prefixes = append(prefixes, prefix)
		}
	}
	return prefixes
}

// fileFolders parses URLs as folders, and leaves out those in S3.
func fileFolders(urls ...string) []store.Ref {
	var folders []store.Ref
	for _, url := range urls {
		folder, err := Folder(url)
		if err == nil && folder.IsFile() {
			folders = append(folders, folder)
		}
	}
	return folders
}

// Reaches reports whether a file or folder lies in one that the config names.
func (c *Config) Reaches(ref store.Ref) bool {
	_, found := c.NamedFolders().Innermost(ref)
	return found
}

// UsesS3 reports whether the config has S3 settings or names a bucket. A config without
// audit.location, such as a producer's, counts as using S3.
func (c *Config) UsesS3() bool {
	inS3 := func(url string) bool { return strings.HasPrefix(url, "s3://") }
	return c.Audit.Location == "" || !reflect.ValueOf(c.S3).IsZero() ||
		inS3(c.Audit.Location) || inS3(c.Staging) || slices.ContainsFunc(c.jobPrefixes(), inS3)
}

// mayReach refuses a file outside the named folders. The folder store refuses it too, but only
// once a job runs.
func (c *Config) mayReach(ref store.Ref) error {
	if ref.IsFile() && !c.Reaches(ref) {
		return store.Outside(ref)
	}
	return nil
}

func (c *Config) validateFolders(p *problems) {
	for _, folder := range c.Folders {
		p.unless(folder != "" && !store.IsURL(folder), "folders", "takes plain paths such as /srv/invoices, not %q", folder)
	}
	if log, err := Folder(c.Audit.Location); err == nil {
		p.unless(!c.S3.ChecksThenWrites(log.Bucket), "s3.buckets."+log.Bucket+".check_then_write",
			"cannot apply to the log's bucket, where two workers could then fork the log; keep the log in a folder, or in a bucket with conditional writes")
	}
	logInFolder := len(fileFolders(c.Audit.Location)) > 0
	p.unless(c.Audit.ObjectLock == 0 || !logInFolder, "audit.object_lock", "needs a log in S3: a folder cannot lock its files")
}
