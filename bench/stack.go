package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
	"go.yaml.in/yaml/v3"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/stores"
	"github.com/signmill/signmill/tasks"
)

// stack is worker dev without its worker. Each row starts the workers that it needs, so that
// their peak memory is that row's.
type stack struct {
	bin, dir        string
	config          *config.Config
	store           store.Store
	client          *tasks.Client
	redis           *redis.Client
	redisPID, s3PID pid

	configs int // files written
	workers []*servers.Process
	stops   []func() error
}

func startStack(ctx context.Context, bin string) (_ *stack, err error) {
	s := &stack{bin: bin}
	s.dir, err = os.MkdirTemp("", "signmill-bench")
	if err != nil {
		return nil, err
	}
	s.stops = append(s.stops, func() error { return os.RemoveAll(s.dir) })
	if err := s.start(ctx); err != nil {
		return nil, errors.Join(err, s.stop())
	}
	return s, nil
}

// start gives this process the stack's environment. The stack lasts until its input ends.
func (s *stack) start(ctx context.Context) error {
	dev := exec.Command(filepath.Join(s.bin, "worker"), "dev", "--dir", s.dir, "--no-worker", "--", "sh", "-c", `env -0; printf '\0'; cat`)
	dev.Stderr, dev.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is ours to act on
	stdin, _ := dev.StdinPipe()                                                  // these fail only after Start
	stdout, _ := dev.StdoutPipe()
	if err := dev.Start(); err != nil {
		return err
	}
	s.stops = append(s.stops, dev.Wait, stdin.Close)
	for variables := bufio.NewReader(stdout); ; {
		variable, err := variables.ReadString(0)
		if err != nil {
			return errors.New("worker dev did not start")
		}
		name, value, ok := strings.Cut(strings.TrimSuffix(variable, "\x00"), "=")
		if !ok {
			break
		}
		os.Setenv(name, value)
	}
	os.Unsetenv("AWS_ENDPOINT_URL_S3")
	os.Unsetenv("AWS_SESSION_TOKEN")

	var err error
	s.config, err = config.Load(os.Getenv("SIGNMILL_CONFIG"))
	if err != nil {
		return err
	}
	s.config.Folders = []string{s.files()} // for this process alone, which checks the outputs there
	s.store, err = stores.Open(s.config)
	if err != nil {
		return err
	}
	s.client, err = tasks.Open(ctx, "")
	if err != nil {
		return err
	}
	s.redis = redis.NewClient(&redis.Options{Addr: strings.TrimPrefix(s.config.Redis.URL, "redis://")})
	s.stops = append(s.stops, s.client.Close, s.redis.Close)
	s.redisPID, err = pid(dev.Process.Pid).child("redis-server")
	if err != nil {
		return err
	}
	s.s3PID, err = pid(dev.Process.Pid).child("s3-server")
	if err != nil {
		return err
	}
	return s.store.Put(ctx, documents("warm-up.pdf"), smallPDFs.document(0), store.CreateOptions{})
}

// files is the folder of the local documents and their outputs.
func (s *stack) files() string { return filepath.Join(s.dir, "files") }

func (s *stack) stop() (err error) {
	for _, stop := range slices.Backward(s.stops) {
		err = errors.Join(err, stop())
	}
	return err
}

// writeConfig returns a file with the stack's config after some edits.
func (s *stack) writeConfig(edits ...func(*config.Config)) (string, error) {
	cfg, err := config.Load(s.config.Path)
	if err != nil {
		return "", err
	}
	for _, edit := range edits {
		edit(cfg)
	}
	text, err := yaml.Marshal(cfg)
	if err != nil {
		return "", err
	}
	s.configs++
	name := filepath.Join(s.dir, fmt.Sprintf("config-%d.yaml", s.configs))
	return name, os.WriteFile(name, text, 0o600)
}

// startWorker adds a worker, with the stack's config after any edits, and sees one job through.
func (s *stack) startWorker(ctx context.Context, edits ...func(*config.Config)) (pid, error) {
	file, err := s.writeConfig(edits...)
	if err != nil {
		return 0, err
	}
	worker, err := s.launchWorker(ctx, file)
	if err != nil {
		return 0, err
	}
	_, err = s.signOne(ctx)
	return worker, err
}

func (s *stack) launchWorker(ctx context.Context, configFile string) (pid, error) {
	log := filepath.Join(s.dir, fmt.Sprintf("worker-%d.log", len(s.workers)))
	worker, err := servers.StartProgram(ctx, log, filepath.Join(s.bin, "worker"), "run", "--config", configFile)
	if err != nil {
		return 0, err
	}
	s.workers = append(s.workers, worker)
	return pid(worker.PID()), nil
}

// signAndWait submits one job through the Go client, and returns its result once it has ended.
func (s *stack) signAndWait(ctx context.Context, source, to store.Ref) (tasks.Result, error) {
	id, err := s.client.Submit(ctx, tasks.Job{Operation: tasks.Sign, Source: source.String(), To: to.String()})
	if err != nil {
		return tasks.Result{}, err
	}
	return s.client.Wait(ctx, id)
}

// signOne takes a small PDF from submission to success, and returns the milliseconds.
func (s *stack) signOne(ctx context.Context) (float64, error) {
	began := time.Now()
	result, err := s.signAndWait(ctx, documents("warm-up.pdf"), documents(fmt.Sprintf("single/%d/", began.UnixNano())))
	if err == nil && !result.OK() {
		err = fmt.Errorf("a single job %s: %w", result.State, result.Error)
	}
	return time.Since(began).Seconds() * 1000, err
}

func (s *stack) stopWorkers() (err error) {
	for _, worker := range s.workers {
		err = errors.Join(err, worker.Stop())
	}
	s.workers = nil
	return err
}

// finished is a run of one of the programs.
type finished struct {
	stdout                []byte
	seconds, cpu, peakMiB float64
}

// program runs one of the programs, which must succeed.
func (s *stack) program(ctx context.Context, name string, args ...string) (f finished, err error) {
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, filepath.Join(s.bin, name), args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	began := time.Now()
	if err := cmd.Start(); err != nil {
		return f, err
	}
	done := make(chan error)
	go func() { done <- cmd.Wait() }()
	for {
		select {
		case <-time.After(min(100*time.Millisecond, time.Millisecond+time.Since(began)/50)): // often enough for a short run
			f.peakMiB = max(f.peakMiB, pid(cmd.Process.Pid).peakMiB())
		case err := <-done:
			if err != nil {
				return f, fmt.Errorf("%s %v: %w\n%.1000s\n%.1000s", name, args, err, &stdout, &stderr)
			}
			f.stdout, f.seconds = stdout.Bytes(), time.Since(began).Seconds()
			f.cpu = (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()
			return f, nil
		}
	}
}
