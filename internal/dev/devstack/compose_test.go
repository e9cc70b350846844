package devstack_test

import (
	"bytes"
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/compose-spec/compose-go/v2/cli"
	"github.com/compose-spec/compose-go/v2/types"

	"github.com/signmill/signmill/internal/dev/servers"
)

// host stands in for a container engine. It runs a service's own command line as a local
// process, with a folder for each volume and a free loopback port for each of the file's ports.
type host struct {
	rig
	addresses []string // pairs of what the file says and what to use
}

func (h host) command(service types.ServiceConfig, args ...string) *exec.Cmd {
	var pairs []string
	for _, volume := range service.Volumes {
		h.check(os.MkdirAll(h.path(volume.Source), 0o700))
		pairs = append(pairs, volume.Target, h.path(volume.Source))
	}
	local := strings.NewReplacer(append(pairs, h.addresses...)...).Replace
	line := []string{"PATH=" + filepath.Dir(h.worker) + ":" + os.Getenv("PATH")}
	for name, value := range service.Environment {
		line = append(line, name+"="+local(*value))
	}
	for _, arg := range args {
		line = append(line, local(arg))
	}
	cmd := exec.Command("env", append([]string{"-i"}, line...)...)
	cmd.Dir = h.home
	return cmd
}

// up starts one container, and returns once its health check passes.
func (h host) up(service types.ServiceConfig) {
	var output bytes.Buffer
	cmd := h.command(service, service.Command...)
	cmd.Stdout, cmd.Stderr = &output, &output
	h.check(cmd.Start())
	running, exited := context.WithCancelCause(context.Background())
	go func() { exited(cmd.Wait()) }()
	h.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		<-running.Done()
		if !cmd.ProcessState.Success() {
			h.Errorf("%s: %v\n%s", service.Name, context.Cause(running), &output)
		}
	})
	if service.HealthCheck == nil {
		return
	}
	probe := service.HealthCheck.Test[1:]
	if service.HealthCheck.Test[0] == "CMD-SHELL" {
		probe = []string{"sh", "-c", probe[0]}
	}
	for h.command(service, probe...).Run() != nil {
		select {
		case <-running.Done():
			h.Fatalf("%s never became healthy", service.Name)
		case <-time.After(20 * time.Millisecond):
		}
	}
}

func TestComposeFileRuns(t *testing.T) {
	h := host{rig: newRig(t)}
	options, err := cli.NewProjectOptions([]string{"../../../docker-compose.yml"})
	h.check(err)
	project, err := options.LoadProject(t.Context())
	h.check(err)
	h.addresses = []string{"0.0.0.0", "127.0.0.1"}
	for name, port := range map[string]string{"redis": "6379", "s3": "7070", "setup": "8318", "api": "8080"} {
		addr, err := servers.FreeAddr()
		h.check(err)
		_, free, _ := net.SplitHostPort(addr)
		h.addresses = append(h.addresses, name+":"+port, addr, port, free)
	}

	var started []string
	for _, name := range []string{"redis", "s3", "setup", "worker", "api"} {
		service := project.Services[name]
		for needed, how := range service.DependsOn {
			if !slices.Contains(started, needed) || how.Condition != types.ServiceConditionHealthy {
				t.Fatalf("%s does not wait until %s is healthy", name, needed)
			}
		}
		if service.StopGracePeriod == nil {
			t.Errorf("%s has no stop_grace_period", name)
		}
		for range service.GetScale() {
			h.up(service)
			started = append(started, name)
		}
	}
	if len(started) != len(project.Services)+1 {
		t.Errorf("only %v were started", started)
	}
	h.write("a.json", "{}")
	stdout, _ := h.finish(0, h.command(project.Services["worker"], "sh", "-ec", `
		enqueue sign a.json --format cades-attached --level B-LT --to signed
		openssl cms -verify -inform DER -in signed/a.json.p7m -CAfile "$0" 2>&1
		enqueue verify signed --json; verify log --json; redis-cli -p 6379 config get appendonly`, "/var/lib/signmill/stack/root.pem"))
	h.contains(stdout, "Verification successful", `"verdict":"accepted"`, `"ok":true`, "appendonly\nyes")

	// The env file leads to the API, whose presigned addresses name the S3 server's published port.
	stdout, _ = h.finish(0, h.command(project.Services["api"], "sh", "-ec", `
		. "$0"
		url=$(curl -sSf -X POST -H "Authorization: Bearer $SIGNMILL_TOKEN" "$SIGNMILL_API/v1/uploads/presigned?name=a.json" |
			python3 -c 'import json, sys; print(json.load(sys.stdin)["url"])')
		curl -sSf -T a.json "$url"
		echo "$url"`, "/var/lib/signmill/stack/env"))
	published := project.Services["s3"].Ports[0].Published
	h.contains(stdout, strings.NewReplacer(h.addresses...).Replace("http://localhost:"+published+"/"))
}

func TestImageDoesNotRunAsRoot(t *testing.T) {
	dockerfile, err := os.ReadFile("../../../Dockerfile")
	if err != nil {
		t.Fatal(err)
	}
	lastStage := dockerfile[bytes.LastIndex(dockerfile, []byte("\nFROM ")):]
	if !regexp.MustCompile(`(?m)^USER [1-9]\d*:`).Match(lastStage) {
		t.Errorf("no USER other than root in:%s", lastStage)
	}
}

// The image's build stage has make ask git for the commit.
func TestImageIsBuiltWithItsCommit(t *testing.T) {
	ignored, err := os.ReadFile("../../../.dockerignore")
	if err != nil {
		t.Fatal(err)
	}
	if slices.Contains(strings.Fields(string(ignored)), ".git") {
		t.Error(".dockerignore hides .git, so --version would name no commit")
	}
}
