// Package provision provisions PKCS#11 tokens: it initializes them, makes and imports keys, and
// stores certificates. No code that runs jobs may import it, so that no job can make or import a key.
//
// Start with [Open]. Nothing here overwrites or deletes what a token holds.
package provision

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/p11/p11uri"
)

const (
	timeout  = 10 * time.Minute // a smart card can take minutes to make an RSA key
	maxLabel = 32
)

// Token is a token opened for provisioning.
type Token struct {
	config hsm.Config
	pool   *p11.Pool
}

// Open loads the module. For [Token.Init] and [Token.List], the URI need not match one token yet.
func Open(c hsm.Config) (*Token, error) {
	c.Sessions = 1
	c.Timeout = cmp.Or(c.Timeout, timeout)
	pool, err := p11.Open(p11.Config{
		Module: c.Module, SHA256: c.SHA256, Parameters: c.Parameters, URI: c.URI,
		PIN: c.PIN, PINPad: c.PINPad, UserType: c.UserType, Sessions: c.Sessions, Timeout: c.Timeout,
	})
	if err != nil {
		return nil, err
	}
	return &Token{c, pool}, nil
}

// Close releases the module.
func (t *Token) Close() error { return t.pool.Close() }

// SHA256 returns the module's digest, for pinning.
func (t *Token) SHA256() string { return t.pool.SHA256() }

// HasPIN reports whether the token was opened with a source for its PIN.
func (t *Token) HasPIN() bool { return t.config.PIN != nil }

// WantsPIN reports whether Signmill must be given a PIN. It need not be if every token that
// matches has a PIN pad or needs no login.
func (t *Token) WantsPIN(ctx context.Context) (bool, error) {
	slots, err := t.pool.Slots(ctx)
	if err != nil {
		return false, err
	}
	slots = slices.DeleteFunc(slots, p11.Slot.Blank)
	return len(slots) == 0 || slices.ContainsFunc(slots, func(s p11.Slot) bool { return s.RequiresLogin() && !s.HasPINPad() }), nil
}

// at opens the same module at another URI.
func (t *Token) at(uri p11uri.URI) (*Token, error) {
	c := t.config
	c.URI = uri.String()
	return Open(c)
}

// Init gives a blank token the label in the URI, a security officer's PIN and the user's PIN. If a
// ready token has that label, the error's code is [fault.DestinationExists].
func (t *Token) Init(ctx context.Context, officerPIN func(context.Context) (string, error)) error {
	uri, err := p11uri.Parse(t.config.URI)
	if err != nil {
		return err
	}
	label := uri["token"]
	if label == "" || len(label) > maxLabel || t.config.PIN == nil {
		return fault.New(fault.InvalidRequest, "a new token needs a PIN, and a label of 1 to %d bytes", maxLabel).
			WithHint("name it like 'pkcs11:token=acme'")
	}
	delete(uri, "token")
	all, err := t.at(uri)
	if err != nil {
		return err
	}
	defer all.Close()
	slots, err := all.pool.Slots(ctx)
	if err != nil {
		return err
	}
	slot, err := slotFor(label, slots)
	if err != nil {
		return err
	}
	pin, err := t.config.PIN(ctx)
	if err != nil {
		return err
	}
	officer, err := officerPIN(ctx)
	if err != nil {
		return err
	}
	return t.pool.WithModule(ctx, func(api *pkcs11.Ctx) error { return initialize(api, slot, label, officer, pin) })
}

// slotFor returns the token that an interrupted Init left without a user's PIN, or a blank one.
func slotFor(label string, slots []p11.Slot) (p11.Slot, error) {
	for _, slot := range slots {
		if slot.URI["token"] != label {
			continue
		}
		if slot.Flags&pkcs11.CKF_USER_PIN_INITIALIZED == 0 {
			return slot, nil
		}
		return slot, fault.New(fault.DestinationExists, "token %q exists, and initializing it again would destroy its keys", label).
			WithHint("use it as it is, or choose another label")
	}
	for _, slot := range slots {
		if slot.Blank() {
			return slot, nil
		}
	}
	return p11.Slot{}, fault.New(fault.TokenUnavailable, "the module has no blank token").
		WithHint("insert one; cloud HSMs, and tokens that were used before, are set up with the vendor's tool")
}

func initialize(api *pkcs11.Ctx, slot p11.Slot, label, officerPIN, pin string) error {
	info, err := api.GetTokenInfo(slot.ID)
	if err != nil {
		return err
	}
	for _, size := range []uint{uint(len(officerPIN)), uint(len(pin))} {
		if size < info.MinPinLen || info.MaxPinLen > 0 && size > info.MaxPinLen {
			return fault.New(fault.InvalidRequest, "this token takes PINs of %d to %d bytes", info.MinPinLen, info.MaxPinLen).
				WithHint("choose both PINs to fit; the token is unchanged")
		}
	}
	if slot.Blank() {
		err := api.InitToken(slot.ID, officerPIN, label)
		if errors.Is(err, pkcs11.Error(pkcs11.CKR_PIN_INCORRECT)) {
			return fault.New(fault.WrongPIN, "the blank token refused the security officer's PIN: %w", err).
				WithHint("give the one that it has from the factory, such as openCryptoki's 87654321, and change it afterwards")
		}
		if err != nil {
			return err
		}
	}
	session, err := api.OpenSession(slot.ID, pkcs11.CKF_SERIAL_SESSION|pkcs11.CKF_RW_SESSION)
	if err != nil {
		return err
	}
	defer func() { _ = api.CloseSession(session) }()
	if err := api.Login(session, pkcs11.CKU_SO, officerPIN); err != nil {
		return fault.New(fault.WrongPIN, "token %q refused the security officer's PIN: %w", label, err)
	}
	return errors.Join(api.InitPIN(session, pin), api.Logout(session))
}
