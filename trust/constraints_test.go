package trust_test

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"net"
	"os/exec"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/ber"
	"github.com/signmill/signmill/internal/pki/dn"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/trust"
)

// RFC 5280 §4.2.1.10: an authority that is confined to its own names cannot pose as a listed
// subject. OpenSSL validates each chain too.
func TestNameConstraints(t *testing.T) {
	const permitted, excluded = ber.Context, ber.Context + 1
	directory := func(list byte, name string, critical bool) testpki.Edit {
		value := ber.Seq(ber.Encode(list, ber.Seq(ber.Encode(ber.Context+4, must.Get(dn.Parse(name))))))
		return func(c *x509.Certificate) {
			c.ExtraExtensions = []pkix.Extension{{Id: asn1.ObjectIdentifier{2, 5, 29, 30}, Critical: critical, Value: value}}
		}
	}
	mail := func(base string) testpki.Edit {
		return func(c *x509.Certificate) { c.PermittedEmailAddresses = []string{base} }
	}
	_, network, _ := net.ParseCIDR("10.0.0.0/8")
	root := testpki.Root("Root")
	for name, c := range map[string]struct {
		limit   testpki.Edit
		allowed bool
	}{
		"own organization":     {directory(permitted, "O=signmill  tests", true), true},
		"another organization": {directory(permitted, "O=Other", false), false},
		"a longer name":        {directory(permitted, "OU=Sales,CN=Alice,O=Signmill Tests", false), false},
		"excluded":             {directory(excluded, "CN=Alice,O=Signmill Tests", false), false},
		"another is excluded":  {directory(excluded, "CN=Bob,O=Signmill Tests", true), true},
		"own mail host":        {mail("example.com"), true},
		"own mailbox":          {mail("alice@example.com"), true},
		"hosts below":          {mail(".example.com"), false},
		"a host's last part":   {mail("ample.com"), false},
		"own domain":           {func(c *x509.Certificate) { c.PermittedDNSDomains = []string{"example.com"} }, true},
		"excluded domain":      {func(c *x509.Certificate) { c.ExcludedDNSDomains = []string{"example.com"} }, false},
		"a form that it lacks": {func(c *x509.Certificate) { c.PermittedURIDomains = []string{"example.org"} }, true},
		"excluded addresses":   {func(c *x509.Certificate) { c.ExcludedIPRanges = []*net.IPNet{network} }, false},
	} {
		t.Run(name, func(t *testing.T) {
			confined := root.Issue("Confined", signing.ES256, testpki.AsCA, c.limit)
			alice := confined.Issue("Alice", signing.ES256, func(c *x509.Certificate) {
				c.EmailAddresses, c.DNSNames, c.IPAddresses = []string{"alice@example.com"}, []string{"sign.example.com"}, []net.IP{{10, 0, 0, 1}}
			})
			f := newFolder(t, map[string]*testpki.Identity{"root": root, "confined": confined, "alice": alice})
			openssl := exec.CommandContext(t.Context(), "openssl", "verify", "-CAfile", "root.pem", "-untrusted", "confined.pem", "alice.pem")
			openssl.Dir = string(f)
			if out, err := openssl.CombinedOutput(); (err == nil) != c.allowed {
				t.Errorf("openssl disagrees: %s", out)
			}
			v := f.verifier(`signers: [{name: Alice, authority: gov, subject: "CN=Alice,O=Signmill Tests"}]
authorities: [{name: gov, active_roots: [{certificate: root.pem}]}]`)
			expect(t, v, document(by(alice)), trust.Request{}, map[bool]fault.Code{false: fault.UntrustedSigner}[c.allowed])
		})
	}
}

func TestAnAuthorityConfinedToMailVouchesForNoTime(t *testing.T) {
	a := newArchive()
	for usage, code := range map[x509.ExtKeyUsage]fault.Code{x509.ExtKeyUsageEmailProtection: fault.CertificateExpired, x509.ExtKeyUsageTimeStamping: ""} {
		confined := a.root.Issue("Confined", signing.ES256, testpki.AsCA, valid(-900, 9), func(c *x509.Certificate) { c.ExtKeyUsage = []x509.ExtKeyUsage{usage} })
		tsa := confined.Issue("TSA", signing.ES256, asTSA, valid(-900, 9))
		expect(t, a.verifier(), document(stamped(by(a.signer), stamp(tsa, day(-850), false))), trust.Request{}, code)
	}
}

// Hardware signing specification §7.2, step 3, where the sender writes the certificate.
func TestAPinnedKeyEndsWithItsEnrolment(t *testing.T) {
	a := newArchive()
	v := newFolder(t, map[string]*testpki.Identity{"root": a.root}).verifier("timestamp_authorities: [root.pem]\n" +
		"signers: [{name: Alice, spki_sha256: " + pinOf(a.signer) + ", until: " + day(-800).Format("2006-01-02") + "}]")
	expect(t, v, document(untouchable(t, by(reissued(a.signer, valid(-1, 1))))), trust.Request{}, fault.CertificateExpired)
	expect(t, v, document(stamped(by(a.signer), stamp(a.current, day(-850), false))), trust.Request{}, "")
}
