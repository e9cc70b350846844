package peac

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/netguard"
	"github.com/signmill/signmill/internal/textfile"
)

const (
	policyName    = "peac-verifier-policy/"
	policyVersion = policyName + "0.1"
)

// The modes.
const (
	offlineOnly      = "offline_only"
	offlinePreferred = "offline_preferred"
	networkAllowed   = "network_allowed"
)

// settings is the policy file.
type settings struct {
	Version   string   `yaml:"policy_version"`
	Mode      string   `yaml:"mode"`
	Allowlist []string `yaml:"issuer_allowlist"`
	Pins      []pin    `yaml:"pinned_keys"`
	Network   network  `yaml:"network"`
	Limits    limits   `yaml:"limits"`
}

type pin struct {
	Issuer     string `yaml:"issuer"`
	KeyID      string `yaml:"kid"`
	Thumbprint string `yaml:"jwk_thumbprint_sha256"`
}

type network struct {
	HTTPSOnly       bool `yaml:"https_only"`
	BlockPrivateIPs bool `yaml:"block_private_ips"`
	AllowRedirects  bool `yaml:"allow_redirects"`
}

type limits struct {
	ReceiptBytes   int `yaml:"max_receipt_bytes"`
	JWKSBytes      int `yaml:"max_jwks_bytes"`
	JWKSKeys       int `yaml:"max_jwks_keys"`
	Redirects      int `yaml:"max_redirects"`
	FetchTimeoutMS int `yaml:"fetch_timeout_ms"`
	ExtensionBytes int `yaml:"max_extension_bytes"`
}

// parsePolicy refuses unknown keys: a misspelt issuer_allowlist would open the policy to all.
func parsePolicy(data []byte) (*model, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	var members map[string]any
	if err := json.Unmarshal(text, &members); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(text[:syntax.Offset], []byte("\n")), err)
		}
		return nil, errors.New("is not a JSON object")
	}
	if version, _ := members["policy_version"].(string); version != policyVersion {
		if strings.HasPrefix(version, policyName) {
			return nil, fault.New(fault.NewerFormat, "policy_version is %q, and this release reads %q", version, policyVersion).WithHint("upgrade Signmill")
		}
		return nil, fmt.Errorf("policy_version must be %q", policyVersion)
	}
	for _, name := range []string{"mode", "network", "limits"} {
		if members[name] == nil {
			return nil, fmt.Errorf("%s is required", name)
		}
	}
	for _, name := range []string{"issuer_allowlist", "pinned_keys"} {
		// The decoder would drop it, and a list that is left empty restricts nothing.
		if list, _ := members[name].([]any); slices.Contains(list, nil) {
			return nil, fmt.Errorf("%s holds a null", name)
		}
	}
	m := &model{pins: map[origin][]pin{}, snapshots: map[origin]keySet{}, settings: settings{ // the defaults
		Network: network{HTTPSOnly: true, BlockPrivateIPs: true},
		Limits:  limits{ReceiptBytes: 256 << 10, JWKSBytes: 64 << 10, JWKSKeys: 20, Redirects: 3, FetchTimeoutMS: 5000, ExtensionBytes: 64 << 10},
	}}
	// JSON is YAML but for its tabs and "\/", and the YAML reader names a fault's line and key.
	if err := textfile.DecodeYAML([]byte(strings.NewReplacer("\t", " ", `\\`, `\\`, `\/`, "/").Replace(string(text))), &m.settings); err != nil {
		return nil, err
	}
	if err := m.check(); err != nil {
		return nil, err
	}
	written, _ := members["limits"].(map[string]any)
	m.warnings = fractions(written)
	m.discovery = newDiscovery(m.guard(), m.Limits)
	return m, nil
}

// fractions describes each limit that has a fraction, which the decoder cuts off. That is not an
// error, since a policy that is in use must go on loading.
func fractions(written map[string]any) (warnings []string) {
	for _, name := range slices.Sorted(maps.Keys(written)) {
		if limit, _ := written[name].(float64); limit != math.Trunc(limit) {
			warnings = append(warnings, fmt.Sprintf("the PEAC policy's limits.%s must be a whole number, and %v is read as %d", name, limit, int(limit)))
		}
	}
	return warnings
}

func (m *model) check() error {
	if !slices.Contains([]string{offlineOnly, offlinePreferred, networkAllowed}, m.Mode) {
		return fmt.Errorf("mode must be %s, %s or %s", offlineOnly, offlinePreferred, networkAllowed)
	}
	l := m.Limits
	values := map[string]int{
		"max_receipt_bytes": l.ReceiptBytes, "max_jwks_bytes": l.JWKSBytes, "max_jwks_keys": l.JWKSKeys,
		"max_redirects": l.Redirects, "fetch_timeout_ms": l.FetchTimeoutMS, "max_extension_bytes": l.ExtensionBytes,
	}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if values[name] < 0 || values[name] > 1<<30 {
			return fmt.Errorf("limits.%s must be between 0 and %d", name, 1<<30)
		}
	}
	for i, text := range m.Allowlist {
		pattern, err := parsePattern(text)
		if err != nil {
			return fmt.Errorf("issuer_allowlist[%d]: %q %w", i, text, err)
		}
		m.allowed = append(m.allowed, pattern)
	}
	for i, p := range m.Pins {
		issuer, err := parseOrigin(p.Issuer)
		if err != nil {
			return fmt.Errorf("pinned_keys[%d].issuer: %q %w", i, p.Issuer, err)
		}
		if err := checkThumbprint(p.Thumbprint); err != nil {
			return fmt.Errorf("pinned_keys[%d].jwk_thumbprint_sha256 %w", i, err)
		}
		m.pins[issuer] = append(m.pins[issuer], p)
	}
	return nil
}

func checkThumbprint(text string) error {
	if sum, err := hex.DecodeString(strings.ReplaceAll(text, ":", "")); err == nil && len(sum) == 32 {
		return fault.New(fault.InvalidConfig, "is in hex, and must be in base64url").
			WithHint("if it is an RFC 7638 thumbprint, write it as %s", base64.RawURLEncoding.EncodeToString(sum))
	}
	if _, err := base64.RawURLEncoding.Strict().DecodeString(text); err != nil || len(text) != 43 {
		return errors.New(`must be 43 characters of base64url, with no "=", "+" or "/"`)
	}
	return nil
}

// guard is the network policy.
func (s *settings) guard() netguard.Guard {
	g := netguard.Guard{
		HTTPSOnly: s.Network.HTTPSOnly, AllowPrivate: !s.Network.BlockPrivateIPs, SameOrigin: true,
		Timeout: time.Duration(s.Limits.FetchTimeoutMS) * time.Millisecond, MaxBytes: int64(s.Limits.JWKSBytes),
	}
	if s.Network.AllowRedirects {
		g.MaxRedirects = s.Limits.Redirects
	}
	return g
}
