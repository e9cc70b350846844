package ca

import (
	"context"
	"crypto"
	"slices"
	"time"

	"github.com/signmill/signmill/internal/pki/revlist"
	"github.com/signmill/signmill/signing"
)

// RevocationsFile holds the list of revoked keys.
const RevocationsFile = "revocations.json"

// Revocations signs and stores the list of revoked keys for offline verifiers. An empty tenant or
// environment means all.
//
// That list bans a key under every certificate. So a key that was certified again stays off it,
// unless it was compromised; its revoked certificates are returned as spared.
func (a *Authority) Revocations(ctx context.Context, tenant, environment string, hours int) (signed *revlist.Signed, spared []Entry, err error) {
	err = a.signed(ctx, func(key crypto.Signer) ([]file, error) {
		list := revlist.List{Tenant: tenant, Environment: environment, IssuedAt: time.Now()}
		// Verifiers refuse a list that is older than one they have seen, even if the clock was wrong.
		if text, err := readText(a.dir.locate(RevocationsFile)); err == nil {
			if last, err := revlist.Parse(text); err == nil && list.IssuedAt.Sub(last.IssuedAt) < time.Millisecond {
				list.IssuedAt = last.IssuedAt.Add(time.Millisecond)
			}
		}
		list.NextUpdate = hoursAfter(list.IssuedAt, hours)
		list.Revoked, spared, err = a.revokedKeys()
		if err != nil {
			return nil, err
		}
		text, err := revlist.Sign(ctx, list, key, a.Chain)
		if err != nil {
			return nil, err
		}
		signed, err = revlist.Parse(text)
		return []file{{name: RevocationsFile, data: text}}, err
	})
	return signed, spared, err
}

func (a *Authority) revokedKeys() (keys []revlist.Entry, spared []Entry, err error) {
	entries, err := a.dir.entries()
	if err != nil {
		return nil, nil, err
	}
	revoked := map[string][]Entry{} // by key id
	inUse := map[string]bool{}
	for _, entry := range entries {
		chain, err := a.dir.certificates(entry.File())
		if err != nil {
			return nil, nil, err
		}
		// An expired certificate still counts as in use, since what it signed in time must stay valid.
		id := signing.KeyID(chain[0])
		if entry.Status == Revoked {
			revoked[id] = append(revoked[id], entry)
		} else {
			inUse[id] = true
		}
	}
	for id, all := range revoked {
		slices.SortStableFunc(all, func(a, b Entry) int { return time.Time(a.RevokedAt).Compare(time.Time(b.RevokedAt)) })
		// A key is revoked from its first known compromise, or else from when its last certificate was.
		decisive := slices.IndexFunc(all, func(e Entry) bool { return e.Reason == "keyCompromise" })
		if decisive < 0 && inUse[id] {
			spared = append(spared, all...)
			continue
		}
		if decisive < 0 {
			decisive = len(all) - 1
		}
		keys = append(keys, revlist.Entry{KeyID: id, Reason: string(all[decisive].Reason), EffectiveAt: time.Time(all[decisive].RevokedAt)})
	}
	slices.SortFunc(spared, func(a, b Entry) int { return a.Serial.n.Cmp(b.Serial.n) })
	return keys, spared, nil
}
