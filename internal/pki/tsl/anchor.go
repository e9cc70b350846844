package tsl

import (
	"cmp"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"maps"
	"slices"
	"time"
)

// The notice in the Official Journal that names the signers of the list of lists.
const (
	// DefaultURL is where the European Commission publishes the list of lists.
	DefaultURL = "https://ec.europa.eu/tools/lotl/eu-lotl.xml"

	journalNotice = "https://eur-lex.europa.eu/eli/C/2026/1944/oj"
)

var journalDate = time.Date(2026, 4, 15, 0, 0, 0, 0, time.UTC)

// journalSigners has the SHA-256 of each certificate in that notice.
var journalSigners = signers{
	"c0641c4f7d56c431b1c924742db7fce9c1eef7d7fd212113a2768486b3abcdc5": true,
	"e0a620fbb6747362bb933ac44169d676a553444716cf5f31605f12a22b8396b1": true,
	"df7e29360c34b2b8d6d5f40325c1d4d12c9922cecd33b7407674a74b2b3ca1e5": true,
	"b63d416744e7098bf9ec2caa596a93bc2468e37f8284ba65ecc061711bcbaa18": true,
	"236103f03a8031ae8f47f9059bf8de38564cdbfebedde4a597d50f8980aa653b": true,
	"d2064fdd70f6982dcc516b86d9d5c56aea939417c624b2e478c0b29de54f8474": true,
}

// signers is a set of those who may sign a list, by the SHA-256 of a certificate or of its key.
type signers map[string]bool

func fingerprint(der []byte) string { return fmt.Sprintf("%x", sha256.Sum256(der)) }

func signersOf(all []*x509.Certificate) signers {
	set := signers{}
	for _, cert := range all {
		set[fingerprint(cert.RawSubjectPublicKeyInfo)] = true
	}
	return set
}

func (s signers) include(cert *x509.Certificate) bool {
	return s[fingerprint(cert.Raw)] || s[fingerprint(cert.RawSubjectPublicKeyInfo)]
}

// anchor is where trust in the lists starts.
type anchor struct {
	signers signers
	date    time.Time // lists of lists from this time on replace the signers
	journal bool      // it is the built-in notice, and not the user's choice
}

// anchorOf returns the built-in anchor unless other certificates are given.
func anchorOf(given []*x509.Certificate) anchor {
	isOther := func(cert *x509.Certificate) bool { return !journalSigners.include(cert) }
	if len(given) == 0 || len(given) == len(journalSigners) && !slices.ContainsFunc(given, isOther) {
		return anchor{journalSigners, journalDate, true}
	}
	// The user's notice has no date here, but is no older than its newest certificate.
	newest := slices.MaxFunc(given, func(a, b *x509.Certificate) int { return a.NotBefore.Compare(b.NotBefore) })
	return anchor{signers: signersOf(given), date: newest.NotBefore}
}

// follow goes through lists of lists from the oldest, and returns those that the signers of their
// time have signed. Each names the next signers; one that changes them is called a pivot.
func (a anchor) follow(candidates []*List) (accepted []*List) {
	trusted := a.signers
	bySequence := func(a, b *List) int { return cmp.Compare(a.Sequence, b.Sequence) }
	for _, list := range slices.SortedStableFunc(slices.Values(candidates), bySequence) {
		// Two files may hold the same list, which its predecessor's signers have signed.
		repeated := slices.ContainsFunc(accepted, func(l *List) bool { return l.Sequence == list.Sequence && l.signer.Equal(list.signer) })
		if !repeated && !trusted.include(list.signer) {
			continue
		}
		accepted = append(accepted, list)
		next := list.signersFor(func(p pointer) bool { return p.toItself })
		switch {
		case len(next) == 0:
		case !list.Issued.Before(a.date):
			trusted = next
		case !a.journal: // it may be older than the user's notice, so it retires none of those signers
			maps.Copy(next, a.signers)
			trusted = next
		}
	}
	return accepted
}

// signersFor returns all the signers that the chosen pointers name.
func (l *List) signersFor(chosen func(pointer) bool) signers {
	all := signers{}
	for _, p := range l.pointers {
		if chosen(p) {
			maps.Copy(all, p.signers)
		}
	}
	return all
}

// vouchesFor reports whether a country's list has a signer that the list of lists names for that
// country, or that the user has named. top is nil if there is no list of lists.
func (a anchor) vouchesFor(top, list *List) bool {
	forCountry := func(p pointer) bool { return !p.toItself && p.territory == list.Territory }
	if top != nil && top.signersFor(forCountry).include(list.signer) {
		return true
	}
	return top == nil && !a.journal && a.signers.include(list.signer)
}

func errSigner(list *List) error {
	if list.ofLists {
		return fmt.Errorf("its signer %q is named neither by the Official Journal or --list-signer, nor by a pivot", list.signer.Subject.CommonName)
	}
	return fmt.Errorf("no trusted list of lists names its signer %q for %s", list.signer.Subject.CommonName, list.Territory)
}
