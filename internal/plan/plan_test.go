package plan

import (
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/tasks"
)

func TestWorkOnAWholePrefixStaysTheTenantsOwn(t *testing.T) {
	cfg := &config.Config{
		Staging:  "s3://docs/staging/",
		Profiles: map[string]*config.Profile{"p": {}},
		Tenants: map[string]*config.Tenant{
			"a":    {Profiles: []string{"p"}, Sources: []string{"s3://docs/a/in/"}, Destinations: []string{"s3://docs/shared/a/"}},
			"wide": {Profiles: []string{"p"}, Destinations: []string{"s3://docs/"}},
		},
	}
	cfg.Audit.Location = "s3://logs/audit/"
	for _, c := range []struct {
		allowed bool
		job     tasks.Job
	}{
		{true, tasks.Job{Tenant: "a", Operation: tasks.Archive, Source: "s3://docs/a/in/", To: "s3://docs/shared/a"}},
		{false, tasks.Job{Tenant: "a", Operation: tasks.Archive, Source: "s3://docs/a/in/", To: "s3://docs/shared/", Name: "a/x"}},
		{true, tasks.Job{Tenant: "wide", Operation: tasks.Archive, Source: "s3://docs/", To: "s3://docs/evidence/"}},
		{false, tasks.Job{Tenant: "wide", Operation: tasks.Archive, Source: "s3://docs/in/", To: "s3://docs/"}},
		{false, tasks.Job{Operation: tasks.Archive, Source: "s3://docs/in/", To: "s3://logs/"}},
		{true, tasks.Job{Tenant: "wide", Operation: tasks.Sign, Format: "pack", Source: "s3://docs/in/", To: "s3://docs/out/"}},
		{false, tasks.Job{Tenant: "wide", Operation: tasks.Sign, Format: "pack", Source: "s3://docs/", To: "s3://docs/out/"}},
		{false, tasks.Job{Tenant: "wide", Operation: tasks.Extend, Level: "B-T", Source: "s3://docs/x", Payload: "s3://docs/", To: "s3://docs/out/"}},
	} {
		if _, err := New(cfg, c.job); c.allowed && err != nil || !c.allowed && fault.CodeOf(err) != fault.Forbidden {
			t.Errorf("%+v: got %v", c.job, err)
		}
	}
}

func TestOutput(t *testing.T) {
	for _, c := range []struct{ source, to, suffix, want string }{
		{"a.json", "signed", ".jws", "signed/a.json.jws"},
		{"a.pdf", "signed/b.pdf", "", "signed/b.pdf"},
		{"a.json", "signed/b.jws", ".jws", "signed/b.jws"},
	} {
		if got := Output(tasks.Job{Source: "s3://docs/in/" + c.source, To: "s3://docs/" + c.to}, c.suffix); got != "s3://docs/"+c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

func TestOutputsListsTheLikelyOneFirst(t *testing.T) {
	for _, c := range []struct {
		operation            tasks.Operation
		source, format, want string
	}{
		{tasks.Sign, "a.pdf", "", "a.pdf"},
		{tasks.Sign, "a.xml", "auto", "a.xml"},
		{tasks.Sign, "scan", "", "scan.jws scan"},
		{tasks.Sign, "a.pdf", "cades", "a.pdf.p7s"},
		{tasks.Sign, "release/", "pack", "manifest.pack"},
		{tasks.Extend, "a.txt.p7s", "", "a.txt.p7s"},
		{tasks.Chain, "a.jws", "", "a.jws.chain"},
		{tasks.Verify, "a.pdf", "", ""},
	} {
		urls := Outputs(tasks.Job{Operation: c.operation, Source: "s3://docs/in/" + c.source, To: "s3://docs/out/", Format: c.format})
		if got := strings.ReplaceAll(strings.Join(urls, " "), "s3://docs/out/", ""); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}

func TestAnOutputNeverReplacesItsSource(t *testing.T) {
	p := planFor(config.Profile{}, func(j *tasks.Job) { j.To, j.Overwrite = "s3://docs/in/", true })
	_, err := p.Destination(catalog.Likely("", p.Source))
	if fault.CodeOf(err) != fault.DestinationExists || len(p.Destinations()) > 0 {
		t.Errorf("got %v and %v", err, p.Destinations())
	}
}
