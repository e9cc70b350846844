package worker

import (
	"cmp"
	"context"
	"crypto"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/pki/tsp"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/internal/store/stores"
)

const expiryWarning = 30 * 24 * time.Hour

// Finding is the outcome of one of Check's trials. With neither Err nor Warning, all is well.
type Finding struct {
	Subject string
	Detail  string
	Warning string
	Err     error
}

// Check tries everything that a worker would use, and goes on past failures to report them all.
// With retryPIN, a PIN that a token has refused is given one more try.
func Check(ctx context.Context, cfg *config.Config, retryPIN bool, report func(Finding)) {
	q := checkRedis(ctx, cfg, report)
	if q != nil {
		defer q.Close()
		if retryPIN {
			report(Finding{Subject: "PINs", Detail: "earlier refusals are forgotten", Err: q.ForgetRefusals(ctx)})
		}
	}
	revoked := checkStore(ctx, cfg, report)
	for i, authority := range cfg.Timestamps {
		client, err := tsp.NewClient(authority)
		if err == nil {
			_, err = client.Timestamp(ctx, crypto.SHA256, make([]byte, crypto.SHA256.Size()))
		}
		report(Finding{Subject: fmt.Sprintf("timestamps[%d]", i), Detail: "gave a valid timestamp", Err: err})
	}
	s, err := newSetup(ctx, cfg, q)
	if err != nil {
		report(Finding{Subject: "tokens and trust", Err: err})
		return
	}
	defer s.close()
	for _, name := range slices.Sorted(maps.Keys(s.trust)) {
		report(Finding{Subject: "trust." + name, Detail: cfg.Trust[name]})
	}
	for _, key := range s.keys.Keys() {
		for _, problem := range key.Problems() {
			report(Finding{Subject: key.Owner, Err: problem})
		}
		for _, warning := range key.Warnings() {
			report(Finding{Subject: key.Owner, Warning: warning})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.Profiles)) {
		// A key that was never found has just been reported.
		if slices.ContainsFunc(s.keys.Profiles[name], func(k *keys.Key) bool { return k.Certified() != nil }) {
			report(s.checkProfile(ctx, name, revoked))
		}
	}
	if key := s.keys.Log; key == nil {
		report(Finding{Subject: "audit.key", Warning: "is not set, so the log has no signed checkpoints and no proofs"})
	} else if key.Certified() != nil {
		report(Finding{Subject: key.Owner, Detail: "signs with key " + key.Certified().ID, Err: trySigning(ctx, key)})
	}
}

func checkRedis(ctx context.Context, cfg *config.Config, report func(Finding)) *queue.Queue {
	q, err := queue.Open(ctx, cfg.Redis)
	if err == nil {
		err = q.Ping(ctx)
	}
	report(Finding{Subject: "redis", Detail: "answers", Err: err})
	if err != nil {
		return nil
	}
	for _, warning := range q.Warnings(ctx) {
		report(Finding{Subject: "redis", Warning: warning})
	}
	return q
}

func checkStore(ctx context.Context, cfg *config.Config, report func(Finding)) (revoked map[string]bool) {
	s, err := stores.Open(cfg)
	folder, unset := cfg.LogFolder()
	err = cmp.Or(err, unset)
	if err == nil {
		err = s.Probe(ctx, folder)
	}
	if fault.CodeOf(err) == fault.BucketNotFound {
		err = fault.New(fault.BucketNotFound, "audit.location: bucket %q does not exist", folder.Bucket).WithHint("%s", fault.From(err).Hint)
	}
	report(Finding{Subject: "s3", Detail: folder.String() + " honours create-only writes", Err: err})
	if err != nil {
		return nil
	}
	if staging, err := cfg.StagingFolder(""); err == nil {
		report(Finding{Subject: "staging", Detail: staging.String(), Err: s.Check(ctx, staging)})
	}
	head, err := audit.Open(auditlog.New(s, folder, 0)).Head(ctx)
	if err == nil {
		revoked, err = NewRevocations(s, folder).List(ctx)
	}
	report(Finding{Subject: "audit log", Detail: fmt.Sprintf("%d entries", head.Entries), Err: err})
	return revoked
}

func (s *setup) checkProfile(ctx context.Context, name string, revoked map[string]bool) Finding {
	f, profile := Finding{Subject: "profile " + name}, s.config.Profiles[name]
	key, err := s.keys.Choose(name, time.Now(), revoked)
	f.Err = err
	if err != nil {
		return f
	}
	c := key.Certified()
	f.Detail = fmt.Sprintf("%s as %q until %s", profile.Algorithm, c.Chain[0].Subject, c.NotAfter.Format(time.DateOnly))
	f.Err = trySigning(ctx, key)
	if f.Err == nil && profile.Level.Includes(formats.BLT) {
		_, f.Err = s.collector.Collect(ctx, c.Chain[0], c.Chain)
	}
	if c.Scope.Environment != "" && c.Scope.Environment != s.config.Environment {
		f.Err = fault.New(fault.Forbidden, "its key is for environment %q, and this is %q", c.Scope.Environment, s.config.Environment)
	}
	if _, err := s.keys.Choose(name, time.Now().Add(expiryWarning), revoked); err != nil {
		f.Warning = fmt.Sprintf("its key expires on %s, and no other is ready to take over; docs/guides/keys.md shows how to add one", c.NotAfter.Format(time.DateOnly))
	}
	return f
}

func trySigning(ctx context.Context, key *keys.Key) error {
	signer, err := key.Signer()
	if err == nil {
		_, err = signer.Sign(ctx, strings.NewReader("Signmill tests this key. This text means nothing."))
	}
	return err
}
