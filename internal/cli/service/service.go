// Package service is the start-up that the worker and the API share: config, log, telemetry,
// reloading, and telling a supervisor that it is ready.
//
// Start with [Start], and call [Service.Ready] once the program serves.
package service

import (
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/cli"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/telemetry"
)

// Service is a program that runs until it is stopped.
type Service struct {
	Config    *config.Config // as it was at the start
	Log       *slog.Logger   // writes JSON to stderr
	Telemetry *telemetry.Telemetry

	name    string
	hangups chan os.Signal
}

// Start reads the config, and serves metrics at the address that metrics picks from it, if any.
// It catches SIGHUP from now on, so that one which comes during start-up does not end the process.
func Start(name, configPath string, metrics func(*config.Config) string) (s *Service, err error) {
	s = &Service{name: name, hangups: make(chan os.Signal, 1)}
	signal.Notify(s.hangups, syscall.SIGHUP)
	s.Config, err = config.Load(configPath)
	if err != nil {
		return nil, err
	}
	var least slog.Level
	_ = least.UnmarshalText([]byte(s.Config.Worker.LogLevel)) // the config has been checked
	s.Log = slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: least}))
	if err := s.Config.Mistakes(); err != nil {
		s.Log.Warn("the config has mistakes, and a reload will be refused until they are fixed", "error", err)
	}
	s.Telemetry, err = telemetry.New("signmill-"+name, cli.Version(), metrics(s.Config), s.Log)
	return s, err
}

// Ready says that the service has started, in its log and to a supervisor such as systemd. From
// then on, each SIGHUP gives reload the config as read afresh.
func (s *Service) Ready(reload func(*config.Config) error, details ...any) {
	go s.reloadOnHangup(reload)
	s.Log.Info(s.name+" is ready", append([]any{"version", cli.Version(), "pid", os.Getpid()}, details...)...)
	NotifyReady()
}

// NotifyReady tells systemd, or another parent that has set NOTIFY_SOCKET, that start-up is over.
func NotifyReady() {
	socket, err := net.Dial("unixgram", os.Getenv("NOTIFY_SOCKET"))
	if err != nil {
		return // nobody is waiting
	}
	defer socket.Close()
	_, _ = socket.Write([]byte("READY=1"))
}

func (s *Service) reloadOnHangup(reload func(*config.Config) error) {
	for range s.hangups {
		cfg, err := config.Load(s.Config.Path)
		if err == nil {
			err = cfg.Mistakes()
		}
		if err == nil {
			err = reload(cfg)
		}
		if f := fault.From(err); f != nil {
			s.Log.Error("the old config stays in force", "code", f.Code, "error", f.Message, "hint", f.Hint)
		} else {
			s.Log.Info("config reloaded")
		}
	}
}

// Close stops serving metrics, and sends the last spans.
func (s *Service) Close() { s.Telemetry.Close() }
