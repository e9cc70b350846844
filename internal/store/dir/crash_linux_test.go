package dir_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/must"
)

const (
	output     = "docs/out/a.pdf"
	outputSize = 300_000 // takes two writes
)

// eachKindOfWrite runs a test for a new file and for a replaced one, on a disk and as on a share.
func eachKindOfWrite(t *testing.T, test func(t *testing.T, kind string)) {
	for _, kind := range []string{"create", "replace", "share-create", "share-replace"} {
		t.Run(kind, func(t *testing.T) { test(t, kind) })
	}
}

// writeOutput writes the new version, and calls interrupt after the step with the given number.
func (r rig) writeOutput(t *testing.T, kind string, step int, interrupt func() error) error {
	if strings.HasPrefix(kind, "share") {
		r.AsOnAShare()
	}
	r.AfterStep(func(string) error {
		step--
		if step == 0 {
			return interrupt()
		}
		return nil
	})
	opts := byJob("new")
	if there, err := r.Stat(t.Context(), r.ref(output)); err == nil && there.Metadata["job"] == "old" {
		opts.Replace = there.ETag
	}
	return storetest.Write(t.Context(), r, r.ref(output), storetest.Noise(outputSize), opts)
}

func prepare(t *testing.T, kind string) rig {
	r := newRig(t.TempDir())
	if strings.HasSuffix(kind, "replace") {
		must.Succeed(t, r.Put(t.Context(), r.ref(output), []byte("old"), byJob("old")))
	}
	return r
}

// checkAndRepeat checks that an interrupted write left one whole version with its own metadata,
// or none, and that the next attempt then leaves the new version and nothing else.
func (r rig) checkAndRepeat(t *testing.T, kind string) (published bool) {
	t.Helper()
	ctx := t.Context()
	there, err := r.Stat(ctx, r.ref(output))
	data, _ := os.ReadFile(r.path(output))
	switch {
	case strings.HasSuffix(kind, "create") && fault.CodeOf(err) == fault.SourceNotFound:
	case there.Metadata["job"] == "old" && string(data) == "old":
	case there.Metadata["job"] == "new" && bytes.Equal(data, storetest.Noise(outputSize)):
		published = true
	default:
		t.Fatalf("the file has %d bytes and the metadata %v (%v)", len(data), there.Metadata, err)
	}
	for object := range r.List(ctx, r.ref("docs/"), "") {
		if object.Ref != r.ref(output) {
			t.Errorf("%s is listed", object.Ref)
		}
	}
	must.Get(r.AbortUploads(ctx, r.ref(output)))
	if !published {
		must.Succeed(t, r.writeOutput(t, kind, 0, nil))
	}
	storetest.WantObject(t, r, r.ref(output), storetest.Noise(outputSize))
	if files := r.files("docs"); !slices.Equal(files, []string{"out/a.pdf"}) {
		t.Errorf("the folder has %q", files)
	}
	return published
}

// child returns a command that runs one test in a process of its own.
func child(test string, env ...string) *exec.Cmd {
	cmd := exec.Command(os.Args[0], "-test.run=^"+test+"$")
	cmd.Env = append(os.Environ(), env...)
	return cmd
}

func TestCrashAtEachStep(t *testing.T) {
	if home := os.Getenv("CRASH_HOME"); home != "" {
		die := func() error { return syscall.Kill(os.Getpid(), syscall.SIGKILL) }
		must.Succeed(t, newRig(home).writeOutput(t, os.Getenv("CRASH_KIND"), must.Get(strconv.Atoi(os.Getenv("CRASH_STEP"))), die))
		return
	}
	eachKindOfWrite(t, func(t *testing.T, kind string) {
		outcomes := map[bool]int{}
		for step := 1; ; step++ {
			r := prepare(t, kind)
			cmd := child("TestCrashAtEachStep", "CRASH_HOME="+r.home, "CRASH_KIND="+kind, fmt.Sprint("CRASH_STEP=", step))
			out, err := cmd.CombinedOutput()
			if err == nil { // the write has fewer steps
				break
			}
			if !cmd.ProcessState.Sys().(syscall.WaitStatus).Signaled() {
				t.Fatalf("step %d: %v: %s", step, err, out)
			}
			outcomes[r.checkAndRepeat(t, kind)]++
		}
		if outcomes[false] < 4 || outcomes[true] < 2 {
			t.Errorf("%d crashes came before the file was published, and %d after", outcomes[false], outcomes[true])
		}
	})
}

func TestFailureAtEachStep(t *testing.T) {
	eachKindOfWrite(t, func(t *testing.T, kind string) {
		for step := 1; ; step++ {
			r := prepare(t, kind)
			err := r.writeOutput(t, kind, step, func() error { return syscall.ENOSPC })
			if err == nil {
				break
			}
			must.Code(t, err, fault.StoreUnavailable)
			if files := r.files("docs"); len(files) > 1 || len(files) == 1 && files[0] != "out/a.pdf" {
				t.Errorf("step %d left %q", step, files)
			}
			r.checkAndRepeat(t, kind)
		}
	})
}

// TestFullAndReadOnlyDisk mounts a small file system, in a mount namespace of its own.
func TestFullAndReadOnlyDisk(t *testing.T) {
	home := os.Getenv("DISK_HOME")
	if home == "" {
		cmd := child("TestFullAndReadOnlyDisk", "DISK_HOME="+t.TempDir())
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		}
		out, err := cmd.CombinedOutput()
		if _, ran := errors.AsType[*exec.ExitError](err); err != nil && !ran || bytes.Contains(out, []byte("cannot mount")) {
			t.Skipf("this machine allows no private mounts: %v %s", err, out)
		}
		if err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return
	}
	if err := syscall.Mount("tmpfs", home, "tmpfs", 0, "size=1m"); err != nil {
		t.Fatal("cannot mount:", err)
	}
	eachKindOfWrite(t, func(t *testing.T, kind string) {
		// The disk fills in the first write, in the second, and at the metadata.
		for _, free := range []int{0, 280_000, (outputSize + 4095) / 4096 * 4096} {
			for _, entry := range must.Get(os.ReadDir(home)) {
				must.Succeed(t, os.RemoveAll(home+"/"+entry.Name()))
			}
			r := newRig(home)
			if strings.HasSuffix(kind, "replace") {
				must.Succeed(t, r.Put(t.Context(), r.ref(output), []byte("old"), byJob("old")))
			}
			var disk syscall.Statfs_t
			must.Succeed(t, syscall.Statfs(home, &disk))
			r.save("ballast", strings.Repeat("x", int(disk.Bavail)*int(disk.Bsize)-free))
			err := r.writeOutput(t, kind, 0, nil)
			must.Code(t, err, fault.StoreUnavailable)
			if !errors.Is(err, syscall.ENOSPC) {
				t.Errorf("the cause is lost: %v", err)
			}
			must.Succeed(t, os.Remove(r.path("ballast")))
			if r.checkAndRepeat(t, kind) {
				t.Error("a write that failed was published")
			}
		}
	})

	r := newRig(home)
	must.Succeed(t, syscall.Mount("", home, "", syscall.MS_REMOUNT|syscall.MS_RDONLY, ""))
	must.Code(t, r.Probe(t.Context(), r.ref("docs/")), fault.AccessDenied)
	must.Code(t, r.Put(t.Context(), r.ref("docs/b"), nil, store.CreateOptions{}), fault.AccessDenied)
}
