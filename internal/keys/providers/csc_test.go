package providers_test

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testkms"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// startCSC returns a service with one credential, and that credential as a worker has it.
func startCSC(t *testing.T, options testkms.CSCOptions) (*testkms.CSC, *testpki.Identity, keys.PrivateKey) {
	fake := use(t, testkms.NewCSC(t.TempDir(), options))
	id := root.Issue("Seal", signing.ES256)
	return fake, id, find(t, open(t, fake.Token(), nil), fake.Add("seal", id))
}

func TestCSCGathersDigestsUpToMultisign(t *testing.T) {
	for _, version := range []int{1, 2} {
		for _, scal := range []int{1, 2} {
			for _, extends := range []bool{false, true} {
				t.Run(fmt.Sprintf("v%d SCAL %d extends %v", version, scal, extends), func(t *testing.T) {
					t.Parallel()
					fake, id, key := startCSC(t, testkms.CSCOptions{Version: version, SCAL: scal, Multisign: 20, Extends: extends})
					must.Succeed(t, signMany(t.Context(), id, 50, key))
					// Three calls suffice, and a stalled test machine may cause a few more.
					if calls := fake.Calls("sign"); calls < 3 || calls > 6 || len(fake.SignedAt()) != 50 {
						t.Errorf("%d calls made %d signatures", calls, len(fake.SignedAt()))
					}
					if chain := must.Get(key.Certificates(t.Context(), "")); len(chain) != 2 {
						t.Errorf("the service gave %d certificates", len(chain))
					}
				})
			}
		}
	}
}

func TestCSCExtendsASADBeforeItLapses(t *testing.T) {
	for name, options := range map[string]testkms.CSCOptions{
		"v1 SCAL 1":          {Version: 1, SCAL: 1},
		"v1 SCAL 2 with OTP": {Version: 1, SCAL: 2, OTP: true},
		"v2 SCAL 2 with OTP": {Version: 2, SCAL: 2, OTP: true, Approval: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			options.Multisign, options.Extends, options.Lifetime = 100, true, 4*time.Second
			fake, id, key := startCSC(t, options)
			must.Succeed(t, signMany(t.Context(), id, 3, key))
			extended := fake.Calls("extend")
			eventually(t, "two extensions", func() bool { return fake.Calls("extend") >= extended+2 })
			must.Succeed(t, signMany(t.Context(), id, 3, key))
			if fake.Calls("authorize") != 1 || fake.Calls("expired SAD") != 0 {
				t.Errorf("%d authorizations, %d expired SADs", fake.Calls("authorize"), fake.Calls("expired SAD"))
			}

			fake.ForgetSADs()
			fake.ExpireTokens()
			must.Succeed(t, sign(t.Context(), key, id, "after the service's restart"))
		})
	}
}

func TestCSCKeepsItsSADWhileThrottled(t *testing.T) {
	t.Parallel()
	fake, id, key := startCSC(t, testkms.CSCOptions{Version: 2, SCAL: 2, Multisign: 10})
	fake.SetQuota(0, 0, "")
	done := make(chan error)
	go func() { done <- sign(t.Context(), key, id, "a document") }()
	eventually(t, "throttling", func() bool { return fake.Calls("throttled") > 0 })
	fake.SetQuota(100, 100, "")
	must.Succeed(t, <-done)
	if n := fake.Calls("authorize"); n != 1 {
		t.Errorf("%d authorizations", n)
	}
}

func TestCSCWorkersSpendOneAttemptOnAWrongPIN(t *testing.T) {
	t.Parallel()
	fake := use(t, testkms.NewCSC(t.TempDir(), testkms.CSCOptions{Version: 2, SCAL: 2, Multisign: 2}))
	id := root.Issue("Seal", signing.ES256)
	uri, settings, q := fake.Add("seal", id), fake.Token(), openQueue(t)
	settings.Sessions = 3
	first, second := open(t, settings, q), open(t, settings, q)
	workers := []keys.PrivateKey{find(t, first, uri), find(t, second, uri)}
	must.Succeed(t, signMany(t.Context(), id, 4, workers...))

	right := must.Get(os.ReadFile(settings.PIN.File))
	must.Succeed(t, os.WriteFile(settings.PIN.File, []byte("a wrong PIN"), 0o600))
	failsWith(t, signMany(t.Context(), id, 12, workers...), fault.WrongPIN, settings.PIN.File, "a wrong PIN")
	for _, provider := range []keys.Provider{first, second, open(t, settings, q)} {
		_, err := provider.Key(t.Context(), uri, "")
		must.Code(t, err, fault.WrongPIN)
	}
	if n := fake.Calls("wrong PIN"); n != 1 {
		t.Errorf("the wrong PIN was sent %d times", n)
	}

	must.Succeed(t, os.WriteFile(settings.PIN.File, right, 0o600))
	must.Succeed(t, signMany(t.Context(), id, 4, find(t, first, uri), find(t, second, uri)))
}

func TestCSCRefusals(t *testing.T) {
	t.Setenv("WRONG_PASSWORD", "a wrong password")
	for name, test := range map[string]struct {
		options testkms.CSCOptions
		change  func(*config.Token)
		code    fault.Code
		text    string
	}{
		"a browser, v1": {testkms.CSCOptions{Version: 1, Browser: true}, func(*config.Token) {}, fault.InvalidConfig, "a person with a browser"},
		"a browser, v2": {testkms.CSCOptions{Version: 2, Browser: true}, func(*config.Token) {}, fault.InvalidConfig, "a person with a browser"},
		"no PIN, v1":    {testkms.CSCOptions{Version: 1}, func(s *config.Token) { s.PIN = secret.Source{} }, fault.InvalidConfig, "needs a PIN"},
		"no OTP, v2":    {testkms.CSCOptions{Version: 2, OTP: true}, func(s *config.Token) { s.OTP = secret.Source{} }, fault.InvalidConfig, "one-time password"},
		"no login":      {testkms.CSCOptions{Version: 2}, func(s *config.Token) { s.Auth = config.ServiceAuth{} }, fault.InvalidConfig, "auth.client_id"},
		"no service":    {testkms.CSCOptions{Version: 2}, func(s *config.Token) { s.Endpoint += "/csc/v1" }, fault.InvalidConfig, "no CSC service"},
		"a wrong password": {
			testkms.CSCOptions{Version: 1}, func(s *config.Token) { s.Auth.Password = secret.Source{Env: "WRONG_PASSWORD"} }, fault.WrongPIN, "WRONG_PASSWORD",
		},
	} {
		t.Run(name, func(t *testing.T) {
			fake := use(t, testkms.NewCSC(t.TempDir(), test.options))
			uri, settings := fake.Add("seal", root.Issue("Seal", signing.ES256)), fake.Token()
			test.change(settings)
			provider := open(t, settings, nil)
			for range 2 {
				_, err := provider.Key(t.Context(), uri, "")
				failsWith(t, err, test.code, test.text, "a wrong password")
			}
			if fake.Calls("login") > 1 || fake.Calls("authorize") > 0 {
				t.Errorf("%d logins, %d authorizations", fake.Calls("login"), fake.Calls("authorize"))
			}
		})
	}
}
