package keys

import (
	"maps"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
)

// Description tells an operator the state of a profile's key.
type Description struct {
	Profile    string     `json:"profile"`
	State      string     `json:"state"` // signing, standby, pending, expired, revoked or unavailable
	ID         string     `json:"key_id,omitempty"`
	Subject    string     `json:"subject,omitempty"`
	Scope      string     `json:"scope,omitempty"`
	NotBefore  time.Time  `json:"not_before,omitzero"`
	NotAfter   time.Time  `json:"not_after,omitzero"`
	Expires    time.Time  `json:"expires,omitzero"` // its certificate
	Version    string     `json:"version,omitempty"`
	Protection Protection `json:"protection,omitempty"`
	Problem    string     `json:"problem,omitempty"`
}

// states names the state of a key that is not chosen, by the code of [Key.Usable].
var states = map[fault.Code]string{
	"": "standby", fault.CertificateNotYetValid: "pending", fault.CertificateExpired: "expired", fault.KeyRevoked: "revoked",
	fault.CertificateMismatch: "unavailable",
}

// Describe lists every profile's keys.
func (r *Ring) Describe(now time.Time, revoked map[string]bool) (keys []Description) {
	for _, profile := range slices.Sorted(maps.Keys(r.Profiles)) {
		chosen, _ := r.Choose(profile, now, revoked)
		for _, k := range r.Profiles[profile] {
			keys = append(keys, k.describe(profile, k == chosen, now, revoked))
		}
	}
	return keys
}

// DescribeLog lists the log's key, if there is one.
func (r *Ring) DescribeLog(now time.Time) []Description {
	if r.Log == nil {
		return nil
	}
	return []Description{r.Log.describe(r.Log.Owner, r.Log.Usable(now, nil) == nil, now, nil)}
}

func (k *Key) describe(profile string, chosen bool, now time.Time, revoked map[string]bool) Description {
	d := Description{Profile: profile, State: states[fault.CodeOf(k.Usable(now, revoked))]}
	if chosen {
		d.State = "signing"
	}
	if _, err := k.Signer(); err != nil && d.State != "revoked" {
		d.State = "unavailable"
		d.Problem = err.Error()
	}
	if c := k.certifiedAt(now); c != nil {
		d.ID = c.ID
		d.Subject = c.Chain[0].Subject.String()
		d.Scope = c.Scope.String()
		d.NotBefore, d.NotAfter = c.NotBefore, c.NotAfter
		d.Expires = c.Chain[0].NotAfter
	}
	info := k.Info()
	d.Version = info.Version
	d.Protection = info.Protection
	return d
}
