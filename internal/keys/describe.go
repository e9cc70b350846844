package keys

import (
	"maps"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
)

// Description tells an operator how a profile's key stands.
type Description struct {
	Profile   string    `json:"profile"`
	State     string    `json:"state"` // signing, standby, pending, expired, revoked or unavailable
	ID        string    `json:"key_id,omitempty"`
	Subject   string    `json:"subject,omitempty"`
	Scope     string    `json:"scope,omitempty"`
	NotBefore time.Time `json:"not_before,omitzero"`
	NotAfter  time.Time `json:"not_after,omitzero"`
	Expires   time.Time `json:"expires,omitzero"` // its certificate
	Problem   string    `json:"problem,omitempty"`
}

var states = map[fault.Code]string{
	"": "standby", fault.CertificateNotYetValid: "pending", fault.CertificateExpired: "expired", fault.KeyRevoked: "revoked",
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
		d.State, d.Problem = "unavailable", err.Error()
	}
	if c := k.Certified(); c != nil {
		d.ID, d.Subject, d.Scope = c.ID, c.Chain[0].Subject.String(), c.Scope.String()
		d.NotBefore, d.NotAfter, d.Expires = c.NotBefore, c.NotAfter, c.Chain[0].NotAfter
	}
	return d
}
