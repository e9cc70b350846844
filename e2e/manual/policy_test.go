package manual

import (
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
)

// The example policy must allow what the store's calls need, and nothing else.
func TestS3PolicyFitsTheStore(t *testing.T) {
	needs := map[string][]string{
		"GetObject": {"GetObject", "GetObjectVersion"}, "StatObject": {"GetObject"}, "GetObjectTagging": {"GetObjectTagging"},
		"PutObject": {"PutObject", "PutObjectRetention", "PutObjectTagging"}, "RemoveObject": {"DeleteObject", "DeleteObjectVersion"},
		"NewMultipartUpload": {"PutObject"}, "PutObjectPart": {"PutObject"}, "CompleteMultipartUpload": {"PutObject"},
		"AbortMultipartUpload": {"AbortMultipartUpload"}, "ListMultipartUploads": {"ListBucketMultipartUploads"},
		"CopyObjectPart": {"GetObject", "PutObject"},
		"BucketExists":   {"ListBucket"}, "ListObjectsIter": {"ListBucket", "ListBucketVersions"}, "GetBucketVersioning": {"GetBucketVersioning"},
	}
	sources, err := filepath.Glob(root + "/internal/store/s3/*.go")
	must.Succeed(t, err)
	needed, allowed := map[string]bool{}, map[string]bool{}
	for _, path := range sources {
		for _, call := range regexp.MustCompile(`\.core\.(\w+)\(`).FindAllStringSubmatch(read(t, strings.TrimPrefix(path, root)), -1) {
			actions, known := needs[call[1]]
			if !known && !strings.HasSuffix(path, "_test.go") {
				t.Errorf("%s calls %s; list the actions that it needs", path, call[1])
			}
			for _, action := range actions {
				needed[action] = true
			}
		}
	}
	for _, action := range regexp.MustCompile(`"s3:([A-Z*][^"]*)"`).FindAllStringSubmatch(read(t, "examples/config/aws-s3-policy.json"), -1) {
		allowed[action[1]] = true
	}
	if !maps.Equal(needed, allowed) {
		t.Errorf("the store needs %v, and the policy allows %v", slices.Sorted(maps.Keys(needed)), slices.Sorted(maps.Keys(allowed)))
	}
}
