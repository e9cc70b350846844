package worker

import (
	"encoding/json"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/tasks"
)

// wantReused requires a job to find the output and entry of an earlier result.
func (r *rig) wantReused(job tasks.Job, earlier tasks.Result) tasks.Result {
	r.t.Helper()
	before := len(r.successes())
	result := r.succeed(job)
	if !result.Reused || result.OutputSHA256 != earlier.OutputSHA256 || *result.AuditIndex != *earlier.AuditIndex || len(r.successes()) != before {
		r.t.Errorf("got %+v, want the output and entry of %+v", result, earlier)
	}
	return result
}

func (r *rig) wantFailure(job tasks.Job, code fault.Code) {
	r.t.Helper()
	if result := r.run(job); result.Error == nil || result.Error.Code != code {
		r.t.Errorf("got %s with %v, want %s", result.State, result.Error, code)
	}
}

// onlyNew submits in/ with only_new, and returns the results of the jobs that this made.
func (r *rig) onlyNew(format string, overwrite bool) (results []tasks.Result) {
	job := tasks.Job{Operation: tasks.Sign, Source: r.ref("in/").String(), To: r.ref("out/").String(), Format: format, Overwrite: overwrite, OnlyNew: true}
	for result, err := range must.Get(r.client.SubmitPrefix(r.t.Context(), "test", job)).Results(r.t.Context()) {
		must.Succeed(r.t, err)
		results = append(results, result)
	}
	return results
}

func TestStillDone(t *testing.T) {
	shared := startRig(t)
	run := func(name string, test func(r *rig)) { t.Run(name, func(t *testing.T) { test(shared.in(t)) }) }
	first, second := document(formats.CAdES, 100), document(formats.CAdES, 999)

	run("what another writes while the job signs is kept, and the job says so", func(r *rig) {
		job := r.job("a", formats.CAdES, first)
		job.Level = "B-T"
		job.Overwrite = true
		r.pki.Replace("/tsa", func(w http.ResponseWriter, req *http.Request) {
			r.put("out/a.p7s", second, nil)
			r.pki.Authority(r.pki.TSA).ServeHTTP(w, req)
		})
		failure := r.run(job).Error
		r.pki.Replace("/tsa", nil)
		if failure == nil || failure.Code != fault.DestinationExists || strings.Contains(failure.Hint, "--overwrite") {
			r.t.Errorf("got %+v, want destination_exists with no advice to overwrite", failure)
		}
		if !slices.Equal(r.get("out/a.p7s"), second) {
			r.t.Error("the other's file was replaced")
		}
		r.succeed(job)
	})

	run("no timestamp is requested for an output that is there", func(r *rig) {
		job := r.job("a", formats.CAdES, first)
		job.Level = "B-T"
		result := r.succeed(job)
		requests := r.pki.Requests("/tsa")
		r.wantReused(job, result)
		r.forget()
		r.wantReused(job, result)
		r.forget()
		r.put("out/a.p7s", r.get("out/a.p7s"), nil)
		r.wantReused(job, result)
		if r.pki.Requests("/tsa") != requests {
			r.t.Error("it was signed again, and the signature thrown away")
		}
	})
	run("documents that were moved are recognized", func(r *rig) {
		result := r.succeed(r.job("a", formats.CAdES, first))
		r.put("moved/a.p7s", r.get("out/a.p7s"), nil)
		job := r.job("elsewhere/a", formats.CAdES, first)
		job.To = r.ref("moved/").String()
		if moved := r.wantReused(job, result); moved.Output != r.ref("moved/a.p7s").String() {
			r.t.Errorf("its output is %s", moved.Output)
		}
	})
	run("a folder's manifest is recognized after its files were touched", func(r *rig) {
		job := tasks.Job{Operation: tasks.Sign, Format: formats.Pack, Source: r.ref("in/").String(), To: r.ref("in/").String()}
		r.put("in/a", first, nil)
		result := r.succeed(job)
		r.put("in/a", first, nil)
		r.wantReused(job, result)
		r.put("in/b", second, nil)
		r.wantFailure(job, fault.DestinationExists)
	})
	run("another request is not answered by this one's output", func(r *rig) {
		job := r.job("a", formats.PAdES, document(formats.PAdES, 100))
		result := r.succeed(job)
		for _, edit := range []func(*tasks.Job){
			func(j *tasks.Job) { j.Reason = "Order" },
			func(j *tasks.Job) { j.Level = "B-T" },
			func(j *tasks.Job) { j.Nonce = "again" },
		} {
			other := job
			edit(&other)
			r.wantFailure(other, fault.DestinationExists)
		}
		r.wantReused(job, result)
	})
	run("an unpinned job follows its source", func(r *rig) {
		job := r.job("a", formats.CAdES, first)
		job.SourceVersion = ""
		job.Overwrite = true
		submit := func() tasks.Result { // as a producer that cannot read the source does
			spec := must.Get(json.Marshal(job))
			must.Succeed(r.t, r.queue.Submit(r.t.Context(), "", []queue.Submission{{ID: job.ID(), Lane: queue.Normal, Spec: spec, Again: true}}))
			return r.wait(job.ID())
		}
		if result := submit(); result.InputSHA256 != sha256Of(first) || !submit().Reused {
			r.t.Fatalf("got %+v", result)
		}
		r.put("in/a", second, nil)
		if result := submit(); result.InputSHA256 != sha256Of(second) {
			r.t.Errorf("after the source has changed, got %+v", result)
		}
		r.remove("in/a")
		if result := submit(); result.State != tasks.Failed {
			r.t.Errorf("after the source is gone, got %+v", result)
		}
	})
	run("a changed profile gives one warning, or with overwrite a new output", func(r *rig) {
		job := r.job("a", formats.CAdES, first)
		result := r.succeed(job)
		r.setLevel(formats.BT)
		for range 2 {
			warnings := r.wantReused(job, result).Warnings
			if len(warnings) != 1 || !strings.Contains(warnings[0], "its level is B-T, and the output's is B-B") {
				r.t.Errorf("got the warnings %q", warnings)
			}
		}
		job.Overwrite = true
		if fresh := r.succeed(job); fresh.Reused || fresh.Level != "B-T" {
			r.t.Errorf("got %+v", fresh)
		}
	})
	run("a downloaded output counts, and another file in its place is not signed over", func(r *rig) {
		job := r.job("a", formats.CAdES, first)
		result := r.succeed(job)
		r.remove("out/a.p7s")
		r.forget()
		job.Download = tasks.Download{Path: `C:\signed\a.p7s`, SHA256: result.OutputSHA256}
		r.wantReused(job, result)
		job.Download.SHA256 = sha256Of(second)
		r.wantFailure(job, fault.DestinationExists)
		if n := len(r.successes()); n != 1 {
			r.t.Errorf("it was signed %d times", n)
		}
	})
	run("an earlier batch is not reopened", func(r *rig) {
		job := r.job("a", formats.CAdES, first)
		batch := must.Get(r.client.NewBatch(r.t.Context(), "", "first"))
		r.wait(must.Get(batch.Add(r.t.Context(), job))[0])
		r.put("out/a.p7s", second, nil)
		r.wantFailure(job, fault.DestinationExists)
		if status := must.Get(batch.Status(r.t.Context())); status.Succeeded != 1 || status.Total != 1 {
			r.t.Errorf("got %+v", status)
		}
	})
	run("only_new goes by format and version", func(r *rig) {
		want := func(when string, results []tasks.Result, inputs ...[]byte) {
			r.t.Helper()
			matches := func(result tasks.Result, input []byte) bool {
				return result.OK() && result.InputSHA256 == sha256Of(input)
			}
			if !slices.EqualFunc(results, inputs, matches) {
				r.t.Errorf("%s: got %+v", when, results)
			}
		}
		r.put("in/a", first, nil)
		want("at first", r.onlyNew(formats.JWS, true), first)
		want("in another format", r.onlyNew(formats.CAdES, true), first)
		want("again", r.onlyNew(formats.CAdES, true))
		r.forget()
		want("after the retention", r.onlyNew(formats.CAdES, true))

		// The source is replaced while it is signed, so the output is the newer of the two.
		output := must.Get(r.store.Stat(r.t.Context(), r.ref("out/a.p7s")))
		r.put("in/a", second, nil)
		must.Succeed(r.t, os.Chtimes(r.ref("in/a").Path(), time.Time{}, output.Modified.Add(-time.Hour)))
		want("with an older date", r.onlyNew(formats.CAdES, true), second)

		r.setLevel(formats.BT)
		want("with a new profile", r.onlyNew(formats.CAdES, false))
		want("with a new profile and overwrite", r.onlyNew(formats.CAdES, true), second)
		r.remove("out/a.p7s")
		want("without its output", r.onlyNew(formats.CAdES, false), second)
	})
}
