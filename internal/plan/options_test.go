package plan

import (
	"reflect"
	"strings"
	"testing"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/tasks"
)

// This covers any option that is added, and panics on a tag whose path or type is wrong.
func TestEveryOptionSurvivesTheLogAndReachesItsFormat(t *testing.T) {
	for _, name := range OptionNames() {
		var job tasks.Job
		must.Succeed(t, SetOptions(&job, map[string]string{name: "2"}))
		if got := OptionValues(job); len(got) != 1 || got[name] != "2" {
			t.Errorf("%s: got %v", name, got)
		}
		var opts formats.Options
		applyOptions(job, &opts)
		for o := range optionsOf(&job) {
			if o.name == name && (o.target == "") != reflect.ValueOf(opts).IsZero() {
				t.Errorf("%s with target %q gave %+v", name, o.target, opts)
			}
		}
	}
}

func TestSetOptionsReadsNumbersAsSpreadsheetsWriteThem(t *testing.T) {
	for text, want := range map[string]int64{"2": 2, "2.0": 2, "2,0": 2, "9007199254740993": 9007199254740993} {
		var job tasks.Job
		if err := SetOptions(&job, map[string]string{"series_version": text}); err != nil || job.SeriesVersion != want {
			t.Errorf("%q: got %d, %v", text, job.SeriesVersion, err)
		}
	}
	for _, text := range []string{"two", "2.5", "NaN", "1e30"} {
		err := SetOptions(&tasks.Job{}, map[string]string{"certify": text})
		if err == nil || !strings.HasPrefix(err.Error(), "certify is") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestAJobsOptionsReplaceTheProfilesForThatJobAlone(t *testing.T) {
	p := planFor(config.Profile{PDF: formats.PDFOptions{Reason: "Invoice", Location: "Berlin"}}, func(j *tasks.Job) { j.Reason = "Order" })
	opts := must.Get(p.Options(t.Context(), must.Get(catalog.Named(formats.PAdES))))
	if opts.PDF.Reason != "Order" || opts.PDF.Location != "Berlin" || p.Settings.PDF.Reason != "Invoice" {
		t.Errorf("got %+v from the profile's %+v", opts.PDF, p.Settings.PDF)
	}
}

func TestFill(t *testing.T) {
	type Shared struct{ Reason, Priority string }
	job := tasks.Job{Source: "kept"}
	Fill(&job, struct {
		Shared
		Certify int
		Webhook string
	}{Shared{"Invoice", "high"}, 2, "no job's field"})
	if want := (tasks.Job{Source: "kept", Reason: "Invoice", Priority: tasks.High, Certify: 2}); job != want {
		t.Errorf("got %+v", job)
	}
}
