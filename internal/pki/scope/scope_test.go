package scope_test

import (
	"crypto/x509"
	"net/url"
	"reflect"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/scope"
	"github.com/signmill/signmill/internal/testkit/testpki"
)

func certificate(t *testing.T, uris ...string) *x509.Certificate {
	return testpki.Root("Scoped", func(c *x509.Certificate) {
		for _, text := range uris {
			u, err := url.Parse(text)
			if err != nil {
				t.Fatal(err)
			}
			c.URIs = append(c.URIs, u)
		}
	}).Cert
}

func TestScopeSurvivesTheCertificate(t *testing.T) {
	for uri, want := range map[string]scope.Scope{
		"signmill:scope:1?artifact=pades&artifact=pack&environment=prod&tenant=acme": {Tenant: "acme", Environment: "prod", Artifacts: []string{"pades", "pack"}},
		"signmill:scope:1?tenant=M%C3%BCller+%26+Co%3D%23":                           {Tenant: "Müller & Co=#"},
	} {
		if got := want.URI().String(); got != uri {
			t.Errorf("URI = %s, want %s", got, uri)
		}
		got, err := scope.Of(certificate(t, "https://example.com/", uri))
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("Of(%s) = %v, %v", uri, got, err)
		}
	}
	if got, err := scope.Of(certificate(t)); err != nil || !got.IsZero() || got.String() != "unrestricted" {
		t.Errorf("no scope gave %v, %v", got, err)
	}
}

func TestUnreadableScopeFailsClosed(t *testing.T) {
	for _, c := range []struct {
		code fault.Code
		uris []string
	}{
		{fault.NewerFormat, []string{"signmill:scope:2?tenant=a"}},
		{fault.Forbidden, []string{"signmill:scope:x?tenant=a"}},
		{fault.Forbidden, []string{"signmill:scope:1?region=eu"}},
		{fault.Forbidden, []string{"signmill:scope:1?tenant="}},
		{fault.Forbidden, []string{"signmill:scope:1?tenant=%zz"}},
		{fault.Forbidden, []string{"signmill:scope:1?tenant=a&tenant=b"}},
		{fault.Forbidden, []string{"signmill:scope:1?tenant=a", "signmill:scope:1?tenant=b"}},
	} {
		if _, err := scope.Of(certificate(t, c.uris...)); fault.CodeOf(err) != c.code {
			t.Errorf("%v: got %v, want %s", c.uris, err, c.code)
		}
	}
}

func TestPermits(t *testing.T) {
	s := scope.Scope{Tenant: "acme", Environment: "prod", Artifacts: []string{"pades", "pack"}}
	for use, want := range map[[3]string]fault.Code{
		{"acme", "prod", "pack"}:  "",
		{"other", "prod", "pack"}: fault.Forbidden,
		{"", "prod", "pack"}:      fault.Forbidden,
		{"acme", "test", "pack"}:  fault.Forbidden,
		{"acme", "prod", "jws"}:   fault.Forbidden,
	} {
		if err := s.Permits(use[0], use[1], use[2]); fault.CodeOf(err) != want {
			t.Errorf("%v: got %v, want %q", use, err, want)
		}
		if err := (scope.Scope{}).Permits(use[0], use[1], use[2]); err != nil {
			t.Errorf("the zero scope refused %v: %v", use, err)
		}
	}
}

// A scope that is read at all is written and read again with no limit lost.
func FuzzOf(f *testing.F) {
	f.Add("signmill:scope:1?artifact=pades&artifact=pack&environment=prod&tenant=M%C3%BCller+%26")
	f.Add("signmill:scope:2?tenant=a;b")
	f.Fuzz(func(t *testing.T, text string) {
		uri, err := url.Parse(text)
		if err != nil {
			return
		}
		first, err := scope.Of(&x509.Certificate{URIs: []*url.URL{uri}})
		if err != nil {
			return
		}
		if uri, err = url.Parse(first.URI().String()); err != nil {
			t.Fatal(err)
		}
		if again, err := scope.Of(&x509.Certificate{URIs: []*url.URL{uri}}); err != nil || !reflect.DeepEqual(again, first) {
			t.Fatalf("%v came back as %v, %v", first, again, err)
		}
	})
}
