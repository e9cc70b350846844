package remote

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"sync"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/queue"
)

// Secret is a PIN or password that a service locks after a few failures. A value that was refused
// is never sent again, by this process or, through a mark in Redis, by any other.
type Secret struct {
	source secret.Source
	name   string // the same in every worker
	guard  func(ctx context.Context, name string, attempt func(mark string) string) error
	salt   string

	mu      sync.Mutex
	typed   string                // the value of a prompt, which is asked for once
	refused map[fingerprint]error // by the service, in this process
	mark    string                // the last refusal that the guard told of
	suspect fingerprint           // what the source gave at that time
}

// fingerprint recognizes a value. It never leaves the process, nor does its salt.
type fingerprint [sha256.Size]byte

// NewSecret guards a source. The label says what the secret is, and the account whose it is. If
// the source is empty, so is the value, and a refusal still stops further attempts.
func NewSecret(label, account string, source secret.Source, q *queue.Queue) *Secret {
	source.Label = label
	s := &Secret{source: source, name: label + " " + account, guard: keys.LoginGuard(q, source), salt: rand.Text(), refused: map[fingerprint]error{}}
	if s.guard == nil {
		s.guard = func(_ context.Context, _ string, attempt func(string) string) error {
			attempt("")
			return nil
		}
	}
	return s
}

// Refused is the error by which an attempt reports that the service refused the secret.
func (s *Secret) Refused(service string, r *Refusal) error {
	// The refusal stays out of the chain, so that nobody above takes it for a reason to try again.
	return fault.New(fault.WrongPIN, "%s refused the %s: %s", service, s.source.Label, r.Error()).WithHint("%s", s.hint())
}

func (s *Secret) hint() string {
	hint := "it is not tried again, since a few failures lock it; to allow a new attempt, run: worker check --retry-pin, and then send the workers SIGHUP"
	if s.source.IsZero() {
		return hint
	}
	return "it comes from " + s.source.String() + ", and " + hint
}

// Use gives the value to attempt, unless it is known or suspected to be wrong. Only one attempt
// runs at a time in all workers, so that a wrong value costs one failure between them.
func (s *Secret) Use(ctx context.Context, attempt func(value string) error) error {
	return s.withValue(ctx, func(value string, tried fingerprint) (mark string, err error) {
		err = attempt(value)
		switch {
		case err == nil:
			return "", nil
		case fault.CodeOf(err) != fault.WrongPIN:
			return s.mark, err
		}
		s.refused[tried] = err
		s.mark, s.suspect = rand.Text(), tried
		return s.mark, err
	})
}

// Check returns the error with which Use would hold back, without an attempt.
func (s *Secret) Check(ctx context.Context) error {
	return s.withValue(ctx, func(string, fingerprint) (string, error) { return s.mark, nil })
}

// withValue runs use under the guard, and stores the mark that it returns.
func (s *Secret) withValue(ctx context.Context, use func(value string, tried fingerprint) (mark string, err error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	value, err := s.read(ctx)
	if err != nil {
		return err
	}
	tried := fingerprint(sha256.Sum256([]byte(s.salt + value)))
	if err := s.refused[tried]; err != nil {
		return err
	}
	var outcome error
	ran := false
	err = s.guard(ctx, s.name, func(mark string) string {
		ran = true
		// Another process was refused. It shares our source, so what that gives now is taken for
		// the wrong value, and only a later one is worth an attempt.
		if mark != "" && (mark != s.mark || tried == s.suspect) {
			s.mark, s.suspect = mark, tried
			outcome = fault.New(fault.WrongPIN, "the %s was refused in another process", s.source.Label).WithHint("%s", s.hint())
			return mark
		}
		s.mark = mark
		mark, outcome = use(value, tried)
		return mark
	})
	if !ran {
		return fault.Or(fault.PINUnavailable, err)
	}
	return outcome
}

func (s *Secret) read(ctx context.Context) (string, error) {
	if s.source.IsZero() || s.typed != "" {
		return s.typed, nil
	}
	value, err := s.source.Read(ctx)
	if s.source.Prompt {
		s.typed = value
	}
	return value, err
}
