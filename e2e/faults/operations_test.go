package faults

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtsa"
	"github.com/signmill/signmill/tasks"
)

// onSigned returns a new job on a document that the test has signed. A pack starts a new series.
func (r *rig) onSigned(operation tasks.Operation, document, formatName string, signer *testpki.Identity) tasks.Job {
	format, err := catalog.Named(formatName)
	r.ok(err)
	data, err := r.store.Get(r.ctx, r.ref("in/"+document))
	r.ok(err)
	var signed bytes.Buffer
	name := fmt.Sprint(r.made, document, format.Suffix)
	_, err = format.Sign(r.ctx, &signed, bytes.NewReader(data), signer.Signer(), formats.Options{Pack: formats.PackOptions{Series: name, Environment: config.Production}})
	r.ok(err)
	r.put("in/"+name, signed.Bytes())
	job := r.job(name, string(operation))
	job.Operation = operation
	if format.Detached {
		job.Payload = r.ref("in/" + document).String()
	}
	if operation == tasks.Extend {
		job.Level = string(formats.BT)
	}
	return job
}

// onFolder returns a new job that packs or archives a new folder of three objects.
func (r *rig) onFolder(operation tasks.Operation) tasks.Job {
	job := r.job("a.json", "folder")
	folder := "in/" + job.Name + "/"
	for _, name := range []string{"a", "b", "c"} {
		r.put(folder+name, []byte(name))
	}
	job.Source = r.ref(folder).String()
	if operation == tasks.Archive {
		return tasks.Job{Operation: operation, Source: job.Source, To: job.To + job.Name + "/"}
	}
	version, err := store.Version(r.ctx, r.store, r.ref(folder), formats.PackManifest)
	r.ok(err)
	job.Format, job.SourceVersion = formats.Pack, version
	return job
}

// otherWrites returns a new job for each write of the other operations, by that write's pattern.
func (r *rig) otherWrites() map[string]tasks.Job {
	records, manifest := r.onFolder(tasks.Archive), r.onFolder(tasks.Archive)
	writes := map[string]tasks.Job{
		"^PUT /" + strings.TrimPrefix(records.To, "s3://") + "b.ers": records,
		"^PUT .*/" + r.manifests(manifest.To).Key:                    manifest,
		"^PUT .*/log/trust/":                                         r.onSigned(tasks.Verify, "a.json", formats.Pack, r.seal),
	}
	for _, job := range []tasks.Job{
		r.onSigned(tasks.Extend, "a.pdf", formats.PAdES, r.seal), r.onSigned(tasks.Extend, "a.json", formats.CAdES, r.seal),
		r.onSigned(tasks.Chain, "a.json", formats.JWS, r.seal), r.onFolder(tasks.Sign),
	} {
		writes[`^PUT .*/out/`+job.Name+`\b`] = job
	}
	return writes
}

func killInOtherOperations(r *rig) {
	r.useAuthorities(testtsa.New(r))
	var waits []func()
	for _, landed := range []bool{false, true} {
		for on, job := range r.otherWrites() {
			waits = append(waits, r.killAt(job, on, landed))
		}
	}

	// A pack that is published cannot be checked once its files have changed, and so is not logged as a success.
	pack := r.onFolder(tasks.Sign)
	r.expect(pack.ID(), fault.SourceChanged)
	waits = append(waits, r.killAt(pack, "^PUT .*/out/"+pack.Name+"/", true))
	r.put("in/"+pack.Name+"/b", []byte("changed"))

	// This upload stands for the manifest of a large archive, which goes up in parts.
	archive := r.onFolder(tasks.Archive)
	manifests := r.manifests(archive.To)
	waits = append(waits, r.killAt(archive, "^PUT .*/"+manifests.Key, false))
	_, err := r.store.Create(r.ctx, manifests.Join("000000001.jsonl"), store.CreateOptions{}).Write(make([]byte, 8<<20+1))
	r.ok(err)

	r.start()
	for _, wait := range waits {
		wait()
	}
	r.ok(r.store.Delete(r.ctx, r.ref("out/"+pack.Name+"/"+formats.PackManifest))) // as the job's hint says
}

// otherWritesFail also has an output of each format adopted.
func otherWritesFail(r *rig) {
	r.useAuthorities(testtsa.New(r))
	r.start()
	var packed []string
	for _, landed := range []bool{false, true} {
		writes := r.otherWrites()
		for _, format := range formats.Names() {
			job := r.job(cmp.Or(map[string]string{formats.PAdES: "a.pdf", formats.Pack: "a.json"}[format], "a.xml"), "format")
			job.Format = format
			writes[`^PUT .*/out/`+job.Name+`\b`] = job
		}
		var jobs []tasks.Job
		var laid []*trap
		for on, job := range writes {
			jobs, laid = append(jobs, job), append(laid, r.lay(&trap{on: on, times: tries, landed: landed, reply: slowDown}))
		}
		r.run(jobs...)
		for _, t := range laid {
			r.awaitSprung(t)
			r.lift(t)
		}
		for _, job := range jobs {
			if job.Format == formats.Pack && strings.HasSuffix(job.Source, "/") {
				packed = append(packed, r.outcomeOf(job).told.InputSHA256)
			}
		}
	}
	if packed[0] != packed[1] {
		r.Errorf("the same files have the digest %s when signed, and %s when adopted", packed[0], packed[1])
	}
}
