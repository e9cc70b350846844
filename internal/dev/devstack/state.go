package devstack

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/durable"
)

// What the directory holds, besides each server's own folder.
const (
	stateFile       = "stack.json"
	envFile         = "env"
	configFile      = "config.yaml"
	localFile       = "local.yaml" // the operator's, and never written
	trustFile       = "trust.yaml"
	rootFile        = "root.pem"
	pinFile         = "pin"
	certsDir        = "certs"
	tokenDir        = "softhsm"
	rootDir         = "ca/root"
	intermediateDir = "ca/intermediate"
)

const stateVersion = 1

// state is what a restart should find the same.
type state struct {
	Version  int    `json:"version"`
	PIN      string `json:"pin"`
	S3Secret string `json:"s3_secret"`
	APIToken string `json:"api_token,omitempty"`

	// The loopback addresses that were last used.
	Redis string `json:"redis,omitempty"`
	S3    string `json:"s3,omitempty"`
	PKI   string `json:"pki,omitempty"`
	API   string `json:"api,omitempty"`
}

func (s *Stack) path(name string) string { return filepath.Join(s.Dir, name) }

// claim locks the directory until the stack stops or dies, and loads or begins its state.
func (s *Stack) claim() error {
	if strings.ContainsAny(s.Dir, "#=\n") {
		return fault.New(fault.InvalidRequest, "SoftHSM2's config cannot name %q, for the '#', '=' or line break in it", s.Dir).WithHint("choose another --dir")
	}
	if err := os.MkdirAll(s.Dir, 0o700); err != nil {
		return err
	}
	lock, err := os.Open(s.Dir)
	if err != nil {
		return err
	}
	s.stops = append(s.stops, lock.Close)
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		return fault.New(fault.DestinationExists, "a stack is already running in %s", s.Dir).
			WithHint("use it after: . %s, or stop it, or choose another --dir", cli.Quote(s.path(envFile)))
	} else if err != nil {
		return fault.New(fault.Internal, "cannot lock %s: %w", s.Dir, err).WithHint("choose a --dir on a local disk")
	}
	if err := s.loadState(); err != nil {
		return err
	}
	s.state.APIToken = cmp.Or(s.state.APIToken, config.NewToken())
	// Scripts take this file for the sign that the stack is up.
	if err := os.Remove(s.path(envFile)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return s.write(pinFile, []byte(s.state.PIN+"\n"))
}

func (s *Stack) loadState() error {
	data, err := os.ReadFile(s.path(stateFile))
	if errors.Is(err, fs.ErrNotExist) {
		for _, name := range []string{envFile, configFile, trustFile, rootFile, pinFile, certsDir, tokenDir, rootDir} {
			if _, err := os.Lstat(s.path(name)); err == nil {
				return fault.New(fault.DestinationExists, "%s is not a stack's, and would be overwritten", s.path(name)).
					WithHint("choose a new or empty --dir")
			}
		}
		s.state = state{Version: stateVersion, PIN: rand.Text(), S3Secret: rand.Text()}
		return s.saveState()
	}
	if err == nil {
		err = json.Unmarshal(data, &s.state)
	}
	switch {
	case s.state.Version > stateVersion:
		return fault.New(fault.NewerFormat, "%s is of version %d", s.path(stateFile), s.state.Version).WithHint("upgrade Signmill, or choose another --dir")
	case err == nil && (s.state.PIN == "" || s.state.S3Secret == ""):
		err = errors.New("it lacks pin or s3_secret")
	case err == nil:
		return nil
	}
	return fault.New(fault.InvalidConfig, "%s cannot be used: %w", s.path(stateFile), err).WithHint("choose another --dir, or delete this one to start afresh")
}

func (s *Stack) saveState() error {
	data, err := json.MarshalIndent(s.state, "", "  ")
	if err != nil {
		return err
	}
	return s.write(stateFile, append(data, '\n'))
}

// write replaces a file so that no reader sees half of it.
func (s *Stack) write(name string, data []byte) error {
	path := s.path(name)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	mode := fs.FileMode(0o600)
	if filepath.Ext(name) == ".pem" {
		mode = 0o644
	}
	return durable.Replace(path, data, mode)
}
