package worker

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// document returns a source that a format can sign. Two amounts give documents of one length.
func document(format string, amount int) []byte {
	switch format {
	case formats.PAdES:
		return sample.Invoice{Number: amount}.PDF()
	case formats.XAdES:
		return fmt.Appendf(nil, "<invoice><amount>%d</amount></invoice>", amount)
	default:
		return fmt.Appendf(nil, `{"amount": %d}`, amount)
	}
}

// orphan is an output that bears a job's id and has no entry, as a dead attempt leaves one.
type orphan struct {
	job      tasks.Job
	data     []byte
	metadata map[string]string
}

func (r *rig) orphan(format string) *orphan {
	source := document(format, 100)
	job := r.job("a", format, source)
	return &orphan{job, r.sign(r.key, format, formats.BB, "a", source), r.metadata(job, format)}
}

// runWith puts an orphan in place, and runs its job.
func (r *rig) runWith(o *orphan) tasks.Result {
	o.metadata[metaJob] = o.job.ID()
	ref := must.Get(store.ParseRef(plan.Outputs(o.job)[0]))
	must.Succeed(r.t, r.store.Put(r.t.Context(), ref, o.data, store.CreateOptions{Metadata: o.metadata}))
	return r.run(o.job)
}

func (r *rig) wantAdopted(o *orphan, input string) {
	r.t.Helper()
	result := r.runWith(o)
	if result.State != tasks.Succeeded || result.Reused {
		r.t.Fatalf("got %+v, %v", result, result.Error)
	}
	entries := r.successes()
	if len(entries) != 1 || entries[0].OutputSHA256 != sha256Of(o.data) || entries[0].InputSHA256 != input {
		r.t.Errorf("the log has %+v", entries)
	}
}

func (r *rig) wantRefused(o *orphan, code fault.Code, message string) {
	r.t.Helper()
	before := len(r.successes())
	result := r.runWith(o)
	if result.Error == nil || result.Error.Code != code || !strings.Contains(result.Error.Message, message) {
		r.t.Errorf("got %s with %v, want %s: %s", result.State, result.Error, code, message)
	}
	if entries := r.successes(); len(entries) > before {
		r.t.Errorf("the log attests %+v", entries[before:])
	}
}

func TestAdoption(t *testing.T) {
	shared := startRig(t)
	run := func(name string, test func(r *rig)) { t.Run(name, func(t *testing.T) { test(shared.in(t)) }) }

	for _, format := range formats.Names() {
		run(format+" is adopted", func(r *rig) { r.wantAdopted(r.orphan(format), sha256Of(document(format, 100))) })
		run(format+" of another document", func(r *rig) {
			o := r.orphan(format)
			o.data = r.sign(r.key, format, formats.BB, "a", document(format, 999))
			r.wantRefused(o, fault.DestinationExists, "bears this job's id, but")
		})
		run(format+" by a stranger", func(r *rig) {
			o := r.orphan(format)
			o.data = r.sign(r.pki.Issue("Stranger", signing.ES256), format, formats.BB, "a", document(format, 100))
			r.wantRefused(o, fault.DestinationExists, "bears this job's id, but")
		})
		run(format+" that is no signature", func(r *rig) {
			o := r.orphan(format)
			o.data = []byte("nothing was signed")
			r.wantRefused(o, fault.DestinationExists, "bears this job's id, but")
		})
		run(format+" without its source", func(r *rig) {
			o := r.orphan(format)
			r.remove("in/a")
			if must.Get(catalog.Named(format)).Detached {
				r.wantRefused(o, fault.SourceNotFound, "cannot be checked, and so is not logged")
			} else {
				r.wantAdopted(o, "")
			}
		})
	}

	for _, c := range []struct {
		name, format, message string
		edit                  func(r *rig, o *orphan)
	}{
		{"an unknown format", formats.JWS, `its format "zip" is unknown`, func(_ *rig, o *orphan) { o.metadata[metaFormat] = "zip" }},
		{"another format", formats.PAdES, "does not write xades there", func(_ *rig, o *orphan) { o.metadata[metaFormat] = formats.XAdES }},
		{"a stranger's key id", formats.JWS, "its key is none of ours", func(r *rig, o *orphan) {
			stranger := r.pki.Issue("Stranger", signing.ES256)
			o.data = r.sign(stranger, formats.JWS, formats.BB, "a", document(formats.JWS, 100))
			o.metadata[metaKey] = signing.KeyID(stranger.Cert)
		}},
		{"a level that it claims and lacks", formats.CAdES, "its level is only B-B", func(_ *rig, o *orphan) { o.metadata[metaLevel] = "B-T" }},
		{"a level below the job's", formats.CAdES, "its level is only B-B", func(_ *rig, o *orphan) { o.job.Level = "B-T" }},
		{"a damaged timestamp", formats.CAdES, "its timestamp", func(r *rig, o *orphan) {
			o.data = r.sign(r.key, formats.CAdES, formats.BT, "a", document(formats.CAdES, 100))
			o.data[len(o.data)-1] ^= 1 // the token's signature ends the file
		}},
		{"content after the signature", formats.PAdES, "bears this job's id, but", func(_ *rig, o *orphan) { o.data = append(o.data, "1 0 obj <<>> endobj"...) }},
		{"no source, and no signature", formats.PAdES, "no signature by its key", func(r *rig, o *orphan) {
			o.data = r.sign(r.pki.Issue("Stranger", signing.ES256), formats.PAdES, formats.BB, "a", document(formats.PAdES, 100))
			r.remove("in/a")
		}},
		{"no source, and another job's output", formats.PAdES, "it is the output of job", func(r *rig, o *orphan) {
			r.succeed(r.job("b", formats.PAdES, document(formats.PAdES, 999)))
			o.data = r.get("out/b")
			r.remove("in/a")
		}},
		{"a raw signature that names a retired key", formats.Raw, "does not name its signer", func(r *rig, o *orphan) {
			o.metadata[metaKey] = strings.Repeat("a", 64)
			must.Succeed(r.t, r.announce(r.t.Context(), audit.KeyFirstUse, o.metadata[metaKey], "default"))
		}},
	} {
		run(c.name, func(r *rig) {
			o := r.orphan(c.format)
			c.edit(r, o)
			code := fault.DestinationExists
			if strings.HasPrefix(c.name, "no source") {
				code = fault.SourceNotFound
			}
			r.wantRefused(o, code, c.message)
		})
	}

	run("a retired key's signature is adopted", func(r *rig) {
		retired, o := r.pki.Issue("Retired", signing.ES256), r.orphan(formats.CAdES)
		o.data = r.sign(retired, formats.CAdES, formats.BB, "a", document(formats.CAdES, 100))
		o.metadata[metaKey] = signing.KeyID(retired.Cert)
		must.Succeed(r.t, r.announce(r.t.Context(), audit.KeyFirstUse, o.metadata[metaKey], "default"))
		r.wantAdopted(o, sha256Of(document(formats.CAdES, 100)))
	})
	run("a forgery is replaced with overwrite", func(r *rig) {
		o := r.orphan(formats.JWS)
		o.job.Overwrite = true
		o.data = []byte("forged")
		if result := r.runWith(o); !result.OK() || result.OutputSHA256 == sha256Of(o.data) || len(r.successes()) != 1 {
			r.t.Errorf("got %+v", result)
		}
	})
	run("an outdated orphan is logged and then replaced", func(r *rig) {
		r.setLevel(formats.BT)
		o := r.orphan(formats.CAdES)
		o.job.Overwrite = true
		result := r.runWith(o)
		entries := r.successes()
		if len(entries) != 2 || entries[0].OutputSHA256 != sha256Of(o.data) || entries[0].Level != "B-B" || result.Level != "B-T" {
			r.t.Errorf("got %+v, and the log has %+v", result, entries)
		}
	})

	for _, changed := range []bool{false, true} {
		run(fmt.Sprint("a folder's manifest, files changed: ", changed), func(r *rig) {
			r.put("in/a", []byte("100"), nil)
			job := tasks.Job{Operation: tasks.Sign, Format: formats.Pack, Source: r.ref("in/").String(), To: r.ref("out/").String()}
			job.SourceVersion = must.Get(store.Version(r.t.Context(), r.store, r.ref("in/"), ""))
			var out bytes.Buffer
			receipt := must.Get(pack.SignFiles(r.t.Context(), &out, catalog.Dir(r.ref("in").Path()), r.key.Signer(), formats.Options{}))
			o := &orphan{job, out.Bytes(), r.metadata(job, formats.Pack)}
			if changed {
				r.put("in/b", []byte("999"), nil)
				r.wantRefused(o, fault.SourceChanged, "cannot be checked")
			} else {
				r.wantAdopted(o, fmt.Sprintf("%x", receipt.InputSHA256))
			}
		})
	}

	// Each case gives the source and the output of an extend job.
	signed := func(r *rig) []byte { return r.sign(r.key, formats.CAdESAttached, formats.BB, "a", []byte(r.t.Name())) }
	extended := func(r *rig, signature []byte) []byte {
		var out bytes.Buffer
		must.Get(cades.Extend(r.t.Context(), &out, bytes.NewReader(signature), r.pki.Options(formats.BT)))
		return out.Bytes()
	}
	for _, c := range []struct {
		name, message string
		output        func(r *rig, source []byte) []byte
	}{
		{"is adopted", "", extended},
		{"that was not extended", "its level is only B-B", func(_ *rig, source []byte) []byte { return source }},
		{"of another signature", "another document", func(r *rig, _ []byte) []byte {
			return r.sign(r.pki.Issue("Other", signing.ES256), formats.CAdESAttached, formats.BT, "a", []byte("other"))
		}},
		{"with other content", "bears this job's id, but", func(r *rig, source []byte) []byte {
			return bytes.Replace(extended(r, source), []byte("TestAdoption"), []byte("TestRejected"), 1)
		}},
	} {
		run("an extended signature "+c.name, func(r *rig) {
			source := signed(r)
			job := r.job("a.p7m", "", source)
			job.Operation, job.Level = tasks.Extend, "B-T"
			o := &orphan{job, c.output(r, source), r.metadata(job, formats.CAdESAttached)}
			if c.message == "" {
				r.wantAdopted(o, sha256Of(source))
			} else {
				r.wantRefused(o, fault.DestinationExists, c.message)
			}
		})
	}

	run("an extended nested signature", func(r *rig) {
		source := r.sign(r.key, formats.CAdESAttached, formats.BB, "inner", signed(r))
		job := r.job("a.p7m", "", source)
		job.Operation, job.Level = tasks.Extend, "B-T"
		r.wantAdopted(&orphan{job, extended(r, source), r.metadata(job, formats.CAdESAttached)}, sha256Of(source))
	})

	for _, keepsFirst := range []bool{true, false} {
		run(fmt.Sprint("a second signer, with the first: ", keepsFirst), func(r *rig) {
			source := r.sign(r.pki.Issue("First", signing.ES256), formats.CAdESAttached, formats.BB, "a", []byte(r.t.Name()))
			job := r.job("a.p7m", formats.CAdESParallel, source)
			o := &orphan{job, signed(r), r.metadata(job, formats.CAdESParallel)}
			if !keepsFirst {
				r.wantRefused(o, fault.DestinationExists, "not the content")
				return
			}
			o = &orphan{job, r.sign(r.key, formats.CAdESParallel, formats.BB, "a.p7m", source), r.metadata(job, formats.CAdESParallel)}
			r.wantAdopted(o, sha256Of(source))
		})
	}

	run("a chain around another JWS", func(r *rig) {
		chainJob := func(name string) tasks.Job {
			var out bytes.Buffer
			must.Get(jws.SignAttached(r.t.Context(), &out, strings.NewReader(name), r.key.Signer(), formats.Options{}))
			job := r.job(name, "", out.Bytes())
			job.Operation = tasks.Chain
			return job
		}
		r.succeed(chainJob("b.jws"))
		job := chainJob("a.jws")
		r.wantRefused(&orphan{job, r.get("out/b.jws.chain"), r.metadata(job, formats.JWS)}, fault.DestinationExists, "another document")
	})
}

func TestCheckEmbeds(t *testing.T) {
	long := strings.Repeat("x", 200<<10) // several blocks
	for _, c := range []struct {
		source, output string
		want           bool
	}{
		{"%PDF", "%PDF and more", true},
		{"<a></a>", "<a><sig/></a>", true},
		{"<a/>", "<a><sig/></a>", true},
		{"<\x00a\x00/\x00>\x00", "<\x00a\x00>\x00s\x00<\x00/\x00a\x00>\x00", true},
		{"\x00<\x00a\x00/\x00>", "\x00<\x00a\x00>\x00s\x00<\x00/\x00a\x00>", true},
		{long + "1" + long, long + "1<sig/>" + long, true},
		{long + "1" + long, long + "9<sig/>" + long, false},
		{"<a>1</a>", "<a><sig/>9</a>", false},
		{"%PDF", "%PDF", false},
		{"%PDF and more", "%PDF", false},
	} {
		if err := checkEmbeds(strings.NewReader(c.source), strings.NewReader(c.output)); (err == nil) != c.want {
			t.Errorf("%.30q in %.30q: got %v", c.source, c.output, err)
		}
	}
}
