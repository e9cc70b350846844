package store

import (
	"path/filepath"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
)

// MaxKeyBytes is the length of the longest key, as in S3.
const MaxKeyBytes = 1024

// ReservedPrefix starts the names of Signmill's own files in a folder. They are never documents.
const ReservedPrefix = ".signmill"

const (
	s3Scheme   = "s3://"
	fileScheme = "file://"

	// fileBucket is the Bucket of every file. No real bucket's name ends with a colon.
	fileBucket = "file:"
)

// bucketName is what S3 services accept between them, which is more than Amazon allows for new buckets.
var bucketName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._:-]{1,61}[A-Za-z0-9]$`)

// Ref names an object, or a prefix of keys. A file's key is its absolute path, with forward
// slashes and without the first one.
type Ref struct{ Bucket, Key string }

// IsURL reports whether s is meant as a store's address rather than a local path.
func IsURL(s string) bool { return strings.HasPrefix(s, s3Scheme) || strings.HasPrefix(s, fileScheme) }

// IsReserved reports whether a name in a folder is one of Signmill's own.
func IsReserved(name string) bool { return strings.HasPrefix(strings.ToLower(name), ReservedPrefix) }

// ParseRef reads s3://BUCKET/KEY or file:///PATH. The key or path is literal, as in the AWS
// command line: spaces, +, %, ? and # stand for themselves. It may be empty.
func ParseRef(s string) (Ref, error) {
	const hint = "write it as s3://bucket/key or file:///absolute/path"
	var ref Ref
	if rest, ok := strings.CutPrefix(s, s3Scheme); ok {
		ref.Bucket, ref.Key, _ = strings.Cut(rest, "/")
		if !bucketName.MatchString(ref.Bucket) {
			return Ref{}, fault.New(fault.InvalidRequest, "%q: a bucket's name has 3 to 63 letters, digits, dots and hyphens", s).WithHint(hint)
		}
	} else if key, ok := strings.CutPrefix(s, fileScheme+"/"); ok {
		ref = Ref{fileBucket, key}
	} else {
		return Ref{}, fault.New(fault.InvalidRequest, "%q is not an S3 address or a file URL", s).WithHint(hint)
	}
	if len(ref.Key) > MaxKeyBytes || !utf8.ValidString(ref.Key) {
		return Ref{}, fault.New(fault.InvalidRequest, "%q: a key or path must be UTF-8, of at most %d bytes", s, MaxKeyBytes).
			WithHint("rename the file")
	}
	return ref, nil
}

// FileRef names the file or folder at an absolute path. A final slash makes it a prefix.
func FileRef(path string) Ref {
	return Ref{fileBucket, strings.TrimPrefix(filepath.ToSlash(path), "/")}
}

// IsFile reports whether r is in a folder rather than in S3.
func (r Ref) IsFile() bool { return r.Bucket == fileBucket }

// IsPrefix reports whether r names a bucket or a folder rather than an object.
func (r Ref) IsPrefix() bool { return r.Key == "" || strings.HasSuffix(r.Key, "/") }

// Path returns the path on this machine of a ref for which IsFile holds.
func (r Ref) Path() string {
	path := filepath.FromSlash(r.Key)
	if filepath.IsAbs(path) { // it starts with a Windows drive
		return filepath.Clean(path)
	}
	return filepath.Join(string(filepath.Separator), path)
}

func (r Ref) String() string {
	if r.IsFile() {
		return fileScheme + "/" + r.Key
	}
	return s3Scheme + r.Bucket + "/" + r.Key
}

// Join names something in the folder r. It adds a slash if one is lacking, and cleans nothing.
func (r Ref) Join(name string) Ref {
	if !r.IsPrefix() {
		r.Key += "/"
	}
	return Ref{r.Bucket, r.Key + name}
}

// Holds reports whether other is the folder r or lies under it.
func (r Ref) Holds(other Ref) bool {
	return r.Bucket == other.Bucket && strings.HasPrefix(other.Key, r.Join("").Key)
}
