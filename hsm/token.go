// Package hsm signs with keys that stay in a PKCS#11 token: a network HSM, a USB token or SoftHSM.
//
// Start with [Open], then [Token.Key]. A [Key] is a [crypto.Signer], and fits package signing.
// Tokens, keys and certificates are named by RFC 7512 URIs. The package never makes, changes or
// deletes an object. It needs cgo.
//
// It recovers by itself from dead sessions, stale handles and lost logins, and restarts a module
// that keeps failing. Every error has a code of package fault: an absent, throttled or silent token
// is TokenUnavailable, and the same Token and Key work again once it is back. A refused PIN is
// WrongPIN, and the process never tries that value on that token again.
package hsm

import (
	"context"
	"crypto/x509"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/p11/p11uri"
)

// Config says how to reach a token. Only Module is required.
type Config struct {
	// Module is the path of the vendor's PKCS#11 library.
	Module string

	// SHA256 is the digest, in hex, that the library must have before it is loaded.
	SHA256 string

	// Parameters is text for C_Initialize's reserved argument. NSS needs it to find its database.
	// A process can start a library with one set of parameters only.
	Parameters string

	// URI must match exactly one of the module's tokens, as "pkcs11:token=acme" might.
	URI string

	// PIN is called for each login, and for each signature of a key that always authenticates.
	// Its result is not kept. If PIN is nil there is no login, except at a PIN pad. A token that
	// says it needs no login gets one only if it then hides or refuses a key.
	PIN func(context.Context) (string, error)

	// PINPad has the PIN typed at the device, if PIN is nil and the token has a PIN pad.
	PINPad bool

	// UserType is a vendor's user type to log in as, such as 0x80000001 for a Luna's Crypto User.
	// The default is CKU_USER.
	UserType uint

	// Sessions is the most that are open at once; the default is 8. With 1, calls take turns, as
	// a USB token needs. A token with a lower limit shrinks the pool.
	Sessions int

	// Idle is how long the sessions, and so the login, outlast their last use. The default is
	// five minutes.
	Idle time.Duration

	// Timeout bounds each call to the module; the default is 30 seconds. A call cannot be
	// interrupted, so one that hangs keeps its session and thread until it returns.
	Timeout time.Duration

	// Guard, if set, lets processes with one PIN source make only one attempt with a wrong PIN between them.
	Guard Guard
}

// A Guard keeps, for each token, a lock and a mark that several processes share. It must take
// the lock, call login with the stored mark ("" if none), store the mark that login returns
// ("" deletes it) even if ctx has ended, and unlock. Its error is its own failure, never the login's.
//
// A mark is random text that stands for one refusal, and says nothing of any PIN. A process that
// meets one holds back until its source gives a new value or the mark is gone. One that starts
// after the source was corrected cannot know that, so offer operators a way to delete the mark.
type Guard func(ctx context.Context, token string, login func(mark string) (newMark string)) error

// Token is a pool of sessions with one token. It is safe for concurrent use.
//
// PKCS#11 logs a whole process in, so all Tokens for one device share a login. It lasts until the
// last of them is idle or closed.
type Token struct{ pool *p11.Pool }

// Open checks and loads the module. It does not touch the token, which may be absent for now.
func Open(c Config) (*Token, error) {
	pool, err := p11.Open(p11.Config{
		Module: c.Module, SHA256: c.SHA256, Parameters: c.Parameters, URI: c.URI,
		PIN: c.PIN, PINPad: c.PINPad, UserType: c.UserType, Guard: c.Guard,
		Sessions: c.Sessions, Idle: c.Idle, Timeout: c.Timeout,
	})
	if err != nil {
		return nil, err
	}
	return &Token{pool}, nil
}

// Close waits for calls in progress, at most for the timeout, and closes the sessions.
func (t *Token) Close() error { return t.pool.Close() }

// Stats describes a token's pool at one moment.
type Stats struct {
	Size  int // sessions that may be in use at once
	InUse int // sessions in use, the hung ones included
	Hung  int // sessions held by calls past their timeout
}

// Stats returns the state of the pool, without calling the token.
func (t *Token) Stats() Stats {
	size, inUse, hung := t.pool.Stats()
	return Stats{size, inUse, hung}
}

// Certificates returns the certificates that a URI matches, in no order, or an error if there is
// none. The URI's type is ignored, so a key's URI finds the certificates stored with it. Damaged
// ones are left out.
func (t *Token) Certificates(ctx context.Context, uri string) ([]*x509.Certificate, error) {
	name, err := p11uri.Parse(uri)
	if err != nil {
		return nil, err
	}
	return p11.Do(ctx, t.pool, func(s *p11.Session) ([]*x509.Certificate, error) {
		if err := s.Within(name); err != nil {
			return nil, err
		}
		template := p11.Named(pkcs11.CKO_CERTIFICATE, name)
		found, err := s.Certificates(template)
		if err == nil && len(found) == 0 { // some tokens show nothing before a login
			err = s.Login()
			if err == nil {
				found, err = s.Certificates(template)
			}
		}
		if err == nil && len(found) == 0 {
			err = fault.New(fault.KeyNotFound, "%s matches no certificate in token %s", name, t.pool).
				WithHint("store one with `worker token import-cert`, or name a certificate file instead")
		}
		return found, err
	})
}
