package faults

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

func (r *rig) put(key string, data []byte) {
	r.ok(r.store.Put(r.ctx, r.ref(key), data, store.CreateOptions{Overwrite: true}))
}

func (r *rig) putDocuments() {
	r.put("in/a.pdf", sample.Invoice{}.PDF())
	r.put("in/a.xml", []byte("<invoice><total>12.50</total></invoice>"))
	r.put("in/a.json", []byte(`{"total": 12.50}`))
	r.put("in/broken.pdf", []byte("%PDF-1.7\nand nothing more"))
}

// job returns a new job that signs a document into out/.
func (r *rig) job(document, name string) tasks.Job {
	r.made++
	job := tasks.Job{
		Operation: tasks.Sign, Source: r.ref("in/" + document).String(),
		To: r.ref("out/").String(), Name: fmt.Sprintf("%d/%s-%d", r.made/500, name, r.made),
	}
	object, err := r.store.Stat(r.ctx, r.ref("in/"+document))
	r.ok(err)
	job.SourceVersion = object.ETag
	return job
}

// large returns a job whose output goes up in two parts.
func (r *rig) large(name string) tasks.Job {
	if _, err := r.store.Stat(r.ctx, r.ref("in/large.pdf")); err != nil {
		r.put("in/large.pdf", sample.Invoice{Size: 9 << 20}.PDF())
	}
	return r.job("large.pdf", name)
}

// mixed returns new jobs of several formats and lanes. One in fifty must fail.
func (r *rig) mixed(n int) []tasks.Job {
	kinds := []tasks.Job{r.job("a.pdf", ""), r.job("a.xml", ""), r.job("a.json", ""), r.job("a.json", ""), r.job("a.json", "")}
	kinds[3].Format, kinds[4].Format = formats.CAdES, formats.Raw
	broken, jobs := r.job("broken.pdf", ""), make([]tasks.Job, n)
	for i := range jobs {
		jobs[i] = kinds[i%len(kinds)]
		if i%50 == 7 {
			jobs[i] = broken
		}
		r.made++
		jobs[i].Name = fmt.Sprintf("%d/mixed-%d", r.made/500, r.made)
		jobs[i].Priority = []tasks.Priority{tasks.Bulk, tasks.Bulk, tasks.Normal, tasks.High}[i%4]
		if i%50 == 7 {
			r.expect(jobs[i].ID(), fault.MalformedDocument)
		}
	}
	return jobs
}

// outcome is what is expected of an accepted job, and what its producer was told.
type outcome struct {
	want fault.Code // empty for success
	told tasks.Result
}

func (r *rig) expect(id string, code fault.Code) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.accepted[id] = &outcome{want: code}
}

// note takes a job's result. One that had succeeded must never tell another story.
func (r *rig) note(result tasks.Result) {
	r.mu.Lock()
	defer r.mu.Unlock()
	o := r.accepted[result.ID]
	if o == nil {
		o = &outcome{}
		r.accepted[result.ID] = o
	}
	if before := o.told; before.State == tasks.Succeeded && (before.OutputSHA256 != result.OutputSHA256 || *before.AuditIndex != *result.AuditIndex) {
		r.Errorf("job %s was done again: entry %d, then %d", result.ID, *before.AuditIndex, *result.AuditIndex)
	}
	if o.told.State == "" {
		r.told++
	}
	result.Job, result.Report = tasks.Job{}, nil
	o.told = result
}

// submit submits jobs, and returns a function that waits for their results.
func (r *rig) submit(jobs ...tasks.Job) (wait func()) {
	open := map[string]tasks.Job{}
	for _, job := range jobs {
		open[job.ID()] = job
	}
	client, done := r.client(), make(chan error, 1)
	batch, err := r.add(client, jobs)
	go func() {
		for {
			if err == nil {
				err = r.follow(batch, open)
			}
			if err == nil || !r.mayForget || !clock.Sleep(r.ctx, time.Second/2) {
				done <- err
				return
			}
			batch, err = r.add(client, slices.Collect(maps.Values(open)))
		}
	}()
	return func() {
		r.Helper()
		if err := <-done; err != nil {
			for id := range open {
				r.Fatalf("%v; %d jobs have not ended, such as %s: %v", err, len(open), id, r.rdb.HGetAll(r.Context(), record(id)).Val())
			}
		}
	}
}

func (r *rig) run(jobs ...tasks.Job) {
	r.Helper()
	r.submit(jobs...)()
}

func (r *rig) add(client *tasks.Client, jobs []tasks.Job) (*tasks.Batch, error) {
	batch, err := client.NewBatch(r.ctx, "", "")
	if err != nil {
		return nil, err
	}
	if _, err := batch.Add(r.ctx, jobs...); err != nil {
		return nil, err
	}
	return batch, batch.Seal(r.ctx)
}

func (r *rig) follow(batch *tasks.Batch, open map[string]tasks.Job) error {
	for result, err := range batch.Results(r.ctx) {
		if err == nil {
			r.note(result)
			delete(open, result.ID)
		} else if fault.CodeOf(err) != fault.QueueUnavailable || r.ctx.Err() != nil {
			return err
		}
	}
	if len(open) > 0 {
		return fmt.Errorf("batch %s ended short", batch.ID)
	}
	return nil
}

func record(id string) string { return "signmill:{0}:job:" + id }

// count returns a counter of a job's record: starts, failures or crashes.
func (r *rig) count(job tasks.Job, name string) int {
	n, _ := r.rdb.HGet(r.ctx, record(job.ID()), name).Int()
	return n
}

// awaitWaiting waits until a job has been requeued with a code and for these reasons, at no cost to
// its attempts.
func (r *rig) awaitWaiting(job tasks.Job, code fault.Code, reasons ...string) {
	r.Helper()
	r.await(fmt.Sprintf("%s to be requeued with %s %q", job.Name, code, reasons), func() bool {
		result, err := r.client().Get(r.ctx, job.ID())
		if err == nil && result.State.Ended() {
			r.Fatalf("%s did not wait, but has %s: %v", job.Name, result.State, result.Error)
		}
		return result.Waiting != nil && result.Waiting.Code == code &&
			!slices.ContainsFunc(reasons, func(reason string) bool { return !strings.Contains(result.Waiting.Message, reason) })
	})
	if n := r.count(job, "failures"); n > 0 {
		r.Errorf("%s cost %s %d attempts", code, job.Name, n)
	}
}

// awaitOutputs waits until work is under way.
func (r *rig) awaitOutputs(n int) {
	r.Helper()
	r.await(fmt.Sprint(n, " outputs"), func() bool { return len(r.outputs()) >= n })
}

func (r *rig) outputs() []store.Ref { return r.list("out/") }

func (r *rig) list(prefix string) (refs []store.Ref) {
	for object, err := range r.store.List(r.ctx, r.ref(prefix), "") {
		r.ok(err)
		refs = append(refs, object.Ref)
	}
	return refs
}
