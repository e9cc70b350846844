package s3_test

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
)

// The habit is that of a bucket policy which denies every write without the right key.
func TestEveryWriteAsksForEncryption(t *testing.T) {
	t.Parallel()
	server, ctx := testrig.S3(t), t.Context()
	wanted := map[string]string{"documents": "aws:kms alias/acme", "audit": "AES256 "}
	config := server.Imitate(t, func(r *http.Request) int {
		asked := r.Header.Get("X-Amz-Server-Side-Encryption") + " " + r.Header.Get("X-Amz-Server-Side-Encryption-Aws-Kms-Key-Id")
		startsObject := r.Method == http.MethodPut && !r.URL.Query().Has("uploadId") || r.URL.Query().Has("uploads") && r.Method == http.MethodPost
		if startsObject && asked != wanted[strings.Split(r.URL.Path, "/")[1]] {
			return http.StatusForbidden
		}
		return 0
	})
	must.Code(t, testrig.Connect(t, config).Probe(ctx, doc("")), fault.AccessDenied)
	config.Encryption, config.KMSKey = store.KMSEncryption, "alias/acme"
	config.Buckets = map[string]*store.S3Bucket{"audit": {Encryption: store.S3Encryption}}
	s := testrig.Connect(t, config)
	must.Succeed(t, s.Probe(ctx, store.Ref{Bucket: "audit"}))
	must.Succeed(t, s.Put(ctx, doc("small"), nil, store.CreateOptions{}))
	must.Succeed(t, storetest.Write(ctx, s, doc("large"), make([]byte, twoParts), store.CreateOptions{}))
}

func TestTagsAndMetadataAreCopiedOnRequest(t *testing.T) {
	t.Parallel()
	server, ctx := testrig.S3(t), t.Context()
	client := server.Client(t)
	tags := map[string]string{"cost centre": "a+b"}
	must.Get(client.PutObject(ctx, "documents", "in", strings.NewReader("x"), 1, minio.PutObjectOptions{
		UserTags: tags, UserMetadata: map[string]string{"customer": "42", "signmill-job": "earlier", "signmill-key": "earlier"},
	}))
	source := must.Get(server.Store.Stat(ctx, doc("in")))
	for _, copies := range []bool{false, true} {
		config := server.Config
		config.CopyTags, config.CopyMetadata = copies, copies
		s := testrig.Connect(t, config)
		for _, size := range []int{1, twoParts} {
			out := doc(fmt.Sprint(copies, size))
			opts := store.CreateOptions{Inherit: &source, Metadata: map[string]string{"signmill-job": "this"}}
			must.Succeed(t, storetest.Write(ctx, s, out, make([]byte, size), opts))
			wantTags, wantMetadata := map[string]string{}, map[string]string{"signmill-job": "this"}
			if copies {
				wantTags, wantMetadata["customer"] = tags, "42"
			}
			gotTags := must.Get(client.GetObjectTagging(ctx, out.Bucket, out.Key, minio.GetObjectTaggingOptions{})).ToMap()
			gotMetadata := must.Get(s.Stat(ctx, out)).Metadata
			if !maps.Equal(gotTags, wantTags) || !maps.Equal(gotMetadata, wantMetadata) {
				t.Errorf("%s has the tags %v and the metadata %v", out, gotTags, gotMetadata)
			}
		}
	}
}

func TestABucketOnAnotherEndpoint(t *testing.T) {
	t.Parallel()
	server, ctx := testrig.S3(t), t.Context()
	config := server.Imitate(t, testrig.IgnoresConditions)
	config.PublicEndpoint = "https://files.example.com"
	config.Buckets = map[string]*store.S3Bucket{"audit": {Endpoint: server.Config.Endpoint}}
	s := testrig.Connect(t, config)
	must.Code(t, s.Probe(ctx, doc("")), fault.InvalidConfig)
	must.Succeed(t, s.Probe(ctx, store.Ref{Bucket: "audit"}))
	for bucket, want := range map[string]string{"documents": config.PublicEndpoint, "audit": server.Config.Endpoint} {
		if url := must.Get(s.PresignGet(ctx, store.Ref{Bucket: bucket, Key: "a"}, time.Minute)); !strings.HasPrefix(url, want+"/"+bucket+"/a?") {
			t.Errorf("the presigned URL is %s", url)
		}
	}
}

// awsServices is STS, a container's credential service and S3, on one loopback address.
func awsServices(signedBy *atomic.Value) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, key, _ := strings.Cut(r.Header.Get("Authorization"), "Credential=")
		key, _, _ = strings.Cut(key, "/")
		switch {
		case r.URL.Path == "/container":
			_, _ = io.WriteString(w, `{"AccessKeyId": "container", "SecretAccessKey": "s"}`)
		case r.FormValue("Action") != "AssumeRole":
			signedBy.Store(key)
		case key == "base" && strings.HasSuffix(r.FormValue("RoleArn"), "/signer"):
			_, _ = io.WriteString(w, `<AssumeRoleResponse><AssumeRoleResult><Credentials><AccessKeyId>assumed</AccessKeyId>
				<SecretAccessKey>s</SecretAccessKey><SessionToken>t</SessionToken><Expiration>2100-01-01T00:00:00Z</Expiration>
				</Credentials></AssumeRoleResult></AssumeRoleResponse>`)
		default:
			w.WriteHeader(http.StatusForbidden)
		}
	}
}

func TestCredentialsComeFromTheSDKsChain(t *testing.T) {
	var signedBy atomic.Value
	server := httptest.NewServer(awsServices(&signedBy))
	defer server.Close()
	home := t.TempDir()
	program := filepath.Join(home, "get keys")
	must.Succeed(t, os.WriteFile(program, []byte(`#!/bin/sh
echo '{"Version": 1, "AccessKeyId": "process", "SecretAccessKey": "s"}'`), 0o700))
	must.Succeed(t, os.WriteFile(filepath.Join(home, "config"), []byte(`
[profile base]
aws_access_key_id = base
aws_secret_access_key = s
[profile role]
role_arn = arn:aws:iam::123456789012:role/signer
source_profile = base
[profile denied]
role_arn = arn:aws:iam::123456789012:role/another
source_profile = base
[profile process]
credential_process = "`+program+`" --for signmill
`), 0o600))
	for name, value := range map[string]string{
		"HOME": home, "AWS_CONFIG_FILE": filepath.Join(home, "config"), "AWS_SHARED_CREDENTIALS_FILE": filepath.Join(home, "none"),
		"AWS_ENDPOINT_URL": server.URL, "AWS_ENDPOINT_URL_STS": server.URL, "AWS_CONTAINER_CREDENTIALS_FULL_URI": server.URL + "/container",
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI": "", "AWS_WEB_IDENTITY_TOKEN_FILE": "",
		"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": "", "AWS_CA_BUNDLE": "",
	} {
		t.Setenv(name, value)
	}
	// A profile that fails must not fall through to the container's identity.
	for profile, want := range map[string]string{"": "container", "role": "assumed", "process": "process", "denied": "", "misspelt": ""} {
		t.Setenv("AWS_PROFILE", profile)
		signedBy.Store("")
		err := testrig.Connect(t, store.S3Config{Endpoint: server.URL}).Check(t.Context(), doc(""))
		if signedBy.Load() != want || (err == nil) != (want != "") {
			t.Errorf("profile %q: signed by %q, with %v", profile, signedBy.Load(), err)
		}
	}
}
