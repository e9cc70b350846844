// Package devstack runs all that Signmill needs out of one directory, for trying and testing it.
//
// Start with [Start]. The parts are the real ones: a SoftHSM2 token, package ca, Redis, an S3
// server, a timestamp authority and a worker. Each start repairs or makes whatever is missing, so
// a first start, a restart and a start after a crash are the same steps.
package devstack

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/s3"
)

// Options are the flags of worker dev.
type Options struct {
	Dir      string `default:".signmill" type:"path" help:"The folder that holds the stack's state."`
	Module   string `type:"existingfile" placeholder:"SO" help:"A PKCS#11 library to load in SoftHSM2's place."`
	NoWorker bool   `help:"Leave the worker out, to start worker run beside the stack."`
	NoAPI    bool   `name:"no-api" help:"Leave the API and its console out."`

	Redis string `group:"Across containers" placeholder:"URL" help:"Use this Redis, and start none."`
	S3    string `group:"Across containers" name:"s3" placeholder:"URL" help:"Use this S3 server with the AWS variables' keys, and start none."`
	PKI   string `group:"Across containers" name:"pki" placeholder:"HOST:PORT" help:"Serve timestamps, CRLs and OCSP at this address."`

	S3Public string `group:"Across containers" name:"s3-public" placeholder:"URL" help:"The S3 server's address for the API's clients, which presigned addresses name."`
	API      string `group:"Across containers" name:"api" placeholder:"URL" help:"Name the API at this address, and start none."`
}

// Stack is a running development stack.
type Stack struct {
	Options
	notices  io.Writer
	programs string // the folder of the running program
	state    state
	s3       store.S3Config
	stops    []func() error // in the order of starting
}

// Start returns once every part serves. It sets the process's environment to the stack's, as
// SoftHSM2 and the children need. What a person should know meanwhile goes to notices.
func Start(ctx context.Context, options Options, notices io.Writer) (*Stack, error) {
	s := &Stack{Options: options, notices: notices}
	if err := s.start(ctx); err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	return s, nil
}

// Stop ends the parts, the worker first, and keeps their state.
func (s *Stack) Stop() (err error) {
	for _, stop := range slices.Backward(s.stops) {
		err = errors.Join(err, stop())
	}
	return err
}

func (s *Stack) start(ctx context.Context) error {
	if err := s.findTools(); err != nil {
		return err
	}
	if err := s.claim(); err != nil {
		return err
	}
	listener, err := s.listen()
	if err != nil {
		return err
	}
	s.stops = append(s.stops, func() error {
		_ = listener.Close() // fails if the HTTP server has closed it already
		return nil
	})
	conf, err := provision.ConfigureSoftHSM(s.path(tokenDir))
	if err != nil {
		return err
	}
	os.Setenv("SOFTHSM2_CONF", conf)

	var redis, s3 *servers.Process
	var authorities *pki
	var group errgroup.Group
	group.Go(func() (err error) {
		redis, err = s.startRedis(ctx)
		return err
	})
	group.Go(func() (err error) {
		s3, err = s.startS3(ctx)
		return err
	})
	group.Go(func() (err error) {
		authorities, err = s.provision(ctx)
		return err
	})
	err = group.Wait()
	s.watch("Redis", "redis/redis.log", redis)
	s.watch("the S3 server", "s3/s3.log", s3)
	if err != nil {
		return err
	}
	if err := s.serve(ctx, listener, authorities); err != nil {
		return err
	}
	s.state.API, err = onLastOrFree(s.state.API, servers.Vacant)
	if err != nil {
		return err
	}
	if err := errors.Join(s.saveState(), s.writeTrust(), s.writeConfig(), s.setEnvironment()); err != nil {
		return err
	}
	if !s.NoAPI && s.API == "" {
		if err := s.startProgram(ctx, "api"); err != nil {
			return err
		}
	}
	// Processes that open one SoftHSM token at the same moment can fail, so the worker comes last.
	if !s.NoWorker {
		if err := s.startProgram(ctx, "worker", "run"); err != nil {
			return err
		}
	}
	return s.writeEnv()
}

// findTools names all that is missing at once, before anything is made.
func (s *Stack) findTools() (err error) {
	var missing []string
	if _, err := exec.LookPath("redis-server"); err != nil && s.Redis == "" {
		missing = append(missing, "redis-server")
	}
	if s.Module == "" {
		s.Module, err = provision.FindSoftHSM()
		if err != nil {
			missing = append(missing, "softhsm2")
		}
	}
	if missing != nil {
		return fault.New(fault.NotFound, "%s must be installed", strings.Join(missing, " and ")).
			WithHint("on Debian or Ubuntu: sudo apt-get install -y %s", strings.Join(missing, " "))
	}
	return nil
}

// listen opens the address that certificates name: the last one, if it is still free.
func (s *Stack) listen() (net.Listener, error) {
	if s.PKI != "" {
		if host, port, _ := net.SplitHostPort(s.PKI); host == "" || port == "0" || net.ParseIP(host).IsUnspecified() {
			return nil, fault.New(fault.InvalidRequest, "--pki %s is not an address that a certificate can name", s.PKI).
				WithHint("give the host and port by which workers reach this process")
		}
		return net.Listen("tcp", s.PKI)
	}
	listener, err := onLastOrFree(s.state.PKI, func(addr string) (net.Listener, error) { return net.Listen("tcp", cmp.Or(addr, "127.0.0.1:0")) })
	if err == nil {
		s.PKI, s.state.PKI = listener.Addr().String(), listener.Addr().String()
	}
	return listener, err
}

func onLastOrFree[T any](last string, start func(addr string) (T, error)) (T, error) {
	started, err := start(last)
	if err != nil && last != "" {
		return start("")
	}
	return started, err
}

func (s *Stack) startRedis(ctx context.Context) (*servers.Process, error) {
	if s.Redis != "" {
		return nil, nil
	}
	p, err := onLastOrFree(s.state.Redis, func(addr string) (*servers.Process, error) {
		return servers.StartRedis(ctx, servers.Redis{Dir: s.path("redis"), Addr: addr})
	})
	if err == nil {
		s.Redis, s.state.Redis = "redis://"+p.Addr, p.Addr
	}
	return p, err
}

func (s *Stack) startS3(ctx context.Context) (p *servers.Process, err error) {
	s.s3 = store.S3Config{
		Endpoint: s.S3, Region: cmp.Or(os.Getenv("AWS_REGION"), servers.S3Region),
		AccessKey: os.Getenv("AWS_ACCESS_KEY_ID"), SecretKey: os.Getenv("AWS_SECRET_ACCESS_KEY"),
	}
	if s.S3 == "" {
		p, err = onLastOrFree(s.state.S3, func(addr string) (*servers.Process, error) {
			return servers.StartS3(ctx, servers.S3{Dir: s.path("s3"), Addr: addr, AccessKey: accessKey, SecretKey: s.state.S3Secret})
		})
		if err != nil {
			return nil, err
		}
		s.S3, s.state.S3 = "http://"+p.Addr, p.Addr
		s.s3 = store.S3Config{Endpoint: s.S3, Region: servers.S3Region, AccessKey: accessKey, SecretKey: s.state.S3Secret}
	} else if s.s3.AccessKey == "" || s.s3.SecretKey == "" {
		return nil, fault.New(fault.InvalidRequest, "--s3 needs that server's keys").WithHint("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	s.s3.PublicEndpoint = s.S3Public
	objects, err := s3.New(s.s3)
	for _, bucket := range []string{documentsBucket, auditBucket} {
		if err == nil {
			err = objects.MakeBucket(ctx, bucket)
		}
	}
	return p, err
}

// startProgram runs the running program, or one beside it, with its output in name.log.
func (s *Stack) startProgram(ctx context.Context, name string, args ...string) error {
	path, err := os.Executable()
	if err != nil {
		return err
	}
	if name != "worker" {
		path = filepath.Join(s.programs, name)
		if _, err := os.Stat(path); err != nil {
			fmt.Fprintf(s.notices, "worker dev: going on without the %s, since there is no %s\n", name, path)
			return nil
		}
	}
	p, err := servers.StartProgram(ctx, s.path(name+".log"), path, args...)
	if err != nil {
		return fmt.Errorf("starting the %s: %w", name, err)
	}
	s.watch("the "+name, name+".log", p)
	return nil
}

// watch stops a child with the stack, and says so if it ends sooner. It is not started again,
// since a person who kills one wants to see the outage.
func (s *Stack) watch(name, log string, p *servers.Process) {
	if p == nil {
		return
	}
	stopping := make(chan struct{})
	stopped := make(chan error)
	go func() {
		var err error
		select {
		case <-p.Done():
			fmt.Fprintf(s.notices, "worker dev: %s has exited; see %s\n", name, s.path(log))
		case <-stopping:
			err = p.Stop()
			if err != nil {
				err = fmt.Errorf("%s did not stop cleanly (see %s): %w", name, s.path(log), err)
			}
		}
		stopped <- err
	}()
	s.stops = append(s.stops, func() error {
		close(stopping)
		return <-stopped
	})
}
