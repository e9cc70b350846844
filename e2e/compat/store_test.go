package compat

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/s3"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/internal/testkit/teststack"
)

var (
	minioServer   = s3Server{"minio", conda("minio", "minio-server=2025.01.20.14.49.07"), startMinIO}
	seaweedServer = s3Server{"seaweedfs", conda("seaweedfs", "seaweedfs=4.18"), startSeaweedFS}
	cephServer    = s3Server{"ceph", debian("radosgw", "ceph-mon", "ceph-osd", "ceph-common"), startCeph}
	garageServer  = s3Server{"garage", conda("garage", "garage=2.2.0"), startGarage}

	_ = register(minioServer.subject(plainBuckets, isSound))
	_ = register(minioServer.subject(versionedBuckets, isSound))
	_ = register(seaweedServer.subject(plainBuckets, isSound))
	_ = register(seaweedServer.subject(versionedBuckets, isSound))
	_ = register(cephServer.subject(plainBuckets, isSound))
	_ = register(cephServer.subject(versionedBuckets, ignoresConditions))
	_ = register(garageServer.subject(plainBuckets, ignoresConditions))
)

const (
	plainBuckets, versionedBuckets = false, true

	// A row says which it is, so that the refusal of a sound store is a failure too.
	isSound, ignoresConditions = true, false
)

type s3Server struct {
	name  string
	need  need
	start func(s3Setup)
}

func (server s3Server) subject(versioned, sound bool) subject {
	s := subject{
		table: "Store", name: server.name, needs: []need{server.need}, private: true,
		steps: []string{"create-only", "replace", "listing", "log", "sign", "large PDF"},
	}
	if versioned {
		s.name += "-versioned"
	}
	if !sound {
		s.steps = append(s.steps, "check_then_write")
	} else if versioned {
		s.steps = append(s.steps, "delete marker")
	}
	s.run = func(r *row) {
		server.start(s3Setup{r, r.TempDir()})
		trial := newStoreTrial(r, versioned, sound)
		r.step("create-only", trial.createOnly)
		r.step("replace", trial.replace)
		r.step("listing", trial.listing)
		if sound {
			trial.useSoundStore(versioned)
		} else {
			trial.useUnsoundStore()
		}
	}
	return s
}

// storeTrial is a row's server, with the buckets "documents" and "audit".
type storeTrial struct {
	*row
	store *s3.Store
	sound bool
}

func newStoreTrial(r *row, versioned, sound bool) *storeTrial {
	config := store.S3Config{Endpoint: "http://" + s3Address, Region: "us-east-1", AccessKey: s3AccessKey, SecretKey: s3SecretKey}
	for _, variable := range (&testrig.S3Server{Config: config}).Env() {
		name, value, _ := strings.Cut(variable, "=")
		r.Setenv(name, value)
	}
	client := must.Get(minio.New(s3Address, &minio.Options{Creds: credentials.NewStaticV4(s3AccessKey, s3SecretKey, ""), Region: config.Region}))
	for _, bucket := range []string{"documents", "audit"} {
		must.Succeed(r, client.MakeBucket(r.Context(), bucket, minio.MakeBucketOptions{}))
		if versioned {
			must.Succeed(r, client.EnableVersioning(r.Context(), bucket))
		}
	}
	return &storeTrial{r, testrig.Connect(r, config), sound}
}

func document(key string) store.Ref { return store.Ref{Bucket: "documents", Key: key} }

// putSizes holds the size of an object that goes in one PUT, and of one that needs parts.
var putSizes = []int{100, 5<<20 + 1}

// wantKept writes over another's object as a job would that had lost a race, which must change nothing.
func (t *storeTrial) wantKept(s *step, ref store.Ref, opts store.CreateOptions) {
	var err error
	for _, size := range putSizes {
		must.Succeed(s, t.store.Put(s.Context(), ref, []byte("another's"), store.CreateOptions{Overwrite: true}))
		err = storetest.Write(s.Context(), t.store, ref, storetest.Noise(size), opts)
		storetest.WantObject(s.T, t.store, ref, []byte("another's"))
		if t.sound {
			must.Code(s, err, fault.DestinationExists)
		} else {
			must.Code(s, err, fault.InvalidConfig)
		}
	}
	if !t.sound {
		s.refuse("%s", reasonIn(err.Error()))
	}
}

// reasonIn cuts the refusal of a bucket out of a message, and is empty if there is none.
func reasonIn(message string) string {
	start := strings.Index(message, "the store ignores")
	if start < 0 {
		return ""
	}
	reason, _, _ := strings.Cut(message[start:], ",")
	return reason
}

func (t *storeTrial) createOnly(s *step) {
	t.wantKept(s, document("taken"), store.CreateOptions{})
	for _, size := range putSizes {
		ref := document(fmt.Sprint("new-", size))
		must.Succeed(s, storetest.Write(s.Context(), t.store, ref, storetest.Noise(size), store.CreateOptions{}))
		storetest.WantObject(s.T, t.store, ref, storetest.Noise(size))
	}
}

func (t *storeTrial) replace(s *step) {
	ref := document("replaced")
	t.wantKept(s, ref, store.CreateOptions{Replace: strings.Repeat("1", 32)})
	for _, size := range putSizes {
		opts := store.CreateOptions{Replace: must.Get(t.store.Stat(s.Context(), ref)).ETag}
		must.Succeed(s, storetest.Write(s.Context(), t.store, ref, storetest.Noise(size), opts))
		storetest.WantObject(s.T, t.store, ref, storetest.Noise(size))
	}
}

// listing starts after a key and turns pages, as the log does.
func (t *storeTrial) listing(s *step) {
	keys := []string{"list/0", "list/1", "list/2", "list/3", "list/4", "list/5"}
	for _, key := range keys {
		must.Succeed(s, t.store.Put(s.Context(), document(key), []byte(key), store.CreateOptions{Overwrite: true}))
	}
	var listed []string
	for object, err := range t.store.ListBy(s.Context(), document("list/"), keys[0], 2) {
		must.Succeed(s, err)
		listed = append(listed, object.Ref.Key)
	}
	if !slices.Equal(listed, keys[1:]) {
		s.Errorf("after %s come %q", keys[0], listed)
	}
}

func (t *storeTrial) startStack(settings string) *teststack.Stack {
	return teststack.StartWith(t, settings, "--s3", "http://"+s3Address, "--no-api")
}

func (t *storeTrial) useSoundStore(versioned bool) {
	stack := t.startStack("")
	t.step("log", func(s *step) { stack.Run(s, 0, "worker", "check") })
	t.step("sign", func(s *step) { signBatch(s, stack) })
	t.step("large PDF", func(s *step) { t.signLargePDF(s, stack) })
	if !versioned {
		return
	}
	t.step("delete marker", func(s *step) {
		must.Succeed(s, t.store.Delete(s.Context(), store.Ref{Bucket: "audit", Key: "segments/000000000000000.jsonl"}))
		if report := stack.Run(s, 1, "verify", "log"); !bytes.Contains(report, []byte("hidden by a delete marker")) {
			s.Errorf("verify log says: %s", report)
		}
	})
}

// useUnsoundStore wants the log refused, and signs with the log in a folder and check_then_write.
func (t *storeTrial) useUnsoundStore() {
	t.step("log", func(s *step) {
		dev := exec.CommandContext(s.Context(), testrig.Program(s, "worker"), "dev", "--dir", s.TempDir(), "--s3", "http://"+s3Address, "--no-api", "--", "true")
		output, err := dev.CombinedOutput()
		if err == nil || reasonIn(string(output)) == "" {
			s.Fatalf("the worker gave %v: %s", err, output)
		}
		s.refuse("%s", reasonIn(string(output)))
	})
	logInFolder := func() string { return fmt.Sprintf("audit: {location: %q}\n", store.FileRef(t.TempDir()+"/")) }

	stack := t.startStack(logInFolder())
	for _, name := range []string{"sign", "large PDF"} {
		t.step(name, func(s *step) {
			size := map[string]int64{"sign": 1 << 10, "large PDF": largePDF}[name]
			source := document(fmt.Sprint("refused-", size, ".pdf"))
			must.Succeed(s, storetest.Write(s.Context(), t.store, source, sample.Invoice{Size: size}.PDF(), store.CreateOptions{Overwrite: true}))
			reason := reasonIn(string(stack.Run(s, 1, "enqueue", "sign", source.String(), "--to", document("refused/").String(), "--json")))
			for object := range t.store.List(s.Context(), document("refused/"), "") {
				s.Errorf("%s was written", object.Ref)
			}
			if reason == "" {
				s.Fatal("the job failed for another reason")
			}
			s.refuse("%s", reason)
		})
	}

	t.step("check_then_write", func(s *step) {
		stack := t.startStack(logInFolder() + "s3: {buckets: {documents: {check_then_write: true}}}")
		signBatch(s, stack)
		t.signLargePDF(s, stack)
	})
}

// largePDF is a size at which the store copies the source's part of the output.
const largePDF = 11 << 20

// signLargePDF signs onto another's object, first without --overwrite, and has Poppler validate the output.
func (t *storeTrial) signLargePDF(s *step, stack *teststack.Stack) {
	source, output := document("in/large.pdf"), document("out/large.pdf")
	must.Succeed(s, storetest.Write(s.Context(), t.store, source, sample.Invoice{Size: largePDF}.PDF(), store.CreateOptions{Overwrite: true}))
	must.Succeed(s, t.store.Put(s.Context(), output, []byte("another's"), store.CreateOptions{Overwrite: true}))
	sign := []string{"sign", source.String(), "--to", document("out/").String()}
	stack.Run(s, 1, "enqueue", sign...)
	storetest.WantObject(s.T, t.store, output, []byte("another's"))
	stack.Run(s, 0, "enqueue", append(sign, "--overwrite")...)

	signed := must.Get(t.store.Open(s.Context(), output, ""))
	defer signed.Close()
	file := filepath.Join(s.TempDir(), "large.pdf")
	must.Succeed(s, os.WriteFile(file, must.Get(storetest.ReadAll(signed)), 0o600))
	report, _ := exec.Command("pdfsig", "-nocert", file).CombinedOutput() // the text says more than the status
	if !bytes.Contains(report, []byte("Signature is Valid")) || !bytes.Contains(report, []byte("Total document signed")) {
		s.Errorf("pdfsig says: %s", report)
	}
	stack.Run(s, 0, "verify", "log", "--document", file)
}
