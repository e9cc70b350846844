package p11

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"time"
)

// A login that fails for an unclear reason may still have cost an attempt, so the wait before the
// next one doubles from the first of these to the second.
const (
	firstLoginWait = 2 * time.Second
	lastLoginWait  = 5 * time.Minute
)

// pinHistory is what one token has answered to each PIN. Only the holder of the login's turn, or
// a C_Login that is still running, may use it.
type pinHistory struct {
	// PINs are known by a salted hash. Neither it nor the salt leaves the process.
	salt    string
	records map[[sha256.Size]byte]*pinRecord

	mark    string     // the latest refusal that a guard told of
	suspect *pinRecord // the PIN that our source gave at that time
}

type pinRecord struct {
	worked  bool  // the token has accepted it
	refusal error // the answer after which it is never tried again
	counted bool  // the token's flags showed that the latest attempt was a wrong PIN

	failure error // the latest answer that was neither acceptance nor refusal
	wait    time.Duration
	retryAt time.Time
}

func newPINHistory() *pinHistory {
	return &pinHistory{salt: rand.Text(), records: map[[sha256.Size]byte]*pinRecord{}}
}

func (h *pinHistory) record(user uint, pin string) *pinRecord {
	fingerprint := sha256.Sum256(fmt.Appendf(nil, "%s %d %s", h.salt, user, pin))
	if h.records[fingerprint] == nil {
		h.records[fingerprint] = &pinRecord{}
	}
	return h.records[fingerprint]
}

// suspects reports whether a guard's mark stands for this PIN. The process that was refused
// shares our source, so the value that the source gives when a mark is first seen is taken for
// the wrong one, and only a later value is worth an attempt.
func (h *pinHistory) suspects(mark string, pin *pinRecord) bool {
	if mark != h.mark {
		h.mark = mark
		h.suspect = pin
	}
	return pin == h.suspect
}

func (r *pinRecord) backOff(failure error) {
	r.failure = failure
	r.wait = min(max(2*r.wait, firstLoginWait), lastLoginWait)
	r.retryAt = time.Now().Add(r.wait)
}
