// Package testtoken gives tests a real SoftHSM2 token, and a shim that makes it misbehave.
//
// Start with [New]. SoftHSM finds its tokens through the environment, so a test that uses this
// package cannot be parallel, and must close what it opens. Child processes inherit the setting.
package testtoken

import (
	"context"
	"crypto/rand"
	"os"
	"path/filepath"
	"testing"

	"software.sslmate.com/src/go-pkcs12"

	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
)

// PIN is the user's PIN of every test token.
const PIN = "test-pin-5309"

// ours tells a second token of one test that the first has already set SoftHSM up.
const ours = "SIGNMILL_TEST_SOFTHSM"

// Token is an initialized token that lasts as long as the test.
type Token struct {
	Module  string // the library to load
	URI     string
	PINFile string // holds PIN

	t testing.TB
}

// SoftHSM gives the test an empty SoftHSM, unless it has one, and returns the library's path.
func SoftHSM(t testing.TB) string {
	t.Helper()
	module, err := provision.FindSoftHSM()
	must.Succeed(t, err)
	if os.Getenv(ours) == "" {
		conf, err := provision.ConfigureSoftHSM(t.TempDir())
		must.Succeed(t, err)
		t.Setenv("SOFTHSM2_CONF", conf)
		t.Setenv(ours, "yes")
	}
	return module
}

// New returns a token with no keys. A test may have several.
func New(t testing.TB) *Token {
	t.Helper()
	return newIn(t, SoftHSM(t))
}

func newIn(t testing.TB, module string) *Token {
	t.Helper()
	tok := &Token{Module: module, URI: "pkcs11:token=test-" + rand.Text()[:8], PINFile: filepath.Join(t.TempDir(), "pin"), t: t}
	must.Succeed(t, os.WriteFile(tok.PINFile, []byte(PIN+"\n"), 0o600))
	tok.Provision(func(p *provision.Token) error { return p.Init(t.Context(), tok.Config().PIN) })
	return tok
}

// Config returns the settings that open the token.
func (tok *Token) Config() hsm.Config {
	return hsm.Config{Module: tok.Module, URI: tok.URI, PIN: func(context.Context) (string, error) { return PIN, nil }}
}

// Provision runs f on the token, and fails the test if f does.
func (tok *Token) Provision(f func(*provision.Token) error) {
	tok.t.Helper()
	p, err := provision.Open(tok.Config())
	must.Succeed(tok.t, err)
	defer p.Close()
	must.Succeed(tok.t, f(p))
}

// Generate makes a key and returns its URI.
func (tok *Token) Generate(label string, kind provision.KeyType) (uri string) {
	tok.t.Helper()
	tok.Provision(func(p *provision.Token) (err error) {
		uri, err = p.Generate(tok.t.Context(), provision.KeySpec{URI: "pkcs11:object=" + label, Type: kind})
		return err
	})
	return uri
}

// Import stores an identity's key and chain, and returns the URI of both.
func (tok *Token) Import(label string, id *testpki.Identity) (uri string) {
	tok.t.Helper()
	data, err := pkcs12.Passwordless.Encode(id.Key, id.Cert, id.Chain[1:], "")
	must.Succeed(tok.t, err)
	tok.Provision(func(p *provision.Token) (err error) {
		uri, _, err = p.ImportPKCS12(tok.t.Context(), "pkcs11:object="+label, data, "")
		return err
	})
	return uri
}

// Open opens the token until the test ends, with its Config changed by edits.
func (tok *Token) Open(edits ...func(*hsm.Config)) *hsm.Token {
	tok.t.Helper()
	config := tok.Config()
	for _, edit := range edits {
		edit(&config)
	}
	opened, err := hsm.Open(config)
	must.Succeed(tok.t, err)
	tok.t.Cleanup(func() { must.Succeed(tok.t, opened.Close()) })
	return opened
}
