package standalone

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"gopkg.in/natefinch/lumberjack.v2"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/internal/p11/provision"
)

const (
	logFileMiB  = 10
	oldLogFiles = 3

	// stopMargin is added to worker.drain, to give the time that a child has for stopping.
	stopMargin = 10 * time.Second
)

// Server is the running services of a directory.
type Server struct {
	API string // the URL of the API and the console

	dir      *Dir
	config   *config.Config
	notices  io.Writer
	quiet    bool
	children []child // in the order of starting
}

type child struct {
	*servers.Supervised
	name    string
	log     io.Closer
	reloads bool
}

// Start returns once Redis, the worker and the API serve, and restarts any that dies. Each has a
// log file. Their logs also go to notices, unless they serve one command, whose output they would bury.
func Start(ctx context.Context, d *Dir, forCommand bool, notices io.Writer) (*Server, error) {
	cfg, err := config.Load(d.ConfigPath())
	if err != nil {
		return nil, err
	}
	s := &Server{dir: d, config: cfg, notices: notices, quiet: forCommand}
	if err := s.start(ctx); err != nil {
		return nil, errors.Join(err, s.Stop())
	}
	return s, nil
}

func (s *Server) start(ctx context.Context) error {
	if err := s.refuseFoldersWithKeys(s.config); err != nil {
		return err
	}
	ownRedis, err := s.dir.RunsRedis(s.config)
	if err != nil {
		return err
	}
	worker, err := os.Executable()
	if err != nil {
		return err
	}
	api, err := cli.Sibling("api")
	if err != nil {
		return err
	}
	address, err := s.apiAddress()
	if err != nil {
		return err
	}
	s.API = s.apiURL(address)
	if s.dir.has(softHSMDir) { // its config names its own path, which a restore may have changed
		if _, err := provision.ConfigureSoftHSM(s.dir.path(softHSMDir)); err != nil {
			return err
		}
	}
	s.warnOfMissingFolders()
	if ownRedis {
		if err := s.supervise(ctx, child{name: "redis"}, s.dir.StartRedis); err != nil {
			return err
		}
	}
	if err := s.superviseProgram(ctx, "worker", worker, "run"); err != nil {
		return err
	}
	return s.superviseProgram(ctx, "api", api, "serve", "--listen", address)
}

// apiAddress returns api.listen. If that is taken, one command can as well have another address,
// which it learns from its environment. A service's clients could not.
func (s *Server) apiAddress() (string, error) {
	listen := s.config.API.Listen
	vacant, err := servers.Vacant(listen)
	switch {
	case err == nil:
		return vacant, nil
	case s.quiet && errors.Is(err, syscall.EADDRINUSE):
		vacant, err = servers.FreeAddr()
		fmt.Fprintf(s.notices, "worker serve: %s is taken, so for this command the API is at %s\n", listen, vacant)
		return vacant, err
	}
	return "", fault.New(fault.InvalidConfig, "the API cannot listen: %w", err).WithHint("set api.listen in %s to a free address", s.config.Path)
}

func (s *Server) apiURL(address string) string {
	if host, port, _ := net.SplitHostPort(address); net.ParseIP(host).IsUnspecified() {
		address = net.JoinHostPort("localhost", port)
	}
	if s.config.API.CertFile != "" {
		return "https://" + address
	}
	return "http://" + address
}

// refuseFoldersWithKeys repeats setup's check for folders that were added to the config later.
func (s *Server) refuseFoldersWithKeys(cfg *config.Config) error {
	named := cfg.NamedFolders()
	private := resolve(s.dir.path(softHSMDir))
	for _, ref := range slices.Concat(named.Shared, named.Inner) {
		folder := resolve(ref.Path())
		if contains(folder, private) || contains(private, folder) {
			return fault.New(fault.InvalidConfig, "the folder %s overlaps %s, so a job could read the keys and the PIN", folder, filepath.Dir(private)).
				WithHint("name a narrower folder in %s", s.config.Path)
		}
	}
	return nil
}

// checkConfigFile applies the check of folders to the file as it is now, which is what a child is
// about to read. The children cannot do so themselves, since they do not know of the directory.
func (s *Server) checkConfigFile() error {
	cfg, err := config.Load(s.config.Path)
	if err != nil {
		return err
	}
	return s.refuseFoldersWithKeys(cfg)
}

// warnOfMissingFolders does not fail, since a share may be mounted later and the others can work.
func (s *Server) warnOfMissingFolders() {
	for _, folder := range s.config.Folders {
		if _, err := os.Stat(folder); err != nil {
			fmt.Fprintf(s.notices, "worker serve: warning: %v\nhint: mount or make that folder, or take it out of folders in %s\n", err, s.config.Path)
		}
	}
}

func (s *Server) superviseProgram(ctx context.Context, name, path string, args ...string) error {
	args = append(args, "--config", s.config.Path)
	return s.supervise(ctx, child{name: name, reloads: true}, func(ctx context.Context, output io.Writer) (*servers.Process, error) {
		if err := s.checkConfigFile(); err != nil {
			return nil, err
		}
		return servers.StartProgramTo(ctx, output, path, args...)
	})
}

func (s *Server) supervise(ctx context.Context, c child, start func(context.Context, io.Writer) (*servers.Process, error)) error {
	if err := os.MkdirAll(s.dir.path(logsDir), 0o700); err != nil {
		return err
	}
	log := &lumberjack.Logger{Filename: s.dir.path(logsDir, c.name+".log"), MaxSize: logFileMiB, MaxBackups: oldLogFiles}
	var output io.Writer = log
	if !s.quiet {
		output = io.MultiWriter(s.notices, log)
	}
	report := func(err error) {
		cli.Print(s.notices, fmt.Errorf("worker serve: restarting %s (see %s): %w", c.name, log.Filename, err))
	}
	supervised, err := servers.Supervise(ctx, func(ctx context.Context) (*servers.Process, error) { return start(ctx, output) }, report)
	if err != nil {
		return errors.Join(fmt.Errorf("%s did not start: %w", c.name, err), log.Close())
	}
	c.Supervised, c.log = supervised, log
	s.children = append(s.children, c)
	return nil
}

// Export sets this process's environment to what a command needs to use the services.
func (s *Server) Export() error {
	programs, err := cli.ProgramDir()
	if err != nil {
		return err
	}
	variables := map[string]string{
		"SIGNMILL_CONFIG": s.config.Path,
		"SIGNMILL_API":    s.API,
		"PATH":            programs + string(os.PathListSeparator) + os.Getenv("PATH"),
	}
	// The file may have been moved to a password manager.
	if token, err := s.dir.readSecret(apiTokenFile); err == nil {
		variables["SIGNMILL_TOKEN"] = token
	}
	for _, token := range s.config.Tokens {
		maps.Copy(variables, token.Env)
	}
	for name, value := range variables {
		if err := os.Setenv(name, value); err != nil {
			return err
		}
	}
	return nil
}

// Describe tells a person how to use the running services.
func (s *Server) Describe() string {
	return fmt.Sprintf(`Signmill is serving %s. The console is at %s; sign in with the token in %s.
In another terminal:

  export SIGNMILL_CONFIG=%s
  %s sign FILE-OR-FOLDER --to FOLDER

Ctrl-C stops it once the running jobs have ended.
`, s.dir.Path, s.API, s.dir.path(apiTokenFile), cli.Quote(s.config.Path), cli.Program("enqueue"))
}

// Reload has the worker and the API read the config again, unless a start would refuse it.
func (s *Server) Reload() {
	if err := s.checkConfigFile(); err != nil {
		cli.Print(s.notices, fmt.Errorf("worker serve: the old config stays in force: %w", err))
		return
	}
	for _, c := range s.children {
		if c.reloads {
			c.Signal(syscall.SIGHUP)
		}
	}
}

// Stop ends the API, then the worker once its running jobs have ended, then Redis.
func (s *Server) Stop() error {
	var failures []error
	for _, c := range slices.Backward(s.children) {
		if err := c.Stop(s.config.Worker.Drain + stopMargin); err != nil {
			failures = append(failures, fmt.Errorf("%s did not stop cleanly (see %s): %w", c.name, s.dir.path(logsDir, c.name+".log"), err))
		}
		failures = append(failures, c.log.Close())
	}
	return errors.Join(failures...)
}
