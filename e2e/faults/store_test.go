package faults

import (
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/store/storetest"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/tasks"
)

// tries is how often the store's client sends a request before the worker hears of a failure.
const tries = 3

// eachWriteFails fails each kind of write both ways: lost, and landed but reported as failed.
func eachWriteFails(r *rig) {
	r.start()
	for _, landed := range []bool{false, true} {
		var laid []*trap
		for _, on := range []string{
			"^PUT .*small", "^PUT .*/segments/", "^PUT .*/checkpoints/",
			`^POST .*begin.*\?uploads`, "^PUT .*copied.*partNumber=1", "^PUT .*part.*partNumber=2", `^POST .*complete.*\?uploadId`,
		} {
			laid = append(laid, r.lay(&trap{on: on, times: tries, landed: landed, reply: slowDown}))
		}
		r.run(r.job("a.pdf", "small"), r.large("begin"), r.large("copied"), r.large("part"), r.large("complete"))
		for _, t := range laid {
			r.awaitSprung(t)
			r.lift(t)
		}
	}
}

// storeAway throttles, falls silent and cuts downloads, for more tries than a job has attempts.
func storeAway(r *rig) {
	r.config.S3.Timeout = 2 * time.Second
	r.start()
	jobs := []tasks.Job{r.job("a.pdf", "waits"), r.large("waits")}
	throttled := r.lay(&trap{on: "^[A-Z]+ /", times: always, reply: slowDown})
	wait := r.submit(jobs...)
	for _, next := range []*trap{
		{on: "^GET .*/in/", times: always, then: func() { r.last(3 * time.Second) }},
		{on: "^GET .*/in/a.pdf", times: always, reply: slowDown},
		{on: "^GET .*/in/", times: 4, reply: half},
	} {
		starts := r.count(jobs[0], "starts")
		r.await("two more tries", func() bool { return r.count(jobs[0], "starts") >= starts+2 })
		r.awaitWaiting(jobs[0], fault.StoreUnavailable)
		r.lay(next)
		r.lift(throttled)
		throttled = next
	}
	wait()
	r.awaitSprung(throttled)
}

func sourceReplaced(r *rig) {
	r.start()
	job := r.large("replaced")
	r.expect(job.ID(), fault.SourceChanged)
	replaced := make(chan struct{})
	first := r.lay(&trap{on: "^GET .*/in/large.pdf", landed: true, reply: half, then: func() {
		select {
		case <-replaced:
		case <-r.ctx.Done():
		}
	}})
	wait := r.submit(job)
	r.awaitSprung(first)
	r.put("in/large.pdf", sample.Invoice{Number: 2, Size: 9 << 20}.PDF())
	close(replaced)
	wait()
}

// overwrite holds back a replacing write until a second try has replaced the object. The first
// must then lose, or the log would name an output that is gone.
func overwrite(r *rig) {
	first, job := r.start(), r.job("a.pdf", "replacing")
	job.Overwrite = true
	r.put("out/"+job.Name, []byte("what was there"))
	done := make(chan struct{})
	late := r.lay(&trap{on: "^PUT .*replacing", reply: proceed, then: func() {
		thaw := freeze(first)
		defer thaw()
		select {
		case <-done:
		case <-r.ctx.Done():
		}
	}})
	wait := r.submit(job)
	r.awaitSprung(late)
	r.startElsewhere()
	wait()
	close(done)
	r.await("both attempts to end", func() bool { return len(r.logged("job ended"))+len(r.logged("job requeued")) >= 2 })
}

// ceph has an object arrive at each output's place while the job signs. Ceph would let the last
// request of a multipart upload replace it, and refuses a quoted ETag.
func ceph(r *rig) {
	intrude := func(request *http.Request) int {
		key := strings.TrimPrefix(request.URL.Path, "/"+r.root.Bucket+"/")
		publishes := request.Method == http.MethodPut || request.Method == http.MethodPost
		if publishes && strings.Contains(key, "raced") {
			// Its outcome shows below. It fails for all but an upload's first request.
			_ = r.store.Put(r.ctx, r.ref(key), []byte("another's"), store.CreateOptions{})
		}
		return 0
	}
	r.config.S3 = r.s3.Imitate(r, append(testrig.Ceph(), intrude)...)
	r.start()
	raced := []tasks.Job{r.job("a.pdf", "raced"), r.large("raced")}
	replacing := []tasks.Job{r.job("a.pdf", "replacing"), r.large("replacing")}
	for i := range raced {
		r.expect(raced[i].ID(), fault.DestinationExists)
		replacing[i].Overwrite = true
		r.put("out/"+replacing[i].Name, []byte("what was there"))
	}
	r.run(slices.Concat(raced, replacing, []tasks.Job{r.large("new")})...)
	for _, job := range raced {
		storetest.WantObject(r.T, r.store, r.ref("out/"+job.Name), []byte("another's"))
		r.ok(r.store.Delete(r.ctx, r.ref("out/"+job.Name)))
	}
}

// oddObject has a header that the store's client cannot parse. Only one that matters fails its job.
func oddObject(r *rig) {
	r.config.S3 = r.s3.Proxy(r, func(w http.ResponseWriter, request *http.Request, server http.Handler) {
		if strings.HasSuffix(request.URL.Path, "/in/a.xml") {
			w.Header().Set("Last-Modified", "yesterday")
			return
		}
		w.Header().Set("Expires", "0")
		server.ServeHTTP(w, request)
	})
	r.start()
	odd := r.job("a.xml", "odd")
	r.expect(odd.ID(), fault.BadStoreAnswer)
	r.run(odd, r.job("a.pdf", "expires"))
}

func createOnlyIgnored(r *rig) {
	r.config.S3 = r.s3.Proxy(r, func(w http.ResponseWriter, request *http.Request, _ http.Handler) {
		w.Header().Set("ETag", `"any"`) // every write succeeds
	})
	if _, err := r.serve("refused", r.worker, "run"); err == nil || !strings.Contains(err.Error(), "ignores If-None-Match") {
		r.Errorf("the worker started with %v", err)
	}
}
