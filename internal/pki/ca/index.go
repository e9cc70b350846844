package ca

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
)

// register is a list of issued certificates with a folder of their files. Intermediates have
// their own, because index.json holds end entities alone.
type register int

const (
	leaves register = iota
	intermediates
)

func (r register) index() string  { return [...]string{"index.json", "intermediates.json"}[r] }
func (r register) folder() string { return [...]string{"certs", "intermediates"}[r] }

// The statuses of a certificate. The index never holds Expired.
const (
	Active  = "active"
	Revoked = "revoked"
	Expired = "expired"
)

// Entry is the record of an issued certificate.
type Entry struct {
	Serial    Serial    `json:"serial"`
	Subject   string    `json:"subject"`
	NotBefore Timestamp `json:"not_before"`
	NotAfter  Timestamp `json:"not_after"`
	Status    string    `json:"status"`
	RevokedAt Timestamp `json:"revoked_at"`
	Reason    Reason    `json:"revocation_reason"`

	register register
}

// IsIntermediate reports whether the certificate is another authority's.
func (e Entry) IsIntermediate() bool { return e.register == intermediates }

// File names the certificate's file in the data directory.
func (e Entry) File() string { return e.register.folder() + "/" + e.Serial.String() + ".pem" }

// StatusAt returns the status to show at a time.
func (e Entry) StatusAt(now time.Time) string {
	if e.Status == Active && time.Time(e.NotAfter).Before(now) {
		return Expired
	}
	return e.Status
}

// valid reports whether the status, the time of revocation and its reason agree.
func (e Entry) valid() bool {
	_, known := e.Reason.Code()
	dated := !time.Time(e.RevokedAt).IsZero()
	return e.Serial.n != nil && (e.Status == Revoked && known && dated || e.Status == Active && e.Reason == "" && !dated)
}

// Serial is a serial or CRL number, written in lowercase hex of two digits or more.
type Serial struct{ n *big.Int }

// SerialOf wraps a number.
func SerialOf(n *big.Int) Serial { return Serial{n} }

// Int returns the number.
func (s Serial) Int() *big.Int { return s.n }

func (s Serial) String() string { return fmt.Sprintf("%02x", s.n) }

// MarshalText implements [encoding.TextMarshaler].
func (s Serial) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads hex as any tool prints it: in either case, with colons or after 0x.
func (s *Serial) UnmarshalText(text []byte) error {
	digits := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(string(text))), "0x")
	n, ok := new(big.Int).SetString(strings.ReplaceAll(digits, ":", ""), 16)
	if !ok || strings.ContainsAny(digits, "+-") {
		return errors.New("it is not a hexadecimal number")
	}
	s.n = n
	return nil
}

// Timestamp is written in RFC 3339 UTC, and as "" when zero.
type Timestamp time.Time

func (t Timestamp) String() string {
	if time.Time(t).IsZero() {
		return ""
	}
	return time.Time(t).UTC().Format(time.RFC3339)
}

// MarshalText implements [encoding.TextMarshaler].
func (t Timestamp) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (t *Timestamp) UnmarshalText(text []byte) error {
	if len(text) == 0 {
		return nil
	}
	return (*time.Time)(t).UnmarshalText(text)
}

// List returns the record of every certificate issued: end entities, then intermediates.
func (a *Authority) List() (entries []Entry, err error) {
	err = a.dir.view(func() error {
		entries, err = a.dir.entries()
		return err
	})
	return entries, err
}

func (d directory) entries() ([]Entry, error) {
	var all []Entry
	for _, r := range []register{leaves, intermediates} {
		if r == intermediates && !d.has(r.index()) {
			continue
		}
		var entries []Entry
		if err := d.read(r.index(), func(text []byte) error { return json.Unmarshal(text, &entries) }); err != nil {
			return nil, err
		}
		for i, entry := range entries {
			if !entry.valid() {
				return nil, d.damaged(r.index(), fmt.Errorf("entry %d lacks a serial, or its status, time and reason do not agree", i+1))
			}
			entry.register = r
			all = append(all, entry)
		}
	}
	return all, nil
}

// find returns the position of the entry with a serial, or -1.
func find(entries []Entry, serial *big.Int) int {
	return slices.IndexFunc(entries, func(e Entry) bool { return e.Serial.n.Cmp(serial) == 0 })
}

// file returns the register's index, made from those entries that belong in it.
func (r register) file(entries []Entry) (file, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	err := encoder.Encode(slices.DeleteFunc(slices.Clone(entries), func(e Entry) bool { return e.register != r }))
	return file{name: r.index(), data: text.Bytes()}, err
}

// take returns a counter's next number, and the counter's file as it must be once that is used.
func (d directory) take(name string) (*big.Int, file, error) {
	var s Serial
	if err := d.read(name, s.UnmarshalText); err != nil {
		return nil, file{}, err
	}
	if s.n.Sign() == 0 {
		return nil, file{}, d.damaged(name, errors.New("the counter is zero"))
	}
	return s.n, counterFile(name, new(big.Int).Add(s.n, big.NewInt(1))), nil
}

func counterFile(name string, next *big.Int) file {
	return file{name: name, data: []byte(Serial{next}.String())}
}

func (d directory) damaged(name string, cause error) error {
	return fault.New(fault.InvalidConfig, "%s cannot be used: %v", d.join(name), cause).
		WithHint("fix the file, or restore the whole data directory from a backup")
}
