// Package testkms has strict fakes of the key services for which no server can be installed: Azure
// Key Vault, Google Cloud KMS, and CSC with authentication, expiry or version 2.
//
// Start with [NewAzure], [NewGoogle] or [NewCSC]. Each is written from its vendor's API reference
// and shares no code with Signmill's clients. It listens on loopback, with a login of its own, and
// refuses unknown members, wrong encodings and digests of the wrong length.
package testkms

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// Fake is what the fakes have in common.
type Fake interface {
	// Token returns the config's entry for the service.
	Token() *config.Token

	// Env returns the NAME=VALUE pairs that lead a cloud's credential chain to this fake alone.
	Env() []string

	// Add stores an identity's key, as a new version if the name is taken, and returns a URI that
	// names no version.
	Add(name string, id *testpki.Identity) (uri string)

	Control() *Server
}

// Server is the part of a fake that a test controls and observes.
type Server struct {
	*httptest.Server
	dir   string
	roots string // the file with its TLS certificate

	held sync.RWMutex // calls wait for it

	mu         sync.Mutex // guards the fake that embeds the Server too
	keys       map[string][]*testpki.Identity
	tokens     map[string]bool
	secrets    []string
	quota      *rate.Limiter
	retryAfter string
	delay      time.Duration
	failure    int
	calls      map[string]int
	signedAt   []time.Time
}

// A reply is a status and a JSON body.
type reply struct {
	status int
	body   any
}

type object = map[string]any

// start serves a fake. Its handlers run with the mutex held.
func (s *Server) start(dir string, routes map[string]func(*http.Request) reply, refuse func(status int, text string) reply) {
	s.dir = must.Get(os.MkdirTemp(dir, "fake"))
	s.keys, s.tokens, s.calls = map[string][]*testpki.Identity{}, map[string]bool{}, map[string]int{}
	mux := http.NewServeMux()
	for pattern, handle := range routes {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			s.held.RLock()
			defer s.held.RUnlock()
			s.mu.Lock()
			delay, failure := s.delay, s.failure
			var answer reply
			if failure == 0 {
				answer = handle(r)
			} else {
				body, _ := io.ReadAll(r.Body)
				answer = refuse(failure, fmt.Sprint("failed on ", r.Header["Authorization"], string(body)))
			}
			if answer.status == http.StatusTooManyRequests && s.retryAfter != "" {
				w.Header().Set("Retry-After", s.retryAfter)
			}
			s.mu.Unlock()
			time.Sleep(delay)
			w.Header().Set("Content-Type", "application/json")
			w.WriteHeader(answer.status)
			_ = json.NewEncoder(w).Encode(answer.body) // the client may have gone
		})
	}
	s.Server = httptest.NewTLSServer(mux)
	s.roots = s.write("roots.pem", string(testpki.PEM(s.Certificate())))
}

// Control implements [Fake].
func (s *Server) Control() *Server { return s }

// SetQuota throttles signing calls past a rate and a burst, with a Retry-After unless that is empty.
func (s *Server) SetQuota(perSecond float64, burst int, retryAfter string) {
	s.locked(func() { s.quota, s.retryAfter = rate.NewLimiter(rate.Limit(perSecond), burst), retryAfter })
}

// SetDelay makes each call take a while.
func (s *Server) SetDelay(d time.Duration) { s.locked(func() { s.delay = d }) }

// Hold makes calls wait until release is called.
func (s *Server) Hold() (release func()) {
	s.held.Lock()
	return sync.OnceFunc(s.held.Unlock)
}

// FailWith answers every call with a status and a message that repeats the request, secrets
// included, as careless servers do. Zero ends that.
func (s *Server) FailWith(status int) { s.locked(func() { s.failure = status }) }

// ExpireTokens rejects the access tokens that have been issued so far.
func (s *Server) ExpireTokens() { s.locked(func() { clear(s.tokens) }) }

// Calls counts the calls of a kind: "sign", "throttled", "login", and those that [CSC] names.
func (s *Server) Calls(kind string) (n int) {
	s.locked(func() { n = s.calls[kind] })
	return n
}

// SignedAt returns when each signature was made.
func (s *Server) SignedAt() (times []time.Time) {
	s.locked(func() { times = slices.Clone(s.signedAt) })
	return times
}

// Secrets returns every password, PIN, access token and SAD that the fake has issued.
func (s *Server) Secrets() (secrets []string) {
	s.locked(func() { secrets = slices.Clone(s.secrets) })
	return secrets
}

func (s *Server) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

func (s *Server) write(name, content string) string {
	path := filepath.Join(s.dir, name)
	must.Do(os.WriteFile(path, []byte(content), 0o600))
	return path
}

func (s *Server) newSecret() string {
	s.secrets = append(s.secrets, rand.Text())
	return s.secrets[len(s.secrets)-1]
}

func (s *Server) issueToken() reply {
	token := s.newSecret()
	s.tokens[token] = true
	return reply{http.StatusOK, object{"access_token": token, "token_type": "Bearer", "expires_in": 3600}}
}

func (s *Server) authenticated(r *http.Request) bool {
	token, isBearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	return isBearer && s.tokens[token]
}

// admit counts a signing call, and reports whether the quota allows it.
func (s *Server) admit() bool {
	if s.quota != nil && !s.quota.Allow() {
		s.calls["throttled"]++
		return false
	}
	s.calls["sign"]++
	return true
}

func (s *Server) add(name string, id *testpki.Identity) {
	s.locked(func() { s.keys[name] = append(s.keys[name], id) })
}

// signDigest signs as all the services do: PSS with a salt as long as the hash, and ECDSA in DER.
func (s *Server) signDigest(key crypto.Signer, algorithm signing.Algorithm, digest []byte) ([]byte, error) {
	if err := algorithm.CheckKey(key.Public()); err != nil {
		return nil, err
	}
	if err := algorithm.CheckCurve(key.Public()); err != nil {
		return nil, err
	}
	var opts crypto.SignerOpts = algorithm.Hash()
	switch {
	case algorithm == signing.EdDSA:
		opts = crypto.Hash(0)
	case len(digest) != algorithm.Hash().Size():
		return nil, fmt.Errorf("invalid digest length %d for %s", len(digest), algorithm)
	case algorithm.Scheme() == signing.PSS:
		opts = &rsa.PSSOptions{Hash: algorithm.Hash(), SaltLength: rsa.PSSSaltLengthEqualsHash}
	}
	s.signedAt = append(s.signedAt, time.Now())
	return key.Sign(rand.Reader, digest, opts)
}

// decode reads a JSON body that may have only the named members, spelled exactly so.
func decode(r *http.Request, into any, members ...string) error {
	if !strings.HasPrefix(r.Header.Get("Content-Type"), "application/json") {
		return fmt.Errorf("unsupported content type %q", r.Header.Get("Content-Type"))
	}
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return err
	}
	var present map[string]json.RawMessage
	if err := json.Unmarshal(body, &present); err != nil {
		return err
	}
	for name := range present {
		if !slices.Contains(members, name) {
			return fmt.Errorf("unknown member %q", name)
		}
	}
	return json.Unmarshal(body, into)
}
