package peac

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/trust"
)

// §7.4, with the examples of RFC 7638 §3.1 and RFC 8037 §A.3.
func TestThumbprint(t *testing.T) {
	const modulus = "0vx7agoebGcQSuuPiLJXZptN9nndrQmbXEps2aiAFbWhM78LhWx4cbbfAAtVT86zwu1RK7aPFFxuhDR1L6tSoc_BJECPebWKRXjBZCiFV4n3oknjhMstn64tZ_2W-" +
		"5JsGY4Hc5n9yBXArwl93lqt7_RN5w6Cf0h4QyQ5v-65YGjQR0_FDW2QvzqY368QQMicAtaSqzs8KJZgnYb9c7d0zgdAZHzu6qMQvRL5hajrn1n91CbOpbISD08qNLyrdkt-" +
		"bFTWhAI4vMQFh6WeZu0fM4lFd2NcRwr3XPksINHaQ-G_xBniIqbw0Ls1jF44-csFCur-kEgU8awapJzKnqDKgw"
	for want, text := range map[string]string{
		"NzbLsXh8uDCcd-6MNwXF4W_7noWXFZAfHkxZsRGC9Xs": `{"kty":"RSA","n":"` + modulus + `","e":"AQAB","alg":"RS256","kid":"2011-04-29"}`,
		"kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k": `{"kty":"OKP","crv":"Ed25519","x":"11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"}`,
	} {
		var key jose.JSONWebKey
		must.Do(key.UnmarshalJSON([]byte(text)))
		if got := must.Get(thumbprintOf(key.Key)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestALimitWithAFractionLoadsWithAWarning(t *testing.T) {
	k := newKey("k")
	for limit, want := range map[json.Number]string{
		"2":   "",
		"2.0": "",
		"2.5": "the PEAC policy's limits.max_redirects must be a whole number, and 2.5 is read as 2",
	} {
		r := newRig(t, object{"mode": offlineOnly, "limits": object{"max_redirects": limit}})
		r.keep(k)
		if got := strings.Join(r.judge(k.receipt(issuer)).Warnings, "; "); got != want {
			t.Errorf("%s: got the warnings %q", limit, got)
		}
	}
}

func TestBadPoliciesAreRefusedByName(t *testing.T) {
	allow := func(entry string) object { return object{"issuer_allowlist": []string{entry}} }
	pin := func(issuer, thumbprint string) object {
		return object{"pinned_keys": []object{{"issuer": issuer, "jwk_thumbprint_sha256": thumbprint}}}
	}
	good := strings.Repeat("A", 43)
	for _, c := range []struct {
		section string
		members object
		want    string
	}{
		{"§4.1", object{"policy_version": nil}, "policy_version must be"},
		{"§4.1", object{"policy_version": "peac-verifier-policy/0.2"}, "newer_format"},
		{"§4.1", object{"mode": nil}, "mode is required"},
		{"§4.1", object{"network": nil}, "network is required"},
		{"§4.1", object{"limits": nil}, "limits is required"},
		{"§4.1", object{"issuer_allow_list": []string{issuer}}, "unknown key issuer_allow_list"},
		{"§4.1", object{"issuer_allowlist": issuer}, "must be a list"},
		{"§4.1", object{"issuer_allowlist": []any{nil}}, "null"},
		{"§5", object{"mode": "online"}, "mode must be"},
		{"§6.3", allow("example.com"), `begin with "https://"`},
		{"§6.3", allow("http://example.com"), `begin with "https://"`},
		{"§6.3", allow("https://example.com/v1"), "has a path"},
		{"§6.3", allow("https://example.com/"), "final slash"},
		{"§6.3", allow("https://me@example.com"), "not of the form"},
		{"§6.3", allow("https://example.com:65536"), "port"},
		{"§6.3", allow("https://*example.com"), `"*"`},
		{"§6.3", allow("https://api.*.com"), `"*"`},
		{"§6.3", allow("https://*.com"), "needs a domain"},
		{"§6.3", allow("https://*.11.0.0.1"), "needs a domain"},
		{"§7.3", pin("", good), "pinned_keys[0].issuer"},
		{"§7.3", pin("https://*.example.com", good), "pinned_keys[0].issuer"},
		{"§7.3", pin(issuer, ""), "43 characters"},
		{"§7.3", object{"pinned_keys": []any{nil}}, "null"},
		{"§7.4", pin(issuer, good+"="), "43 characters"},
		{"§7.4", pin(issuer, strings.Repeat("00", 32)), "is in hex, and must be in base64url invalid_config if it is an RFC 7638 thumbprint, write it as " + good},
		{"§8.1", object{"network": object{"https_only": 1}}, "true or false"},
		{"§9.1", object{"limits": object{"max_jwks_keys": -1}}, "limits.max_jwks_keys"},
	} {
		_, err := parsePolicy(policyText(c.members))
		if f := fault.From(err); err == nil || !strings.Contains(fmt.Sprint(f.Message, " ", f.Code, " ", f.Hint), c.want) {
			t.Errorf("%s %v: got %v, want %q", c.section, c.members, err, c.want)
		}
	}
	for text, want := range map[string]string{
		"{\n\"mode\": 1,\n}": "line 3",
		`{"issuer_allowlist":["https://a.test"],` + string(policyText(object{"issuer_allowlist": []string{}}))[1:]: "already defined",
	} {
		if _, err := parsePolicy([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

// §2, §8.1 and §9.1: a policy is safe by default.
func TestDefaultsInAFileAsPeopleSaveIt(t *testing.T) {
	var text bytes.Buffer
	must.Do(json.Indent(&text, policyText(object{"issuer_allowlist": []string{issuer}}), "", "\t"))
	m := must.Get(parsePolicy([]byte("\ufeff" + strings.NewReplacer("\n", "\r\n", "/", `\/`).Replace(text.String()))))
	if m.Network != (network{true, true, false}) || m.Limits != (limits{262144, 65536, 20, 3, 5000, 65536}) || m.Allowlist[0] != issuer {
		t.Errorf("got %+v", m.settings)
	}
}

// §10.3.
func TestPolicyPack(t *testing.T) {
	enterprise, k := testpki.Root("Enterprise"), newKey("k")
	v := &trust.Verifier{Policy: trust.Pin(enterprise.Cert), State: trust.DirState(t.TempDir())}
	packed := func(by *testpki.Identity, version int64) fstest.MapFS {
		folder := fstest.MapFS{
			packPolicy:              {Data: policyText(object{"mode": offlineOnly, "pinned_keys": []object{k.pin("k")}})},
			"jwks/example.com.json": {Data: []byte(encode(jwks(k)))},
		}
		var manifest bytes.Buffer
		must.Get(pack.SignFiles(t.Context(), &manifest, pack.Dir(folder), by.Signer(), formats.Options{Pack: formats.PackOptions{Series: "policy", Version: version}}))
		folder[formats.PackManifest] = &fstest.MapFile{Data: manifest.Bytes()}
		return folder
	}
	policy := must.Get(loadPack(t.Context(), packed(enterprise, 2), v, trust.Request{}))
	if got := judge(policy, k.receipt(issuer), trust.Request{}).Summary; got != pinnedIssuer {
		t.Error(got)
	}

	opened, widened, unsigned := packed(enterprise, 2), packed(enterprise, 2), packed(enterprise, 2)
	opened[packPolicy].Data = policyText(nil)
	widened["jwks/other.test_8443.json"] = widened["jwks/example.com.json"]
	delete(unsigned, formats.PackManifest)
	for code, folder := range map[fault.Code]fstest.MapFS{
		fault.InvalidSignature: opened, fault.UnsignedContent: widened, fault.InvalidConfig: unsigned,
		fault.RolledBack: packed(enterprise, 1), fault.UnknownSigner: packed(testpki.Root("Enterprise"), 3),
	} {
		if _, err := loadPack(t.Context(), folder, v, trust.Request{}); fault.CodeOf(fault.Or(fault.InvalidConfig, err)) != code {
			t.Errorf("want %s, got %v", code, err)
		}
	}

	// §2: decisions are auditable, so the digest names the keys as well as the policy.
	if same, other := must.Get(load(unsigned, packPolicy)), must.Get(load(widened, packPolicy)); same.Digest() != policy.Digest() || other.Digest() == policy.Digest() {
		t.Errorf("digests %s, %s and %s", policy.Digest(), same.Digest(), other.Digest())
	}
}

func TestFrozenSamples(t *testing.T) {
	report := judge(must.Get(Load("testdata/policy.json")), string(must.Get(os.ReadFile("testdata/bundle.json"))), trust.Request{At: time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)})
	if got := report.Summary; got != pinnedIssuer || len(report.Signatures) != 2 {
		t.Error(got)
	}
	if _, err := Load("testdata/absent.json"); fault.CodeOf(err) != fault.InvalidConfig {
		t.Error(err)
	}
}

func FuzzRead(f *testing.F) {
	k := newKey("k")
	closed := must.Get(contents{"p": policyText(object{"mode": offlineOnly, "issuer_allowlist": []string{issuer}})}.policy("p"))
	f.Add(k.sign(object{"iss": issuer, "exp": 1, "ext": object{}}))
	f.Add(string(must.Get(os.ReadFile("testdata/bundle.json"))))
	f.Add(string(must.Get(os.ReadFile("testdata/policy.json"))))
	f.Add("https://[::ffff:11.0.0.1]:0443/x")
	f.Fuzz(func(t *testing.T, text string) {
		if judge(closed, text, trust.Request{}).Verdict == trust.Accepted {
			t.Error("accepted with no key of the verifier's")
		}
		if m, err := parsePolicy([]byte(text)); err == nil && len(m.allowed) != len(m.Allowlist) {
			t.Error("an entry was lost")
		}
		if o, err := originOf(text); err == nil {
			if again, err := originOf(o.String()); err == nil && again != o {
				t.Errorf("%s has a second spelling, %s", o, again)
			}
		}
	})
}
