package plan

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// planFor plans a job to sign in/a.pdf with a profile, after edit has changed it.
func planFor(profile config.Profile, edit func(*tasks.Job)) *Plan {
	job := tasks.Job{Operation: tasks.Sign, Source: "s3://docs/in/a.pdf", To: "s3://docs/out/"}
	if edit != nil {
		edit(&job)
	}
	return must.Get(New(&config.Config{Profiles: map[string]*config.Profile{config.Default: &profile, "other": &profile}}, job))
}

func TestAsksFor(t *testing.T) {
	entry := audit.Entry{
		Kind: audit.Sign, Outcome: "succeeded", Source: "file:///srv/in/a.pdf", Profile: config.Default, Level: "B-T",
		Details: map[string]string{"name": "2026/a.pdf", "reason": "Invoice", "nonce": "first", "output_version": "x"},
	}
	for name, c := range map[string]struct {
		want bool
		edit func(*tasks.Job)
	}{
		"moved":           {true, func(*tasks.Job) {}},
		"overwriting":     {true, func(j *tasks.Job) { j.Overwrite = true }},
		"the same nonce":  {true, func(j *tasks.Job) { j.Nonce = "first" }},
		"a lower level":   {true, func(j *tasks.Job) { j.Level = "B-B" }},
		"another nonce":   {false, func(j *tasks.Job) { j.Nonce = "second" }},
		"a higher level":  {false, func(j *tasks.Job) { j.Level = "B-LT" }},
		"another reason":  {false, func(j *tasks.Job) { j.Reason = "Order" }},
		"no reason":       {false, func(j *tasks.Job) { j.Reason = "" }},
		"certifying":      {false, func(j *tasks.Job) { j.Certify = 1 }},
		"another name":    {false, func(j *tasks.Job) { j.Name = "b.pdf" }},
		"another profile": {false, func(j *tasks.Job) { j.Profile = "other" }},
		"extending":       {false, func(j *tasks.Job) { j.Operation, j.Level, j.Profile = tasks.Extend, "B-T", config.Default }},
	} {
		p := planFor(config.Profile{Level: formats.BB}, func(j *tasks.Job) {
			j.Reason = "Invoice"
			c.edit(j)
		})
		if got := p.AsksFor(entry); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}

	p := planFor(config.Profile{}, func(j *tasks.Job) { j.Reason = "Invoice" })
	failed, anotherTenants := entry, entry
	failed.Outcome = "failed"
	anotherTenants.Tenant = "shop"
	if p.AsksFor(failed) || p.AsksFor(anotherTenants) {
		t.Error("a failure, or another tenant's success, answers the job")
	}
}

func TestOutdated(t *testing.T) {
	logo := filepath.Join(t.TempDir(), "logo.png")
	must.Succeed(t, os.WriteFile(logo, []byte("old"), 0o600))
	before := config.Profile{Algorithm: signing.ES256, Level: formats.BT, PDF: formats.PDFOptions{Seal: &formats.Seal{Text: "A"}, Logo: logo}}
	pades := must.Get(catalog.Named(formats.PAdES))
	made := Recipe{Level: "B-T", Algorithm: "ES256", Settings: planFor(before, nil).SettingsDigest(pades)}

	for _, c := range []struct {
		name, want string
		edit       func(*config.Profile)
	}{
		{"nothing", "", func(*config.Profile) {}},
		{"a lower level", "", func(p *config.Profile) { p.Level = formats.BB }},
		{"another format's settings", "", func(p *config.Profile) { p.XML.Role = "supplier" }},
		{"a new key", "", func(p *config.Profile) { p.Keys = []*config.Key{{URI: "pkcs11:object=next"}} }},
		{"a higher level", "its level is B-LT", func(p *config.Profile) { p.Level = formats.BLT }},
		{"the algorithm", "its algorithm is PS256", func(p *config.Profile) { p.Algorithm = signing.PS256 }},
		{"the seal", "its settings", func(p *config.Profile) { p.PDF.Seal = &formats.Seal{Text: "B"} }},
		{"the logo's content", "its settings", func(*config.Profile) { must.Succeed(t, os.WriteFile(logo, []byte("new"), 0o600)) }},
	} {
		after := before
		c.edit(&after)
		got := planFor(after, nil).Outdated(pades, made)
		if !strings.HasPrefix(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%s changed: got %q, want %q", c.name, got, c.want)
		}
	}

	for _, unknown := range []string{"", "2:later"} {
		if got := planFor(before, nil).Outdated(pades, Recipe{Level: "B-T", Settings: unknown}); got != "" {
			t.Errorf("settings %q cannot be compared, and got %q", unknown, got)
		}
	}
}

// The log keeps these digests. If one changes, every output looks outdated after an upgrade.
func TestSettingsDigestsAreFrozen(t *testing.T) {
	p := planFor(config.Profile{
		PDF:  formats.PDFOptions{Reason: "Invoice", Seal: &formats.Seal{Page: -1, Text: "{name}"}},
		XML:  formats.XMLOptions{Layout: formats.LayoutUBL},
		JWS:  formats.JWSOptions{KeyID: "k"},
		Pack: formats.PackOptions{Series: "rates"},
	}, nil)
	for name, settings := range map[string]string{
		formats.PAdES: `{"reason":"Invoice","seal":{"page":-1,"text":"{name}"}}` + "\n",
		formats.XAdES: `{"layout":"ubl"}` + "\n",
		formats.JWS:   `{"kid":"k"}` + "\n",
		formats.Pack:  `{"series":"rates"}` + "\n",
		formats.CAdES: "{}\n",
	} {
		want := fmt.Sprintf("1:%.12x", sha256.Sum256([]byte(settings)))
		if got := p.SettingsDigest(must.Get(catalog.Named(name))); got != want {
			t.Errorf("%s: got %s, want %s, which is that of %s", name, got, want, settings)
		}
	}
}
