package plan

import (
	"maps"
	"reflect"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/config/secret"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/tasks"
)

func TestAJobsSealIsMergedWithTheProfiles(t *testing.T) {
	cornered := formats.Seal{Page: -1, Corner: "top-left", X: 30, Y: 40, Width: 90}
	fallback := &formats.SealPosition{Page: 3, Y: 7}
	anchored := formats.Seal{Anchor: "A", Corner: "top-left", Y: -10, Fallback: fallback}
	for name, c := range map[string]struct {
		profile formats.Seal
		job     tasks.Seal
		want    formats.Seal
	}{
		"a page":             {cornered, tasks.Seal{Page: 2}, formats.Seal{Page: 2, Corner: "top-left", X: 30, Y: 40, Width: 90}},
		"the very edge":      {cornered, tasks.Seal{X: new(0.0)}, formats.Seal{Page: -1, Corner: "top-left", X: 1e-6, Y: 40, Width: 90}},
		"an anchor instead":  {cornered, tasks.Seal{Anchor: "B", Y: new(-5.0)}, formats.Seal{Anchor: "B", Y: -5, Width: 90}},
		"another anchor":     {anchored, tasks.Seal{Anchor: "B"}, formats.Seal{Anchor: "B", Corner: "top-left", Y: -10, Fallback: fallback}},
		"a page to search":   {anchored, tasks.Seal{Page: 2}, formats.Seal{Page: 2, Anchor: "A", Corner: "top-left", Y: -10, Fallback: fallback}},
		"a position instead": {anchored, tasks.Seal{X: new(50.0)}, formats.Seal{Page: 3, X: 50, Y: 7, Fallback: fallback}},
	} {
		shared := c.profile
		p := planFor(config.Profile{PDF: formats.PDFOptions{Seal: &shared}}, func(j *tasks.Job) { j.Seal = &c.job })
		got := must.Get(p.Options(t.Context(), must.Get(catalog.Named(formats.PAdES)))).PDF.Seal
		if *got != c.want || shared != c.profile {
			t.Errorf("%s: got %+v, and the profile has %+v", name, got, shared)
		}
	}
}

func TestAProfileLimitsAJobsSeal(t *testing.T) {
	fixed := &formats.Seal{Fixed: true, Text: "{contract} {name}"}
	for name, c := range map[string]struct {
		profile *formats.Seal
		job     tasks.Seal
		code    fault.Code
	}{
		"no seal":           {nil, tasks.Seal{Page: 2}, fault.Forbidden},
		"nothing asked":     {nil, tasks.Seal{}, ""},
		"fixed":             {fixed, tasks.Seal{X: new(0.0)}, fault.Forbidden},
		"a value":           {fixed, tasks.Seal{Values: map[string]string{"contract": "1"}}, ""},
		"a mistyped value":  {fixed, tasks.Seal{Values: map[string]string{"contrat": "1"}}, fault.InvalidRequest},
		"the signer's name": {fixed, tasks.Seal{Values: map[string]string{"name": "Another"}}, fault.InvalidRequest},
		"a long value":      {fixed, tasks.Seal{Values: map[string]string{"contract": strings.Repeat("x", 501)}}, fault.InvalidRequest},
		"off the page":      {&formats.Seal{}, tasks.Seal{X: new(-1.0)}, fault.InvalidRequest},
		"no such corner":    {&formats.Seal{}, tasks.Seal{Corner: "middle"}, fault.InvalidRequest},
	} {
		cfg := &config.Config{Profiles: map[string]*config.Profile{config.Default: {PDF: formats.PDFOptions{Seal: c.profile}}}}
		_, err := New(cfg, tasks.Job{Operation: tasks.Sign, Source: "s3://docs/a.pdf", To: "s3://docs/out/", Seal: &c.job})
		if fault.CodeOf(err) != c.code {
			t.Errorf("%s: got %v, want code %q", name, err, c.code)
		}
	}
}

func TestASealSurvivesTheLogAndIsNotSharedBetweenRows(t *testing.T) {
	first := tasks.Job{Seal: &tasks.Seal{Page: -1, X: new(0.0), Y: new(12.25), Values: map[string]string{"contract": "1"}}}
	logged := OptionValues(first)
	var again tasks.Job
	must.Succeed(t, SetOptions(&again, logged))
	if !reflect.DeepEqual(again, first) {
		t.Errorf("%v gave %+v", logged, again.Seal)
	}
	second := first
	must.Succeed(t, SetOptions(&second, map[string]string{"y": "\u22127,5", "value.contract": "2"}))
	if *second.Seal.Y != -7.5 || second.Seal.Values["contract"] != "2" || !maps.Equal(OptionValues(first), logged) {
		t.Errorf("got %v and %v", OptionValues(first), OptionValues(second))
	}
}

func TestAPasswordCommandIsToldTheSource(t *testing.T) {
	const name = "a $(false) 'b'.pdf"
	for command, want := range map[string]struct {
		password string
		code     fault.Code
	}{
		`echo "$SIGNMILL_SOURCE_NAME|$SIGNMILL_SOURCE"`: {password: name + "|s3://docs/in/" + name},
		`true`:                                  {},
		`cat "/nowhere/$SIGNMILL_SOURCE_NAME"`:  {},
		`test -z "$SIGNMILL_SOURCE" || exit 75`: {code: fault.PINUnavailable},
		`cat /nowhere/password`:                 {code: fault.PINUnavailable},
	} {
		p := planFor(config.Profile{PDFPassword: secret.Source{Command: command}}, func(j *tasks.Job) { j.Source = "s3://docs/in/" + name })
		got, err := p.pdfPassword(t.Context())
		if got != want.password || fault.CodeOf(err) != want.code {
			t.Errorf("%s: got %q, %v", command, got, err)
		}
	}
}
