package store

import (
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/signmill/signmill/fault"
)

// MaxKeyBytes is the length of the longest key, as in S3.
const MaxKeyBytes = 1024

// bucketName is what S3 services accept between them, which is more than Amazon allows for new buckets.
var bucketName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._:-]{1,61}[A-Za-z0-9]$`)

// Ref names an object, or a prefix of keys.
type Ref struct{ Bucket, Key string }

// ParseRef reads s3://BUCKET/KEY. The key is literal, as in the AWS command line: it is not a
// URL's path, so spaces, +, %, ? and # stand for themselves. It may be empty.
func ParseRef(s string) (Ref, error) {
	const hint = "write it as s3://bucket/key"
	rest, ok := strings.CutPrefix(s, "s3://")
	if !ok {
		return Ref{}, fault.New(fault.InvalidRequest, "%q is not an S3 address", s).WithHint(hint)
	}
	bucket, key, _ := strings.Cut(rest, "/")
	if !bucketName.MatchString(bucket) {
		return Ref{}, fault.New(fault.InvalidRequest, "%q: a bucket's name has 3 to 63 letters, digits, dots and hyphens", s).WithHint(hint)
	}
	if len(key) > MaxKeyBytes || !utf8.ValidString(key) {
		return Ref{}, fault.New(fault.InvalidRequest, "%q: an S3 key must be UTF-8, of at most %d bytes", s, MaxKeyBytes).
			WithHint("rename the file")
	}
	return Ref{bucket, key}, nil
}

func (r Ref) String() string { return "s3://" + r.Bucket + "/" + r.Key }

// Join names something in the folder r. It adds a slash if one is lacking, and cleans nothing.
func (r Ref) Join(name string) Ref {
	if r.Key != "" && !strings.HasSuffix(r.Key, "/") {
		r.Key += "/"
	}
	return Ref{r.Bucket, r.Key + name}
}
