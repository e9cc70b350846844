package worker

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/servertls"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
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
// With retryPIN, a PIN that a token has refused is given one more attempt.
func Check(ctx context.Context, cfg *config.Config, retryPIN bool, report func(Finding)) {
	q := checkRedis(ctx, cfg, report)
	if q != nil {
		defer q.Close()
		if retryPIN {
			report(Finding{Subject: "PINs", Detail: "earlier refusals are forgotten", Err: q.ForgetRefusals(ctx)})
		}
	}
	if err := cfg.Mistakes(); err != nil {
		report(Finding{Subject: "config", Err: err})
	}
	if cfg.API.CertFile != "" {
		report(checkAPI(cfg.API))
	}
	documents, revoked := checkStore(ctx, cfg, q, report)
	s, err := newSetup(ctx, cfg, q)
	if err != nil {
		report(Finding{Subject: "tokens and trust", Err: err})
		return
	}
	defer s.close()
	t := &trial{setup: s, queue: q, report: report, tried: map[string]bool{}}
	t.tryAuthorities(ctx)
	for _, name := range slices.Sorted(maps.Keys(s.trust)) {
		report(Finding{Subject: "trust." + name, Detail: cfg.Trust[name], Warning: s.trustWarning(name)})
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
			report(t.checkProfile(ctx, name, revoked))
		}
	}
	if documents != nil {
		t.trySchedules(ctx, documents)
	}
	if key := s.keys.Log; key == nil {
		report(Finding{Subject: "audit.key", Warning: "is not set, so the log has no signed checkpoints and no proofs"})
	} else if key.Certified() != nil {
		report(Finding{Subject: key.Owner, Detail: "signs with key " + key.Certified().ID, Err: trySigning(ctx, key)})
	}
}

func checkRedis(ctx context.Context, cfg *config.Config, report func(Finding)) *queue.Queue {
	q, err := queue.Open(ctx, cfg.Redis)
	if err != nil {
		report(Finding{Subject: "redis", Err: err})
		return nil
	}
	err = q.Check(ctx)
	report(Finding{Subject: "redis", Detail: "answers", Err: err})
	if err != nil {
		_ = q.Close()
		return nil
	}
	for _, warning := range q.Warnings(ctx) {
		report(Finding{Subject: "redis", Warning: warning})
	}
	return q
}

func checkAPI(api config.API) Finding {
	_, err := servertls.Load(api)
	return Finding{Subject: "api", Detail: "its certificate and key belong together", Err: err}
}

// checkStore returns the store, or nil if it cannot be used, and the ids of the revoked keys.
func checkStore(ctx context.Context, cfg *config.Config, q *queue.Queue, report func(Finding)) (store.Store, map[string]bool) {
	s, folder, err := probeLogFolder(ctx, cfg)
	subject := "s3"
	if folder.IsFile() {
		subject = "folder"
	}
	report(Finding{Subject: subject, Detail: folder.String() + " honours create-only writes", Err: err})
	if err != nil {
		return nil, nil
	}
	if staging, err := cfg.StagingFolder(""); err == nil {
		f := Finding{Subject: "staging", Detail: staging.String(), Err: s.Probe(ctx, staging)}
		if cfg.StagingExpiry == 0 {
			f.Warning = "uploads and their outputs stay in " + f.Detail + " for ever; set staging_expiry, such as 168h"
		}
		report(f)
	}
	for _, destination := range cfg.Destinations() {
		report(Finding{Subject: "destination", Detail: destination.String(), Err: s.Probe(ctx, destination)})
	}
	if err := auditlog.CheckVersions(ctx, s, folder); fault.CodeOf(err) == fault.AccessDenied {
		report(Finding{Subject: "audit log", Warning: fault.From(err).Message + "; " + fault.From(err).Hint})
	} else if err != nil {
		report(Finding{Subject: "audit log", Err: err})
	}
	// A share may be mounted later, and the other folders can work meanwhile.
	for _, shared := range cfg.NamedFolders().Shared {
		if err := s.Check(ctx, shared); err != nil {
			report(Finding{Subject: "folders", Warning: fmt.Sprintf("%v; jobs that use it will fail", err)})
		}
	}
	f := checkLog(ctx, cfg, s, q)
	var revoked map[string]bool
	if f.Err == nil {
		revoked, f.Err = NewRevocations(s, folder).List(ctx)
	}
	report(f)
	return s, revoked
}

func probeLogFolder(ctx context.Context, cfg *config.Config) (store.Store, store.Ref, error) {
	folder, err := cfg.LogFolder()
	if err != nil {
		return nil, folder, err
	}
	s, err := stores.Open(cfg)
	if err != nil {
		return nil, folder, err
	}
	err = s.Probe(ctx, folder)
	if fault.CodeOf(err) == fault.BucketNotFound {
		err = fault.New(fault.BucketNotFound, "audit.location: bucket %q does not exist", folder.Bucket).WithHint("%s", fault.From(err).Hint)
	}
	return s, folder, err
}

// checkLog reads the log's head. With a queue, it refuses a log that is shorter than Redis
// remembers, which would stop a worker.
func checkLog(ctx context.Context, cfg *config.Config, s store.Store, q *queue.Queue) Finding {
	const subject = "audit log"
	folder, err := cfg.LogFolder()
	if err != nil {
		return Finding{Subject: subject, Err: err}
	}
	// Redis is asked first, because a running worker may add to the log meanwhile.
	var remembered int64
	if q != nil {
		remembered, err = q.Cursor(ctx)
		if err != nil {
			return Finding{Subject: subject, Err: err}
		}
	}
	head, err := audit.Open(auditlog.New(s, folder)).Head(ctx)
	if err == nil && head.Entries < remembered {
		err = fault.New(fault.InvalidConfig, "%s has %d entries, but Redis remembers %d", folder, head.Entries, remembered).
			WithHint("check audit.location; if it is right, restore the log's missing files. A new log needs a Redis database of its own")
	}
	return Finding{Subject: subject, Detail: fmt.Sprintf("%d entries", head.Entries), Err: err}
}

// checkProfile has the profile's key sign a text that is no document, and then tries its settings.
func (t *trial) checkProfile(ctx context.Context, name string, revoked map[string]bool) Finding {
	f := Finding{Subject: "profile " + name}
	profile := t.config.Profiles[name]
	key, err := t.keys.Choose(name, time.Now(), revoked)
	f.Err = err
	if err != nil {
		return f
	}
	c := key.Certified()
	f.Detail = fmt.Sprintf("%s as %q until %s", profile.Algorithm, c.Chain[0].Subject, c.NotAfter.Format(time.DateOnly))
	f.Err = trySigning(ctx, key)
	if f.Err == nil {
		f.Err = t.tryProfile(ctx, name, key)
	}
	if c.Scope.Environment != "" && c.Scope.Environment != t.config.Environment {
		f.Err = fault.New(fault.Forbidden, "its key is for environment %q, and this is %q", c.Scope.Environment, t.config.Environment)
	}
	if _, err := t.keys.Choose(name, time.Now().Add(expiryWarning), revoked); err != nil {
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
