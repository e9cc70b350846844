package keys

import (
	"context"
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

const day = 24 * time.Hour

// memory is a provider with its keys in memory, so that the Ring's own rules can be tested on a
// fake clock. Package pkcs11 and package providers test the Ring with real tokens and services.
type memory struct {
	keys map[string]*testpki.Identity // by URI
	info KeyInfo
	slow time.Duration // how long it takes to find a key

	mu       sync.Mutex
	stored   []*x509.Certificate
	failure  error         // of every call
	latency  time.Duration // of a signature
	versions []string      // one for each call of Key
	signed   int
}

func holding(keys map[string]*testpki.Identity) *memory {
	m := &memory{keys: keys}
	for _, id := range keys {
		m.stored = append(m.stored, id.Chain...)
	}
	return m
}

func (m *memory) set(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

func (m *memory) fail(err error) { m.set(func() { m.failure = err }) }

func (m *memory) Key(_ context.Context, uri, version string) (PrivateKey, error) {
	time.Sleep(m.slow)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.versions = append(m.versions, version)
	if m.failure != nil {
		return nil, m.failure
	}
	if m.keys[uri] == nil {
		return nil, fault.New(fault.KeyNotFound, "no such key")
	}
	return memoryKey{m.keys[uri].Key, m}, nil
}

func (m *memory) Load() Load   { return Load{Size: 1} }
func (m *memory) Close() error { return nil }

type memoryKey struct {
	crypto.Signer
	in *memory
}

func (k memoryKey) Info() KeyInfo { return k.in.info }

func (k memoryKey) Certificates(context.Context, string) ([]*x509.Certificate, error) {
	k.in.mu.Lock()
	defer k.in.mu.Unlock()
	return k.in.stored, nil
}

func (k memoryKey) SignDigest(ctx context.Context, digest []byte, opts crypto.SignerOpts) ([]byte, error) {
	k.in.mu.Lock()
	failure, latency := k.in.failure, k.in.latency
	k.in.signed++
	k.in.mu.Unlock()
	select {
	case <-time.After(latency):
	case <-ctx.Done():
		return nil, fault.New(fault.TokenUnavailable, "%w", ctx.Err())
	}
	if failure != nil {
		return nil, failure
	}
	return k.Sign(rand.Reader, digest, opts)
}

// openRing opens a ring with one ES256 profile, "default". The first provider is the token
// "main", and a second is "spare". The ring is tended until the test ends.
func openRing(t *testing.T, keys []*config.Key, providers ...*memory) *Ring {
	cfg := &config.Config{
		Tokens:   map[string]*config.Token{},
		Profiles: map[string]*config.Profile{config.Default: {Algorithm: signing.ES256, Keys: keys}},
	}
	byName := map[string]*memory{}
	for i, provider := range providers {
		name := []string{"main", "spare"}[i]
		cfg.Tokens[name] = &config.Token{}
		byName[name] = provider
	}
	ring, err := Open(t.Context(), cfg, nil, func(_ context.Context, name string, _ *config.Token, _ *queue.Queue) (Provider, error) {
		return byName[name], nil
	})
	must.Succeed(t, err)
	go ring.Tend(t.Context())
	return ring
}

func seal() []*config.Key { return []*config.Key{{Token: "main", URI: "seal"}} }

// sign signs as a job does, and returns the certificate that it signed under.
func sign(ctx context.Context, ring *Ring) (*x509.Certificate, error) {
	key, err := ring.Choose(config.Default, time.Now(), nil)
	if err != nil {
		return nil, err
	}
	signer, err := key.Signer()
	if err != nil {
		return nil, err
	}
	_, err = signer.Sign(ctx, strings.NewReader("invoice"))
	return signer.Certificate(), err
}

func wantSigner(t *testing.T, ring *Ring, want *x509.Certificate) {
	t.Helper()
	got, err := sign(t.Context(), ring)
	must.Succeed(t, err)
	if !got.Equal(want) {
		t.Errorf("it signs as %s until %s, want %s until %s", got.Subject, got.NotAfter, want.Subject, want.NotAfter)
	}
}

func wantFailure(t *testing.T, ring *Ring, code fault.Code, text string) {
	t.Helper()
	_, err := sign(t.Context(), ring)
	must.Code(t, err, code)
	if !strings.Contains(err.Error(), text) {
		t.Errorf("%q lacks %q", err, text)
	}
}

// valid sets a certificate's period, counted from now.
func valid(from, until time.Duration) testpki.Edit {
	return func(c *x509.Certificate) {
		c.NotBefore = time.Now().Add(from)
		c.NotAfter = time.Now().Add(until)
	}
}

func usage(u x509.KeyUsage) testpki.Edit { return func(c *x509.Certificate) { c.KeyUsage = u } }

func named(name string) testpki.Edit {
	return func(c *x509.Certificate) { c.Subject = pkix.Name{CommonName: name} }
}

// recertify issues another certificate for an identity's key, like its own but for the edits.
func recertify(ca, id *testpki.Identity, edits ...testpki.Edit) *x509.Certificate {
	template := &x509.Certificate{Subject: id.Cert.Subject, NotBefore: id.Cert.NotBefore, NotAfter: id.Cert.NotAfter, KeyUsage: id.Cert.KeyUsage}
	for _, edit := range edits {
		edit(template)
	}
	return must.Get(x509.ParseCertificate(must.Get(x509.CreateCertificate(rand.Reader, template, ca.Cert, id.Key.Public(), ca.Key))))
}
