package worker

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/providers"
	"github.com/signmill/signmill/internal/netguard"
	"github.com/signmill/signmill/internal/pki/revocation"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/trust"
	"github.com/signmill/signmill/trust/assertions"
	"github.com/signmill/signmill/trust/peac"
)

// setup is what one reading of the config gives. A job sees one setup from start to end.
type setup struct {
	config      *config.Config
	keys        *keys.Ring
	trust       map[string]*livePolicy
	authorities *tsp.Client         // nil if none is configured
	timestamper formats.Timestamper // the same, with its time measured
	collector   *revocation.Collector
	webhooks    *http.Client
	emptiness   emptiness

	modules assertions.Modules
	users   sync.WaitGroup
	stops   []context.CancelFunc // of its background work
}

func newSetup(ctx context.Context, cfg *config.Config, q *queue.Queue) (s *setup, err error) {
	s = &setup{config: cfg, trust: map[string]*livePolicy{}}
	defer func(s *setup) {
		if err != nil {
			_ = s.modules.Close()
		}
	}(s)
	for name := range cfg.Trust {
		policy, err := s.loadTrust(ctx, name)
		if err != nil {
			return nil, err
		}
		s.trust[name] = &livePolicy{}
		s.trust[name].Store(policy)
	}
	s.collector, err = newCollector(cfg)
	if err != nil {
		return nil, err
	}
	if len(cfg.Timestamps) > 0 {
		s.authorities, err = timestampOptions(cfg, q, s.collector).NewClient(cfg.Timestamps...)
		if err != nil {
			return nil, err
		}
		s.timestamper = timedTimestamper{s.authorities}
	}
	s.webhooks = netguard.Guard{AllowHosts: cfg.AllowHosts}.Client()
	s.keys, err = keys.Open(ctx, cfg, q, providers.Open)
	if err != nil {
		return nil, err
	}
	s.background(ctx, s.keys.Tend)
	return s, nil
}

// background starts work whose context ends when the setup is closed, and not before.
func (s *setup) background(ctx context.Context, work func(context.Context)) {
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	s.stops = append(s.stops, stop)
	s.users.Go(func() { work(ctx) })
}

func (s *setup) loadTrust(ctx context.Context, name string) (policy *trust.Policy, err error) {
	cfg := s.config
	if peac.IsPolicy(cfg.Trust[name]) {
		policy, err = peac.Load(cfg.Trust[name])
	} else {
		policy, err = trust.Loader{OpenModule: s.modules.Open, AllowHosts: cfg.AllowHosts}.Load(ctx, cfg.Trust[name])
	}
	if err != nil {
		return nil, fmt.Errorf("trust.%s: %w", name, err)
	}
	if policy.AllowsAny() && cfg.Environment == config.Production {
		return nil, fault.New(fault.InvalidConfig, "trust.%s: %s allows any signer, which a production worker refuses", name, cfg.Trust[name]).
			WithHint("list the signers, or set environment to something else")
	}
	return policy, nil
}

// trustWarning says that a trust file allows any signer in an environment that only looks like
// production, or returns "". It is no refusal, since earlier releases ran with such a config.
func (s *setup) trustWarning(name string) string {
	environment := strings.ToLower(strings.TrimSpace(s.config.Environment))
	if !strings.HasPrefix(environment, "prod") || !s.trust[name].Load().AllowsAny() {
		return ""
	}
	return fmt.Sprintf("%s allows any signer, which only environment %q refuses, and this is %q; list the signers",
		s.config.Trust[name], config.Production, s.config.Environment)
}

func (s *setup) release() { s.users.Done() }

func (s *setup) close() {
	for _, stop := range s.stops {
		stop()
	}
	s.users.Wait()
	s.keys.Close()
	_ = s.modules.Close()
}
