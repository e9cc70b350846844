package peac

import (
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/trust"
)

func listing(mode string, entries ...string) object {
	return object{"mode": mode, "issuer_allowlist": entries}
}

// §6.3 and §6.4.
func TestAllowlist(t *testing.T) {
	k := newKey("k")
	r := newRig(t, listing(networkAllowed, "https://*.example.com", "https://API.example.com:443", "https://example.com:8443"), k)
	for iss, entry := range map[string]string{
		"https://api.example.com":         "https://api.example.com",
		"https://Api.Example.com.:443/v1": "https://api.example.com",
		"https://shop.example.com":        "https://*.example.com",
		"https://example.com:8443":        "https://example.com:8443",
	} {
		r.want(iss, k.receipt(iss), allowedIssuer)
		if basis := r.judge(k.receipt(iss)).Signatures[0].Basis; !strings.HasSuffix(basis, " "+entry) {
			t.Errorf("%s: %s", iss, basis)
		}
	}
	if _, ok := r.entryFor(must.Get(originOf("https://a.b.example.com"))); !ok {
		t.Error("a wildcard covers any depth")
	}
	r.asked("/")
	for _, iss := range []string{issuer, "http://api.example.com", "http://shop.example.com:443", "https://api.example.com:8443", "https://badexample.com", "https://api.example.com.other.test"} {
		r.want(iss, k.receipt(iss), fault.IssuerNotAllowed)
	}
	for _, iss := range []string{"", "api.example.com", "https://api.example.com@other.test", "https://*.example.com", "https://.example.com"} {
		r.want(iss, k.receipt(iss), fault.MalformedDocument)
	}
	if r.asked("/") > 0 {
		t.Error("an issuer that is not allowed was asked for keys")
	}

	open := newRig(t, listing(networkAllowed), k)
	open.want("§6.4, an empty list", k.receipt(issuer), unverified)
	open.want("§6.4, other checks still apply", newKey("k").receipt(issuer), fault.InvalidSignature)
}

// §7.5 and §13.1.
func TestPins(t *testing.T) {
	current, next, unpinned := newKey("current"), newKey("next"), newKey("unpinned")
	renamed := key{current.JSONWebKey}
	renamed.KeyID = "renamed"
	r := newRig(t, object{"pinned_keys": []object{current.pin("current"), next.pin("")}}, current, next, unpinned, renamed)
	r.want("pinned with its kid", current.receipt(issuer), pinnedIssuer)
	r.want("pinned with any kid", next.receipt(issuer), pinnedIssuer)
	r.want("under another kid", renamed.receipt(issuer), fault.PolicyViolation)
	r.want("forged", newKey("current").receipt(issuer), fault.InvalidSignature)
	for _, spelling := range []string{issuer, "https://EXAMPLE.com.:0443/", "https://ｅxample.com"} {
		r.want("not pinned, "+spelling, unpinned.receipt(spelling), fault.PolicyViolation)
	}
	if r.judge(unpinned.receipt(issuer)).Signatures[0].Intact != nil {
		t.Error("a key that is not pinned reached the cryptographic check")
	}
	r.want("an issuer with no pins", current.receipt("https://shop.example.com"), unverified)

	both := newRig(t, object{"pinned_keys": []object{current.pin("")}, "issuer_allowlist": []string{"https://other.test"}}, current)
	both.want("§6.4, a pin is no allowlist entry", current.receipt(issuer), fault.IssuerNotAllowed)
}

// §5.1.
func TestOfflineOnly(t *testing.T) {
	kept, published := newKey("kept"), newKey("published")
	r := newRig(t, listing(offlineOnly, issuer, "https://shop.example.com"), published)
	r.keep(kept)
	r.want("a local key", kept.receipt(issuer), allowedIssuer)
	r.want("another issuer's key", kept.receipt("https://shop.example.com"), fault.KeyNotFound)
	r.want("a published key", published.receipt(issuer), fault.KeyNotFound)
	if r.asked("/") > 0 {
		t.Error("the network was used")
	}
}

// §5.1: a pin is key material when the receipt brings the key, and only then.
func TestACertificateCountsOnlyIfPinned(t *testing.T) {
	id := testpki.Root("Issuer")
	var receipt strings.Builder
	must.Get(jws.SignAttached(t.Context(), &receipt, strings.NewReader(encode(object{"iss": issuer})), id.Signer(), formats.Options{}))
	newRig(t, listing(offlineOnly, issuer)).want("allowed", receipt.String(), fault.KeyNotFound)
	pins := []object{{"issuer": issuer, "jwk_thumbprint_sha256": must.Get(thumbprintOf(id.Cert.PublicKey))}}
	r := newRig(t, object{"mode": offlineOnly, "pinned_keys": pins})
	r.want("pinned", receipt.String(), pinnedIssuer)

	// Read by another parser, it would have met no limit.
	envelope := must.Get(jws.Parse(t.Context(), strings.NewReader(receipt.String()), formats.ParseOptions{}))
	envelope.Signatures[0].Issuer = issuer
	if report := must.Get((&trust.Verifier{Policy: trust.New(r.model)}).Judge(t.Context(), envelope, trust.Request{})); report.Verdict != trust.Rejected {
		t.Error(report.Verdict)
	}
}

// §5.2.
func TestOfflinePreferred(t *testing.T) {
	kept, published := newKey("kept"), newKey("published")
	r := newRig(t, listing(offlinePreferred, issuer), published)
	r.keep(kept)
	r.want("a local key", kept.receipt(issuer), allowedIssuer)
	if r.asked("/") > 0 {
		t.Error("the network was used")
	}
	r.want("a published key", published.receipt(issuer), allowedIssuer)

	blocked := newRig(t, listing(offlinePreferred, issuer), published)
	blocked.address = "10.0.0.1"
	blocked.want("blocked", published.receipt(issuer), fault.KeyFetchBlocked)
}

// §5.3: the issuer is asked first, so a key that it has withdrawn is refused.
func TestNetworkAllowed(t *testing.T) {
	kept := newKey("kept")
	for address, outcome := range map[string]any{"11.0.0.1": fault.KeyNotFound, "10.0.0.1": allowedIssuer} {
		r := newRig(t, listing(networkAllowed, issuer))
		r.keep(kept)
		r.address = address
		r.want(address, kept.receipt(issuer), outcome)
	}
}

// §9.2, each limit at its value and one below.
func TestLimitsFailClosed(t *testing.T) {
	k, spare := newKey("k"), newKey("spare")
	receipt := k.sign(object{"iss": issuer, "ext": "12345", "extensions": object{}})
	for name, value := range map[string]int{
		"max_receipt_bytes": len(receipt), "max_extension_bytes": 9, "max_jwks_keys": 2, "max_jwks_bytes": len(encode(jwks(k, spare))),
	} {
		newRig(t, object{"limits": object{name: value}}, k, spare).want(name, receipt+"\n", unverified)
		for _, limit := range []int{value - 1, 0} {
			r := newRig(t, object{"limits": object{name: limit}}, k, spare)
			r.want(name, receipt, fault.TooLarge)
			r.want(name+" in a bundle", bundle(object{issuer: jwks(k, spare)}, receipt), fault.TooLarge)
			if err := r.addSnapshot("jwks/example.com.json", []byte(encode(jwks(k, spare)))); strings.Contains(name, "jwks") && fault.CodeOf(err) != fault.TooLarge {
				t.Errorf("%s in a snapshot: %v", name, err)
			}
		}
	}
}

func TestClaims(t *testing.T) {
	k, now := newKey("k"), time.Now().Unix()
	r := newRig(t, listing(offlineOnly, issuer))
	r.keep(k)
	r.want("current", k.sign(object{"iss": issuer, "iat": now + 30, "exp": float64(now) + 3600.5}), allowedIssuer)
	r.want("expired", k.sign(object{"iss": issuer, "exp": now - 1}), fault.SignatureExpired)
	r.want("expired long ago", k.sign(object{"iss": issuer, "exp": 0}), fault.SignatureExpired)
	r.want("issued later", k.sign(object{"iss": issuer, "iat": now + 3600}), fault.PolicyViolation)
	r.want("valid later", k.sign(object{"iss": issuer, "iat": now, "nbf": now + 3600}), fault.PolicyViolation)
	r.want("no time", k.sign(object{"iss": issuer, "exp": "tomorrow"}), fault.MalformedDocument)
	r.want("another claim", k.sign(object{"ISS": issuer}), fault.MalformedDocument)

	b64, parts := base64.RawURLEncoding.EncodeToString, strings.Split(k.receipt(issuer), ".")
	r.want("unsigned", b64([]byte(`{"alg":"none","kid":"k"}`))+"."+parts[1]+".", fault.DisallowedAlgorithm)
	r.want("changed", parts[0]+"."+b64([]byte(encode(object{"iss": issuer, "amt": 9})))+"."+parts[2], fault.InvalidSignature)
	r.want("two issuers", parts[0]+"."+b64([]byte(`{"iss":"https://a.test","iss":"`+issuer+`"}`))+"."+parts[2], fault.MalformedDocument)
	r.want("detached", parts[0]+".."+parts[2], fault.MalformedDocument)
}

func bundle(keys object, receipts ...string) string {
	return encode(object{"bundle_version": bundleVersion, "jwks": keys, "receipts": receipts})
}

// §10.1. Anyone can make a bundle, so its keys prove nothing until a pin or the verifier has them.
func TestBundles(t *testing.T) {
	genuine, forged := newKey("k"), newKey("k")
	of := func(k key) string { return bundle(object{issuer: jwks(k)}, k.receipt(issuer), k.receipt(issuer+"/v2")) }

	r := newRig(t, object{"mode": offlineOnly, "pinned_keys": []object{genuine.pin("k")}})
	r.want("pinned", of(genuine), pinnedIssuer)
	r.want("forged", of(forged), fault.PolicyViolation)
	r.want("one forged", bundle(object{issuer: jwks(genuine)}, genuine.receipt(issuer), forged.receipt(issuer)), fault.InvalidSignature)
	r.want("without the JWKS", bundle(object{"https://other.test": jwks(genuine)}, genuine.receipt(issuer)), fault.KeyNotFound)
	r.want("no receipts", bundle(nil), fault.NoSignature)
	r.want("null keys", bundle(object{issuer: nil}), fault.MalformedDocument)
	r.want("newer", `{"bundle_version":"signmill-peac-bundle/2","receipts":1}`, fault.NewerFormat)

	r = newRig(t, listing(offlineOnly, issuer))
	r.want("allowed, with the sender's key", of(forged), unverified)
	r.keep(genuine)
	r.want("allowed, with our key", of(genuine), allowedIssuer)
	r.want("forged, with our key", of(forged), fault.InvalidSignature)
	newRig(t, listing(networkAllowed, issuer), genuine).want("forged, with the issuer's key", of(forged), fault.InvalidSignature)
}
