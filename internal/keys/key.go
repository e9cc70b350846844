package keys

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"runtime"
	"strings"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/pki/scope"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/signing"
)

// Key is a configured key, in its token and perhaps in a second one.
type Key struct {
	Owner    string // such as "profile default"
	Settings *config.Key

	algorithm signing.Algorithm // empty to follow the key's type
	copies    []*keyCopy
	certified atomic.Pointer[Certified]
}

// Certified is what a key's certificate and the config say of it.
type Certified struct {
	ID                  string
	Chain               []*x509.Certificate
	Scope               scope.Scope
	NotBefore, NotAfter time.Time // the window in which it signs
}

func (r *Ring) newKey(owner string, settings *config.Key, algorithm signing.Algorithm) *Key {
	k := &Key{Owner: owner, Settings: settings, algorithm: algorithm}
	for _, name := range []string{settings.Token, settings.Failover} {
		if t := r.tokens[name]; t != nil {
			c := &keyCopy{of: k, token: t}
			c.lose(errors.New("has not been looked for"))
			k.copies, t.copies = append(k.copies, c), append(t.copies, c)
		}
	}
	return k
}

// Certified returns nil until the key has once been found.
func (k *Key) Certified() *Certified { return k.certified.Load() }

// Signer returns a signer on the first of the key's tokens that is well.
func (k *Key) Signer() (*signing.Signer, error) {
	var first error
	for _, c := range k.copies {
		state := c.state.Load()
		err := cmp.Or(state.err, c.token.stuck())
		if err == nil {
			return state.signer, nil
		}
		first = cmp.Or(first, err)
	}
	return nil, first
}

// Problems returns what is wrong with the key in each of its tokens.
func (k *Key) Problems() (problems []error) {
	for _, c := range k.copies {
		if err := c.state.Load().err; err != nil {
			problems = append(problems, err)
		}
	}
	return problems
}

// Distrust makes the key be looked up afresh, after it has made a wrong signature.
func (k *Key) Distrust() {
	for _, c := range k.copies {
		if key := c.state.Load().key; key != nil {
			key.DropHandles()
		}
	}
}

// Usable refuses a key that has never been found, is revoked or is outside its window.
func (k *Key) Usable(now time.Time, revoked map[string]bool) error {
	const hint = "add a current key to the profile; docs/keys.md shows how"
	switch c := k.Certified(); {
	case c == nil:
		return k.copies[0].state.Load().err
	case revoked[c.ID]:
		return fault.New(fault.KeyRevoked, "%s: key %s is revoked", k.Owner, c.ID).WithHint(hint)
	case now.After(c.NotAfter):
		return fault.New(fault.CertificateExpired, "%s: %q could sign until %s", k.Owner, c.Chain[0].Subject, c.NotAfter.Format(time.RFC3339)).WithHint(hint)
	case now.Before(c.NotBefore):
		return fault.New(fault.CertificateNotYetValid, "%s: %q can sign from %s", k.Owner, c.Chain[0].Subject, c.NotBefore.Format(time.RFC3339)).WithHint(hint)
	}
	return nil
}

// keyCopy is a key in one token. It is a signing.Key that notes when the token fails.
type keyCopy struct {
	of    *Key
	token *token
	state atomic.Pointer[copyState]
}

type copyState struct {
	key    *hsm.Key
	signer *signing.Signer
	err    error
}

func (c *keyCopy) lose(err error) {
	if fault.CodeOf(err) == fault.WrongPIN {
		f := fault.From(err)
		err = f.WithHint("%s. The PIN comes from %s; to allow a new try, run: worker check --retry-pin", f.Hint, c.token.pin)
	}
	c.state.Store(&copyState{err: fmt.Errorf("%s: key %s in token %s: %w", c.of.Owner, c.of.Settings.URI, c.token.name, err)})
}

func (c *keyCopy) find(ctx context.Context) (err error) {
	defer func() {
		if err != nil {
			c.lose(err)
		}
	}()
	key, err := c.token.Key(ctx, c.of.Settings.URI)
	if err != nil {
		return err
	}
	certified := c.of.Certified()
	if certified == nil {
		if certified, err = c.certify(ctx, key.Public()); err != nil {
			return err
		}
	}
	algorithm := c.of.algorithm
	if _, edwards := key.Public().(ed25519.PublicKey); algorithm == "" && edwards {
		algorithm = signing.EdDSA
	}
	signer, err := signing.NewSigner(watched{key, c}, cmp.Or(algorithm, signing.ES256), certified.Chain)
	if err != nil {
		return err
	}
	c.of.certified.CompareAndSwap(nil, certified)
	c.state.Store(&copyState{key: key, signer: signer})
	return nil
}

func (c *keyCopy) certify(ctx context.Context, public crypto.PublicKey) (*Certified, error) {
	settings := c.of.Settings
	pool, err := c.certificates(ctx, cmp.Or(settings.Certificate, "pkcs11:"))
	if err != nil {
		return nil, err
	}
	chain, err := certs.Order(public, pool)
	if err != nil {
		return nil, fault.New(fault.CertificateMismatch, "%s has no certificate for this key", cmp.Or(settings.Certificate, "the token")).
			WithHint("name the certificate that was issued for this key, or store it with: worker token import-cert")
	}
	certified := &Certified{ID: signing.KeyID(chain[0]), Chain: chain, NotBefore: settings.NotBefore, NotAfter: cmp.Or(settings.NotAfter, chain[0].NotAfter)}
	for _, cert := range chain {
		if cert.NotBefore.After(certified.NotBefore) {
			certified.NotBefore = cert.NotBefore
		}
		if cert.NotAfter.Before(certified.NotAfter) {
			certified.NotAfter = cert.NotAfter
		}
	}
	certified.Scope, err = scope.Of(chain[0])
	return certified, fault.Or(fault.InvalidConfig, err)
}

func (c *keyCopy) certificates(ctx context.Context, place string) ([]*x509.Certificate, error) {
	if strings.HasPrefix(place, "pkcs11:") {
		return c.token.Certificates(ctx, place)
	}
	pool, err := certs.LoadFile(place)
	if _, unread := errors.AsType[*fs.PathError](err); unread {
		err = fault.New(fault.InvalidConfig, "%w", err).WithHint("check the key's certificate setting")
	}
	return pool, err
}

type watched struct {
	*hsm.Key
	copy *keyCopy
}

func (w watched) SignStream(ctx context.Context, message io.Reader, opts crypto.SignerOpts) ([]byte, error) {
	// The turn is taken once the message is read, so that none is held across a download. Where the
	// token hashes, it must come before the session, or each of two jobs waits for what the other has.
	var signed func()
	turn := &turnAtEOF{Reader: message, token: w.copy.token, atOnce: w.TokenHashes(opts), take: func() error {
		waited := telemetry.Stage(ctx, "token_wait")
		err := w.copy.token.take(ctx)
		waited()
		signed = telemetry.Stage(ctx, "C_Sign")
		return err
	}}
	signature, err := w.Key.SignStream(ctx, turn, opts)
	if turn.taken {
		signed()
		<-w.copy.token.turns
		runtime.Gosched() // the next job starts the token before this one goes on with its document
	}
	if code := fault.CodeOf(err); code == fault.TokenUnavailable || code == fault.WrongPIN || code == fault.PINUnavailable {
		w.copy.lose(err)
	}
	return signature, err
}

type turnAtEOF struct {
	io.Reader
	token         *token
	take          func() error
	atOnce, taken bool
}

func (t *turnAtEOF) Read(p []byte) (int, error) {
	n, err := t.Reader.Read(p)
	if (t.atOnce || errors.Is(err, io.EOF)) && !t.taken {
		if err := t.take(); err != nil {
			return n, err
		}
		t.taken = true
	} else if t.taken { // a token that takes more of a long message has not hung
		t.token.lastTurn.Store(time.Now().UnixNano())
	}
	return n, err
}
