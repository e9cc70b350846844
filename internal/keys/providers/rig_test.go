package providers_test

import (
	"context"
	"crypto"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/keys"
	"github.com/signmill/signmill/internal/keys/providers"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testkms"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/signing"
)

var root = testpki.Root("Test Root")

// fakes starts each kind of fake by name.
var fakes = map[string]func(dir string) testkms.Fake{
	"azurekms": func(dir string) testkms.Fake { return testkms.NewAzure(dir) },
	"gcpkms":   func(dir string) testkms.Fake { return testkms.NewGoogle(dir) },
	"csc v1": func(dir string) testkms.Fake {
		return testkms.NewCSC(dir, testkms.CSCOptions{Version: 1, SCAL: 1, Multisign: 1, RawECDSA: true})
	},
	"csc v2": func(dir string) testkms.Fake {
		return testkms.NewCSC(dir, testkms.CSCOptions{Version: 2, SCAL: 2, Multisign: 1})
	},
}

// use ends a fake with the test, and points its cloud's credential chain at it.
func use[F testkms.Fake](t *testing.T, fake F) F {
	t.Cleanup(fake.Control().Close)
	for _, pair := range fake.Env() {
		name, value, _ := strings.Cut(pair, "=")
		t.Setenv(name, value)
	}
	return fake
}

func openQueue(t *testing.T) *queue.Queue {
	q := must.Get(queue.Open(t.Context(), config.Redis{URL: "redis://" + testrig.Redis(t).Addr}))
	t.Cleanup(func() { _ = q.Close() })
	return q
}

// open returns a provider, as one worker has it.
func open(t *testing.T, settings *config.Token, q *queue.Queue) keys.Provider {
	t.Helper()
	must.Succeed(t, settings.ValidateService())
	provider, err := providers.Open(t.Context(), "service", settings, q)
	must.Succeed(t, err)
	t.Cleanup(func() { _ = provider.Close() })
	return provider
}

func find(t *testing.T, provider keys.Provider, uri string) keys.PrivateKey {
	t.Helper()
	key, err := provider.Key(t.Context(), uri, "")
	must.Succeed(t, err)
	return key
}

// sign signs a message, and checks the signature against the identity's certificate.
func sign(ctx context.Context, key keys.PrivateKey, id *testpki.Identity, message string) error {
	signer, err := signing.NewSigner(signing.FromSigner(cryptoSigner{key, ctx}), id.Algorithm, id.Chain)
	if err != nil {
		return err
	}
	_, err = signer.Sign(ctx, strings.NewReader(message))
	return err
}

type cryptoSigner struct {
	keys.PrivateKey
	ctx context.Context
}

func (s cryptoSigner) Sign(_ io.Reader, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	return s.SignDigest(s.ctx, digest, opts)
}

// signMany signs n different messages at once, shared among the workers' keys.
func signMany(ctx context.Context, id *testpki.Identity, n int, workers ...keys.PrivateKey) error {
	var group errgroup.Group
	for i := range n {
		group.Go(func() error { return sign(ctx, workers[i%len(workers)], id, fmt.Sprint("document ", i)) })
	}
	return group.Wait()
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain for %s", what)
		}
	}
}

// failsWith checks an error's code and text, and that it holds none of the secrets.
func failsWith(t *testing.T, err error, code fault.Code, text string, secrets ...string) {
	t.Helper()
	must.Code(t, err, code)
	whole := err.Error() + " " + fault.From(err).Hint
	if !strings.Contains(whole, text) {
		t.Errorf("%q does not say %q", whole, text)
	}
	for _, secret := range secrets {
		if strings.Contains(whole, secret) {
			t.Errorf("%q holds the secret %s", whole, secret)
		}
	}
}
