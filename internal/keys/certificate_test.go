package keys

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func TestWhichCertificateSigns(t *testing.T) {
	root := testpki.Root("Root", valid(-900*day, 9000*day))
	vendor := testpki.Root("Vendor", valid(-900*day, 9000*day))
	id := root.Issue("Seal", signing.ES256)
	self := &testpki.Identity{Cert: &x509.Certificate{Subject: id.Cert.Subject}, Key: id.Key}
	long := valid(-day, 8000*day)
	var (
		renewal    = recertify(root, id, valid(-time.Hour, 700*day))
		future     = recertify(root, id, valid(day, 700*day))
		expired    = recertify(root, id, valid(-700*day, -day))
		encipher   = recertify(root, id, long, usage(x509.KeyUsageKeyEncipherment))
		yubiKey    = recertify(vendor, id, long, named("YubiKey PIV Attestation 9c"), usage(0))
		noUsage    = recertify(vendor, id, long, named("Device"), usage(0))
		selfSigned = recertify(self, id, long)
		stranger   = recertify(vendor, id, long, named("Other"))
	)
	type list = []*x509.Certificate
	for name, c := range map[string]struct {
		stored list
		want   *x509.Certificate
		code   fault.Code
		text   string
	}{
		"not an attestation":           {stored: list{id.Cert, yubiKey}, want: id.Cert},
		"not one without key usage":    {stored: list{id.Cert, noUsage}, want: id.Cert},
		"not one for encipherment":     {stored: list{id.Cert, encipher}, want: id.Cert},
		"not a placeholder":            {stored: list{id.Cert, selfSigned}, want: id.Cert},
		"the one that is valid":        {stored: list{expired, id.Cert, future}, want: id.Cert},
		"the later of two renewals":    {stored: list{id.Cert, renewal}, want: renewal},
		"one that is stored twice":     {stored: list{id.Cert, id.Cert}, want: id.Cert},
		"two identities":               {stored: list{id.Cert, stranger}, code: fault.CertificateMismatch, text: "ambiguous"},
		"only encipherment":            {stored: list{encipher}, code: fault.CertificateMismatch, text: "key usage"},
		"only an attestation":          {stored: list{yubiKey}, code: fault.CertificateMismatch, text: "only attests"},
		"none":                         {code: fault.CertificateMismatch, text: "no certificate"},
		"only a future one":            {stored: list{expired, future}, code: fault.CertificateNotYetValid},
		"no attestation after the end": {stored: list{expired, yubiKey, noUsage}, code: fault.CertificateExpired},
	} {
		t.Run(name, func(t *testing.T) {
			for range 2 { // in both orders
				slices.Reverse(c.stored)
				token := holding(map[string]*testpki.Identity{"seal": id})
				token.stored = slices.Concat(c.stored, list{root.Cert, vendor.Cert})
				ring := openRing(t, seal(), token)
				if c.want != nil {
					wantSigner(t, ring, c.want)
				} else {
					wantFailure(t, ring, c.code, c.text)
				}
			}
		})
	}
}

// inFile returns a ring whose key's certificates are in a file, and the function that rewrites it.
func inFile(t *testing.T, id *testpki.Identity, certs ...*x509.Certificate) (*Ring, func(...*x509.Certificate)) {
	keys := seal()
	keys[0].Certificate = filepath.Join(t.TempDir(), "seal.pem")
	write := func(certs ...*x509.Certificate) {
		must.Succeed(t, os.WriteFile(keys[0].Certificate, testpki.PEM(slices.Concat(certs, id.Chain[1:])...), 0o600))
	}
	write(certs...)
	return openRing(t, keys, holding(map[string]*testpki.Identity{"seal": id})), write
}

func TestARenewalInTheSameFileTakesOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := testpki.Root("Root")
		id := root.Issue("Seal", signing.ES256, valid(-day, time.Hour))
		renewal := recertify(root, id, valid(time.Hour, 100*day))
		ring, _ := inFile(t, id, renewal, id.Cert)
		wantSigner(t, ring, id.Cert)
		time.Sleep(time.Hour + time.Millisecond)
		wantSigner(t, ring, renewal)
	})
}

func TestARenewalThatIsAddedLaterIsFound(t *testing.T) {
	for name, added := range map[string]time.Duration{"before the end": time.Minute, "hours after it": 5 * time.Hour} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				root := testpki.Root("Root")
				id := root.Issue("Seal", signing.ES256, valid(-day, 10*time.Minute))
				renewal := recertify(root, id, valid(0, 100*day))
				ring, write := inFile(t, id, id.Cert)
				time.Sleep(added)
				write(id.Cert, renewal)
				time.Sleep(max(time.Until(id.Cert.NotAfter), time.Minute+time.Second))
				wantSigner(t, ring, renewal)
			})
		})
	}
}

func TestARenewalThatIsImportedIntoTheTokenIsFound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		root := testpki.Root("Root")
		id := root.Issue("Seal", signing.ES256, valid(-day, time.Hour))
		token := holding(map[string]*testpki.Identity{"seal": id})
		ring := openRing(t, seal(), token)
		renewal := recertify(root, id, valid(0, 100*day))
		token.set(func() { token.stored = append(token.stored, renewal) })
		time.Sleep(time.Hour)
		wantSigner(t, ring, renewal)
	})
}

func TestAnUnreadableFileDoesNotEndAValidCertificate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		id := testpki.Root("Root").Issue("Seal", signing.ES256, valid(-day, time.Minute))
		ring, write := inFile(t, id, id.Cert)
		write()
		time.Sleep(50 * time.Second)
		wantSigner(t, ring, id.Cert)
		time.Sleep(time.Minute)
		wantFailure(t, ring, fault.CertificateExpired, "could sign until")
	})
}

func TestWarnings(t *testing.T) {
	issuing := testpki.Root("Root").Issue("Issuing", signing.ES256, testpki.AsCA)
	ec := issuing.Issue("Seal", signing.ES256)
	rsa := issuing.Issue("Seal", signing.PS256)
	for _, c := range []struct {
		chain []*x509.Certificate
		want  string
	}{
		{ec.Chain, ""},
		{ec.Chain[:2], ""}, // recipients have the root
		{ec.Chain[:1], `lacks its issuer "CN=Issuing`},
		{rsa.Chain, "RSA key has 2048 bits"},
	} {
		key := &Key{Settings: &config.Key{URI: "seal"}}
		certified := &Certified{Chain: c.chain, NotAfter: c.chain[0].NotAfter}
		key.certificates.Store(&certificates{first: certified})
		got := strings.Join(key.Warnings(), "\n")
		if !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
}
