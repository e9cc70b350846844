package standalone

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
)

// children returns the ids of a process's children.
func children(parent int) (pids []int) {
	for _, list := range must.Get(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", parent))) {
		text, _ := os.ReadFile(list) // the thread may have ended
		for field := range strings.FieldsSeq(string(text)) {
			pids = append(pids, must.Get(strconv.Atoi(field)))
		}
	}
	return pids
}

func (r *rig) awaitExits(pids []int) {
	r.Helper()
	if len(pids) != 3 {
		r.Fatalf("the children are %v, and should be Redis, the worker and the API", pids)
	}
	for _, pid := range pids {
		r.until(fmt.Sprint("the end of process ", pid), func() bool {
			status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
			return err != nil || strings.Contains(string(status), "(zombie)")
		}, "serve.log")
	}
}

func TestServeRestartsItsChildrenAndLeavesNone(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it reads /proc")
	}
	t.Parallel()
	r := newRig(t)
	r.run(0, setup)
	r.env = append(r.env, "SIGNMILL_CONFIG="+r.path("state/config.yaml"))
	serve := r.start("serve.log", "worker serve --dir state")
	r.await("serve.log", "Signmill is serving", 1)
	r.run(1, "worker serve --dir state -- true", "already running", "export SIGNMILL_CONFIG=")
	r.run(0, "worker setup --dir state; enqueue sign in --to out", "stays as it is", "1 succeeded")

	for _, pid := range children(serve.Process.Pid) {
		must.Succeed(t, syscall.Kill(pid, syscall.SIGKILL))
	}
	for _, name := range []string{"worker", "api"} {
		r.await("serve.log", name+" is ready", 2)
	}
	r.await("serve.log", "restarting redis", 1)
	r.until("Redis", func() bool { return r.command("curl -sf http://$LISTEN/readyz").Run() == nil }, "serve.log")
	r.write("in/2.pdf", invoice(2))
	r.run(0, "enqueue sign in --to out", "2 succeeded", "1 of them from an earlier run")
	must.Succeed(t, serve.Process.Signal(syscall.SIGHUP))
	r.await("serve.log", "config reloaded", 2)

	orphans := children(serve.Process.Pid)
	must.Succeed(t, serve.Process.Kill())
	r.awaitExits(orphans)

	serve = r.start("serve.log", "worker serve --dir state")
	r.await("serve.log", "Signmill is serving", 1)
	r.run(0, "enqueue sign in --to out", "2 of them from an earlier run")
	// The killed worker may have left an entry with no checkpoint, which waits for its lease to end.
	r.run(0, "verify log --strict")
	last := children(serve.Process.Pid)
	r.stop(serve, 0)
	r.awaitExits(last)
}

func TestServeRefusesAnAddedFolderThatHoldsTheKeys(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.run(0, setup)
	config := r.read("state/config.yaml")
	for _, folder := range []string{"..", "softhsm/tokens"} {
		r.write("state/config.yaml", []byte(strings.Replace(config, "\nfolders:\n", "\nfolders:\n  - "+folder+"\n", 1)))
		r.run(2, "worker serve --dir state -- true", "could read the keys", "narrower folder")
	}
}

func TestServeRefusesThatFolderAtAReloadAndARestart(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it reads /proc")
	}
	t.Parallel()
	r := newRig(t)
	r.run(0, setup)
	serve := r.start("serve.log", "worker serve --dir state")
	r.await("serve.log", "Signmill is serving", 1)
	config := r.read("state/config.yaml")
	r.write("state/config.yaml", []byte(strings.Replace(config, "\nfolders:\n", "\nfolders:\n  - ..\n", 1)))

	must.Succeed(t, serve.Process.Signal(syscall.SIGHUP))
	r.await("serve.log", "the old config stays in force: the folder", 1)

	// A child that is started again reads the config too.
	for _, pid := range children(serve.Process.Pid) {
		must.Succeed(t, syscall.Kill(pid, syscall.SIGKILL))
	}
	for _, name := range []string{"worker", "api"} {
		r.await("serve.log", name+".log): the folder", 1)
	}
	if log := r.read("serve.log"); strings.Contains(log, "config reloaded") || strings.Count(log, " is ready") != 2 {
		t.Errorf("a service has taken the refused config:\n%s", log)
	}

	r.write("state/config.yaml", []byte(config))
	for _, name := range []string{"worker", "api"} {
		r.await("serve.log", name+" is ready", 2)
	}
	r.stop(serve, 0)
}
