package keys

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

var errDown = fault.New(fault.TokenUnavailable, "unplugged")

// oneKey returns a new key, and a provider that holds it as "seal".
func oneKey() (*testpki.Identity, *memory) {
	id := testpki.Root("Root").Issue("Seal", signing.ES256)
	return id, holding(map[string]*testpki.Identity{"seal": id})
}

func TestTheNewestUsableKeyIsChosen(t *testing.T) {
	root := testpki.Root("Root", valid(-100*day, 100*day))
	ids := map[string]*testpki.Identity{
		"old":  root.Issue("Old", signing.ES256, valid(-50*day, 50*day)),
		"new":  root.Issue("New", signing.ES256, valid(-day, 20*day)),
		"next": root.Issue("Next", signing.ES256, valid(-day, 90*day)),
	}
	now := time.Now()
	ring := openRing(t, []*config.Key{
		{Token: "main", URI: "next", NotBefore: now.Add(10 * day), NotAfter: now.Add(30 * day)},
		{Token: "main", URI: "new"},
		{Token: "main", URI: "old"},
		{Token: "main", URI: "missing"},
	}, holding(ids))
	for _, c := range []struct {
		after         time.Duration
		revoked, want string
	}{
		{0, "", "pending signing standby unavailable"},
		{0, "new", "pending revoked signing unavailable"},
		{15 * day, "", "signing standby standby unavailable"},
		{40 * day, "", "expired expired signing unavailable"},
		{40 * day, "old", "expired expired revoked unavailable"},
	} {
		revoked := map[string]bool{}
		if c.revoked != "" {
			revoked[signing.KeyID(ids[c.revoked].Cert)] = true
		}
		var states []string
		for _, d := range ring.Describe(now.Add(c.after), revoked) {
			states = append(states, d.State)
		}
		if got := strings.Join(states, " "); got != c.want {
			t.Errorf("after %v with %q revoked: got %s, want %s", c.after, c.revoked, got, c.want)
		}
	}
}

func TestJobsWaitForAKeyThatMayComeBack(t *testing.T) {
	expired := testpki.Root("Root").Issue("Seal", signing.ES256, valid(-day, -time.Hour))
	_, spare := oneKey()
	spare.fail(errDown)
	keys := []*config.Key{{Token: "spare", URI: "seal"}, {Token: "main", URI: "seal"}}
	for range 2 { // in both orders
		slices.Reverse(keys)
		wantFailure(t, openRing(t, keys, holding(map[string]*testpki.Identity{"seal": expired}), spare), fault.TokenUnavailable, "unplugged")
	}
}

func TestAKeyIsOutOfServiceUntilItsTokenIsBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		id, token := oneKey()
		token.info.Version = "3"
		ring := openRing(t, seal(), token)
		token.fail(errDown)
		wantFailure(t, ring, fault.TokenUnavailable, "unplugged")
		wantFailure(t, ring, fault.TokenUnavailable, "profile default: key seal in token main: unplugged")
		if token.signed != 1 {
			t.Errorf("the token was asked for %d signatures", token.signed)
		}
		token.fail(nil)
		time.Sleep(1500 * time.Millisecond)
		wantSigner(t, ring, id.Cert)
		if !slices.Equal(token.versions, []string{"", "3"}) {
			t.Errorf("it was asked for the versions %q", token.versions)
		}
	})
}

func TestATokenThatIsDownAtTheStartIsFoundLater(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		id, token := oneKey()
		token.fail(errDown)
		ring := openRing(t, seal(), token)
		wantFailure(t, ring, fault.TokenUnavailable, "unplugged")
		token.fail(nil)
		time.Sleep(1500 * time.Millisecond)
		wantSigner(t, ring, id.Cert)
	})
}

func TestFailuresThatLeaveAKeyInService(t *testing.T) {
	id, token := oneKey()
	ring := openRing(t, seal(), token)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for _, c := range []struct {
		ctx context.Context
		err error
	}{
		{t.Context(), fault.New(fault.TokenUnavailable, "%w", Throttled{})},
		{t.Context(), fault.New(fault.DisallowedAlgorithm, "not with this key")},
		{cancelled, errDown},
	} {
		token.fail(c.err)
		if _, err := sign(c.ctx, ring); err == nil {
			t.Errorf("it signs despite %v", c.err)
		}
		token.fail(nil)
		wantSigner(t, ring, id.Cert)
	}
}

func TestFailover(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		id, main := oneKey()
		spare := holding(map[string]*testpki.Identity{"copy": id})
		ring := openRing(t, []*config.Key{{Token: "main", URI: "seal", Failover: "spare", FailoverURI: "copy"}}, main, spare)
		main.fail(errDown)
		wantFailure(t, ring, fault.TokenUnavailable, "unplugged")
		wantSigner(t, ring, id.Cert)
		main.fail(nil)
		time.Sleep(1500 * time.Millisecond)
		wantSigner(t, ring, id.Cert)
		if main.signed != 2 || spare.signed != 1 {
			t.Errorf("main was asked %d times, and spare %d", main.signed, spare.signed)
		}
	})
}

func TestAFailoverTokenWithAnotherKeyIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		id, main := oneKey()
		_, spare := oneKey()
		// The spare answers first, and has a certificate for its own key.
		main.slow = time.Second
		ring := openRing(t, []*config.Key{{Token: "main", URI: "seal", Failover: "spare"}}, main, spare)
		must.Code(t, errors.Join(ring.Keys()[0].Problems()...), fault.CertificateMismatch)
		wantSigner(t, ring, id.Cert)
		main.fail(errDown)
		for range 2 {
			wantFailure(t, ring, fault.TokenUnavailable, "unplugged")
		}
	})
}

func TestAKeyThatIsLimitedToAnotherAlgorithmIsRefused(t *testing.T) {
	_, token := oneKey()
	token.info.Algorithms = signing.Allowlist{signing.ES384}
	wantFailure(t, openRing(t, seal(), token), fault.DisallowedAlgorithm, "cannot sign with ES256")
}

// crowd has n jobs sign at once, and returns the first error.
func crowd(ctx context.Context, ring *Ring, n int) error {
	var jobs errgroup.Group
	for range n {
		jobs.Go(func() error {
			_, err := sign(ctx, ring)
			return err
		})
	}
	return jobs.Wait()
}

func TestASlowTokenIsNoOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, token := oneKey()
		ring := openRing(t, seal(), token)
		// The wait grows with what the token has needed so far.
		for _, latency := range []time.Duration{4 * time.Second, 11 * time.Second, 25 * time.Second} {
			token.set(func() { token.latency = latency })
			start := time.Now()
			must.Succeed(t, crowd(t.Context(), ring, 5))
			if took := time.Since(start); took != 5*latency {
				t.Errorf("five signatures of %v took %v in one session", latency, took)
			}
		}
	})
}

func TestJobsDoNotQueueBehindAHungToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		id, token := oneKey()
		token.latency = time.Hour
		ring := openRing(t, seal(), token)
		hung, release := context.WithCancel(t.Context())
		go func() { _, _ = sign(hung, ring) }()
		synctest.Wait()
		start := time.Now()
		wantFailure(t, ring, fault.TokenUnavailable, "has finished no signature")
		if waited := time.Since(start); waited != leastPatience {
			t.Errorf("the job waited for %v", waited)
		}
		release()
		synctest.Wait()
		token.set(func() { token.latency = 0 })
		wantSigner(t, ring, id.Cert)
	})
}
