package revocation

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"golang.org/x/crypto/ocsp"

	"github.com/signmill/signmill/fault"
)

// permanent marks a source's failure that waiting will not cure.
type permanent struct{ error }

func (p permanent) Unwrap() error { return p.error }

// isPermanent tells a source that can never give a usable answer from one that has an outage.
// Garbage, a stale answer or a bad signature is an outage: a proxy or an attacker may have caused it.
func isPermanent(err error) bool {
	if refusal, ok := errors.AsType[ocsp.ResponseError](err); ok {
		return refusal.Status == ocsp.Unauthorized || refusal.Status == ocsp.SignatureRequired
	}
	code := fault.CodeOf(err)
	return code == fault.TooLarge || code == fault.DisallowedAlgorithm ||
		errors.As(err, new(permanent)) || errors.Is(err, errExpired) || errors.Is(err, httpStatus(http.StatusGone))
}

// attempts gathers why each source failed, and whether trying again could help.
type attempts struct {
	reasons []string
	outage  bool
	blocked bool
	hint    string // the remedy that a permanent failure came with
}

func (t *attempts) note(url string, err error) {
	t.reasons = append(t.reasons, fmt.Sprintf("%.200q: %v", url, err))
	switch {
	case fault.CodeOf(err) == fault.AddressBlocked:
		t.blocked = true
	case !isPermanent(err):
		t.outage = true
	case fault.CodeOf(err) == fault.TooLarge:
		t.hint = fault.From(err).Hint
	}
}

// failure sums up the attempts. The hint is for the case that no source can ever work.
func (t *attempts) failure(what, hint string) error {
	if len(t.reasons) == 0 {
		t.reasons = []string{"the certificate names no HTTP address that gives it"}
	}
	code := fault.RevocationUnknown
	switch {
	case t.outage:
		code = fault.RevocationUnavailable
		hint = "jobs wait until the certificate authority answers; check that this machine can reach it"
	case t.blocked:
		code = fault.AddressBlocked
		hint = "if the host is yours, list it under allow_hosts in the config"
	case t.hint != "":
		hint = t.hint
	}
	return fault.New(code, "%s: %s", what, strings.Join(t.reasons, "; ")).WithHint("%s", hint)
}
