package api_test

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/tasks"
)

func (c client) operator() client { return c.as(c.stack.Getenv("SIGNMILL_TOKEN")) }

// findAll pages through a listing of jobs, and fails if one shows twice.
func (c client) findAll(query string) (jobs []tasks.Result) {
	c.Helper()
	for cursor, more := "", true; more; more = cursor != "" {
		page := call[api.JobPage](c, 200, "GET /v1/jobs?"+query+"&cursor="+url.QueryEscape(cursor), nil)
		for _, job := range page.Jobs {
			if slices.ContainsFunc(jobs, func(other tasks.Result) bool { return other.ID == job.ID }) {
				c.Fatalf("%s lists %s twice", query, job.ID)
			}
			jobs = append(jobs, job)
		}
		cursor = page.Next
	}
	return jobs
}

// until waits for something that workers report in their own time.
func (c client) until(what string, done func() bool) {
	c.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !done(); clock.Sleep(c.Context(), 50*time.Millisecond) {
		if time.Now().After(deadline) {
			c.Fatalf("gave up waiting for %s", what)
		}
	}
}

func TestDailyWork(t *testing.T) {
	const schedule = `schedules: {nightly: {cron: "@every 2s", operation: archive, tenant: b, source: "s3://documents/b/in/kept/", to: "s3://documents/b/out/kept/"}}`
	c := start(t, settings("", "")+schedule)
	c.put("b/in/kept/2026/ledger.txt", []byte("ledger"))
	for name, test := range map[string]func(client){
		"reference": testReference, "sources": testSourceOptions, "pause": testPause, "replaced": testReplacedSource,
		"dismiss": testDismiss, "evidence": testEvidence, "caveats": testEvidenceCaveats, "schedules": testSchedules,
	} {
		t.Run(name, func(t *testing.T) { test(client{t, c.stack, c.token}) })
	}
}

func testReference(c client) {
	c.put("a/in/ref/Ínvoice-0142.pdf", pdf(1))
	submit := func(reference string) tasks.Result {
		return c.wait(c.submit("POST /v1/jobs", sign("a/in/ref/Ínvoice-0142.pdf", `,"to":"s3://documents/a/out/ref/","reference":"`+reference+`"`)))
	}
	first, second := submit("order 1"), submit("order 2")
	if first.Reference != "order 1" || !second.Reused || second.OutputSHA256 != first.OutputSHA256 {
		c.Fatalf("got %+v, then %+v", first, second)
	}
	if again := submit("order 2"); *again.AuditIndex != *second.AuditIndex {
		c.Errorf("the same reference was logged again: %+v", again)
	}
	for _, job := range []tasks.Result{first, second} {
		found := c.findAll("reference=" + url.QueryEscape(job.Reference))
		if len(found) != 1 || found[0].ID != job.ID || c.provedEntry("/v1/jobs/"+job.ID+"/proof").Reference != job.Reference {
			c.Errorf("%s: got %+v", job.Reference, found)
		}
	}
	at := url.QueryEscape(first.Updated.Format(time.RFC3339Nano))
	for query, want := range map[string]int{
		"name=" + url.QueryEscape("i\u0301nvoice-0142.PDF"): 2, "name=0142": 0, "reference=order": 0,
		"reference=order+1&name=other.pdf": 0, "reference=order+1&state=failed": 0,
		"reference=order+2&until=" + at: 0, "reference=order+2&since=" + at: 1,
	} {
		if found := c.operator().findAll(query + "&limit=1"); len(found) != want {
			c.Errorf("%s: got %+v", query, found)
		}
	}
	c.refused(422, fault.InvalidRequest, "POST /v1/jobs", sign("a/in/1", `,"reference":"two\nlines"`))
	c.refused(422, fault.InvalidRequest, "GET /v1/jobs?name=a&cursor=lx", nil)
}

func testSourceOptions(c client) {
	for _, name := range []string{"1.pdf", "2.pdf", "x/1.pdf"} {
		c.put("a/in/each/"+name, pdf(2))
	}
	id := c.submit("POST /v1/batches", `{"operation":"sign","to":"s3://documents/a/out/each/","reference":"shared","sources":[
		"s3://documents/a/in/each/1.pdf",
		{"source":"s3://documents/a/in/each/2.pdf","level":"B-T","reference":"own","reason":null},
		{"source":"s3://documents/a/in/each/x/1.pdf","name":"3.pdf","format":"cades"}]}`)
	call[tasks.BatchStatus](c, 200, "GET /v1/batches/"+id+"?wait=true", nil)
	var got []string
	for _, r := range c.findAll("limit=2&batch=" + id) {
		got = append(got, fmt.Sprint(filepath.Base(r.Output), " ", r.Level, " ", r.Reference))
	}
	slices.Sort(got)
	if !slices.Equal(got, []string{"1.pdf B-B shared", "2.pdf B-T own", "3.pdf.p7s B-B shared"}) {
		c.Errorf("got %q", got)
	}
	if others := c.as("b").findAll("batch=" + id); len(others) > 0 {
		c.Errorf("got %+v", others)
	}
	batch := func(source string) string {
		return `{"operation":"sign","sources":[{"source":"s3://documents/a/in/1"` + source + `}]}`
	}
	c.refused(403, fault.Forbidden, "POST /v1/batches", batch(`,"to":"s3://documents/b/out/"`))
	c.refused(422, fault.InvalidRequest, "POST /v1/batches", batch(`,"tenant":"b"`))
	if a := c.refused(422, fault.InvalidRequest, "POST /v1/batches", batch(`,"lvl":"B-T"`)); !bytes.Contains(a.body, []byte("lvl")) {
		c.Errorf("got %s", a.body)
	}
	c.refused(422, fault.InvalidRequest, "POST /v1/batches", `{"operation":"sign","sources":[null]}`)
}

func testPause(c client) {
	c.put("a/in/paused.json", []byte("{}"))
	c.put("b/in/paused.json", []byte("{}"))
	ended := c.wait(c.submit("POST /v1/jobs", sign("a/in/paused.json", `,"reference":"paused"`)))
	c.operator().refused(404, fault.NotFound, "POST /v1/pause?tenant=nobody", nil)
	c.operator().refused(422, fault.InvalidRequest, "POST /v1/pause?tenant=", nil)
	call[api.Pauses](c.operator(), 200, "POST /v1/pause?tenant=a", nil)
	var ids []string
	for n := range 3 {
		ids = append(ids, c.submit("POST /v1/jobs", sign("a/in/paused.json", fmt.Sprintf(`,"reference":"paused","nonce":"%d"`, n))))
	}
	b := c.as("b")
	if r := b.wait(b.submit("POST /v1/jobs", sign("b/in/paused.json", ""))); !r.OK() || len(call[api.Pauses](b, 200, "GET /v1/pauses", nil).Paused) > 0 {
		c.Errorf("got %+v", r)
	}
	if paused := call[api.Overview](c, 200, "GET /v1/overview", nil).Paused; len(paused) != 1 || paused[0].By != "" {
		c.Errorf("got %+v", paused)
	}
	found := c.findAll("reference=paused&limit=2")
	if len(found) != 4 || found[3].ID != ended.ID || slices.ContainsFunc(found[:3], func(r tasks.Result) bool { return r.State != tasks.Queued }) {
		c.Errorf("got %+v", found)
	}
	call[api.Pauses](c.operator(), 200, "POST /v1/resume?tenant=a", nil)
	for _, id := range ids {
		if r := c.wait(id); !r.OK() {
			c.Errorf("got %+v", r)
		}
	}
}

func testReplacedSource(c client) {
	damaged := []byte("%PDF-1.7 cut short")
	body := sign("a/in/replaced.pdf", `,"to":"s3://documents/a/out/"`)
	c.put("a/in/replaced.pdf", damaged)
	failed := c.wait(c.submit("POST /v1/jobs", body))
	c.put("a/in/replaced.pdf", pdf(3))
	call[tasks.Result](c, 200, "POST /v1/jobs/"+failed.ID+"/retry", nil)
	signed := c.wait(failed.ID)
	if failed.OK() || !signed.OK() || len(signed.Warnings) != 1 || !bytes.HasPrefix(c.send("GET /v1/jobs/"+signed.ID+"/artifact", nil).body, pdf(3)) {
		c.Fatalf("got %+v, then %+v", failed, signed)
	}
	h := call[api.JobHistory](c, 200, "GET /v1/jobs/"+failed.ID+"/history", nil)
	if len(h.Entries) != 2 || h.Entries[0].ErrorCode != "malformed_document" || h.Entries[1].SourceVersion == h.Entries[0].SourceVersion || h.Requester != "token:a" {
		c.Errorf("got %+v", h)
	}
	if found := c.findAll("name=replaced.pdf&limit=1"); len(found) != 1 {
		c.Errorf("got %+v", found)
	}

	// The new version's own job finds that output, and the old version's must not claim it.
	again := c.wait(c.submit("POST /v1/jobs", body))
	if h := call[api.JobHistory](c, 200, "GET /v1/jobs/"+again.ID+"/history", nil); !again.Reused || len(h.Entries) != 1 || h.Entries[0].Job != signed.ID {
		c.Errorf("got %+v", h)
	}
	c.put("a/in/replaced.pdf", damaged)
	if old := c.wait(c.submit("POST /v1/jobs", body)); old.ID != failed.ID || old.OK() {
		c.Errorf("got %+v", old)
	}
}

func testDismiss(c client) {
	listed := func(id string) bool {
		return slices.ContainsFunc(c.findAll("state=failed&dismissed=false&limit=2"), func(r tasks.Result) bool { return r.ID == id })
	}
	var ids []string
	for n := range 8 {
		c.put(fmt.Sprint("a/in/empty/", n), nil)
		ids = append(ids, c.wait(c.submit("POST /v1/jobs", sign(fmt.Sprint("a/in/empty/", n), ""))).ID)
	}
	if r := call[tasks.Result](c, 200, "POST /v1/jobs/"+ids[0]+"/dismiss", nil); !r.Dismissed || r.State != tasks.Failed || listed(ids[0]) {
		c.Errorf("got %+v", r)
	}
	c.put("a/in/empty/1", []byte("filled"))
	signed := c.wait(c.submit("POST /v1/jobs", sign("a/in/empty/1", "")))
	if listed(ids[1]) || !listed(ids[2]) {
		c.Error("the success did not take its own source's failure, and no other, off the list")
	}
	c.refused(409, fault.InvalidRequest, "POST /v1/jobs/"+signed.ID+"/dismiss", nil)
	call[tasks.Result](c, 200, "POST /v1/jobs/"+ids[0]+"/retry", nil)
	if c.wait(ids[0]).Dismissed {
		c.Error("a new failure is dismissed already")
	}
	if n := call[api.Dismissed](c.as("b"), 200, "POST /v1/failures/dismiss?code=empty_document", nil).Jobs; n != 0 {
		c.Errorf("b dismissed %d", n)
	}
	if n := call[api.Dismissed](c, 200, "POST /v1/failures/dismiss?code=empty_document", nil).Jobs; n != 7 || len(c.findAll("code=empty_document")) != 8 {
		c.Errorf("a dismissed %d", n)
	}

	// An upload replaces another that has its name and reference.
	failure := call[api.Problem](c, 422, "POST /v1/sign?name=up.pdf&reference=up", strings.NewReader("%PDF-1.7"))
	c.send("POST /v1/sign?name=up.pdf&reference=other", bytes.NewReader(pdf(4)))
	stayed := listed(failure.Job)
	c.send("POST /v1/sign?name=up.pdf&reference=up", bytes.NewReader(pdf(4)))
	if !stayed || listed(failure.Job) {
		c.Errorf("it stayed: %t, and is listed: %t", stayed, listed(failure.Job))
	}
}

// audit unpacks a download, and runs its commands as an auditor would, with no config.
func (c client) audit(path string, tamper bool) (said string, passed []bool) {
	c.Helper()
	a := c.send("GET "+path, nil)
	files, err := zip.NewReader(bytes.NewReader(a.body), int64(len(a.body)))
	if err != nil {
		c.Fatalf("%s: %s", path, a.body)
	}
	dir := c.TempDir()
	c.check(os.CopyFS(dir, files))
	if tamper {
		documents, _ := filepath.Glob(filepath.Join(dir, "document", "*"))
		c.check(os.WriteFile(documents[0], pdf(99), 0o600))
	}
	readme, err := os.ReadFile(filepath.Join(dir, "README.txt"))
	c.check(err)
	for line := range strings.Lines(string(readme)) {
		if strings.HasPrefix(line, "    verify ") {
			cmd := exec.Command("sh", "-c", line)
			cmd.Dir, cmd.Env = dir, []string{"HOME=" + c.TempDir(), "PATH=" + filepath.Dir(c.stack.Command("verify").Path)}
			output, err := cmd.CombinedOutput()
			said += line + string(output)
			passed = append(passed, err == nil)
		}
	}
	return said, passed
}

func testEvidence(c client) {
	c.put("a/in/it's $HOME.pdf", pdf(5))
	var last tasks.Result
	for _, options := range []string{`,"level":"B-T"`, `,"format":"cades"`, `,"format":"raw"`, `,"format":"jws"`} {
		last = c.wait(c.submit("POST /v1/jobs", sign("a/in/it's $HOME.pdf", options)))
		if said, passed := c.audit("/v1/jobs/"+last.ID+"/evidence", false); !slices.Equal(passed, []bool{true, true}) {
			c.Errorf("%s: %s", options, said)
		}
	}
	if said, passed := c.audit("/v1/jobs/"+last.ID+"/evidence", true); passed[0] {
		c.Errorf("another document passes: %s", said)
	}
	c.put("a/in/it's $HOME.pdf", pdf(6))
	c.refused(409, fault.NoOutput, "GET /v1/jobs/"+last.ID+"/evidence", nil)
}

// The README says what its commands cannot show, and gives fingerprints that OpenSSL confirms.
func testEvidenceCaveats(c client) {
	const foreign, detached = "Not this job's key", "add --payload"
	readme := func(body string) (job tasks.Result, text string) {
		job = c.wait(c.submit("POST /v1/jobs", body))
		download := c.send("GET /v1/jobs/"+job.ID+"/evidence", nil).body
		files, err := zip.NewReader(bytes.NewReader(download), int64(len(download)))
		c.check(err)
		data, err := fs.ReadFile(files, "README.txt")
		c.check(err)
		cmd := exec.Command("openssl", "x509", "-noout", "-fingerprint", "-sha256")
		cmd.Stdin, err = files.Open("certificates/log.pem")
		c.check(err)
		printed, err := cmd.Output()
		c.check(err)
		if _, fingerprint, _ := bytes.Cut(printed, []byte("=")); len(fingerprint) < 64 || !bytes.Contains(data, fingerprint) {
			c.Errorf("OpenSSL prints %s, and README.txt reads:\n%s", printed, data)
		}
		return job, string(data)
	}
	c.put("a/in/caveats.pdf", pdf(7))
	first, text := readme(sign("a/in/caveats.pdf", ""))
	if strings.Contains(text, foreign) || strings.Contains(text, detached) {
		c.Error(text)
	}
	c = c.operator()
	if _, text := readme(fmt.Sprintf(`{"operation":"sign","source":%q}`, first.Output)); strings.Count(text, foreign) != 1 {
		c.Error(text)
	}
	signature, _ := readme(sign("a/in/caveats.pdf", `,"format":"cades"`))
	if _, text := readme(fmt.Sprintf(`{"operation":"extend","level":"B-T","source":%q}`, signature.Output)); !strings.Contains(text, detached) {
		c.Error(text)
	}
}

func testSchedules(c client) {
	b := c.as("b")
	var archives []api.Archive
	var nightly api.Schedule
	c.until("a run", func() bool {
		nightly = call[api.Schedules](b, 200, "GET /v1/schedules", nil).Schedules[0]
		archives = call[api.Archives](b, 200, "GET /v1/archives", nil).Archives
		return nightly.LastRun != nil && len(archives) == 1 && archives[0].Counts["unchanged"] == 1
	})
	archive := archives[0]
	if nightly.LastRun.Succeeded != 1 || !nightly.NextRun.After(nightly.LastRun.Started) || archive.Schedule != "nightly" || archive.RenewalDue.IsZero() {
		c.Errorf("got %+v and %+v", nightly, archive)
	}
	if len(call[api.Schedules](c, 200, "GET /v1/schedules", nil).Schedules)+len(call[api.Archives](c, 200, "GET /v1/archives", nil).Archives) > 0 {
		c.Error("a sees b's schedule or archive")
	}

	// The records of the last run are to be had while the next is open.
	call[api.Pauses](c.operator(), 200, "POST /v1/pause?tenant=b", nil)
	defer call[api.Pauses](c.operator(), 200, "POST /v1/resume?tenant=b", nil)
	c.until("the next run", func() bool { return call[tasks.Result](b, 200, "GET /v1/jobs/"+archive.Job, nil).State == tasks.Queued })
	evidence := "/v1/jobs/" + archive.Job + "/evidence?name="
	if said, passed := b.audit(evidence+"2026/ledger.txt", false); !slices.Equal(passed, []bool{true, true}) {
		c.Error(said)
	}
	b.refused(422, fault.InvalidRequest, "GET "+evidence+"../../../a/in/1", nil)
	b.refused(409, fault.NoOutput, "GET "+evidence+"absent", nil)
}

func TestRacingRequestsFillAQuotaExactly(t *testing.T) {
	c := start(t, settings("quota: 10", ""), "--no-worker")
	var accepted atomic.Int64
	var racers sync.WaitGroup
	for n := range 40 {
		racers.Go(func() {
			if c.send("POST /v1/jobs", sign(fmt.Sprint("a/in/", n), "")).StatusCode == http.StatusAccepted {
				accepted.Add(1)
			}
		})
	}
	racers.Wait()
	if open := len(c.findAll("limit=3")); accepted.Load() != 10 || open != 10 {
		t.Errorf("%d were accepted, and %d are open", accepted.Load(), open)
	}
}

// Each prefix's listing is an open job, and here they fill the quota by themselves.
func TestPrefixesShareAQuota(t *testing.T) {
	c := start(t, settings("quota: 3", ""))
	call[api.Pauses](c.operator(), 200, "POST /v1/pause", nil)
	var batches []string
	for prefix := range 3 {
		for i := range 6 {
			c.put(fmt.Sprint("a/in/", prefix, "/", i), []byte("{}"))
		}
		batches = append(batches, c.submit("POST /v1/batches", sign(fmt.Sprint("a/in/", prefix, "/"), "")))
	}
	call[api.Pauses](c.operator(), 200, "POST /v1/resume", nil)
	for _, id := range batches {
		c.until("the batch", func() bool {
			open := call[api.JobPage](c, 200, "GET /v1/jobs?state=queued,running", nil).Jobs
			if documents := slices.DeleteFunc(open, func(r tasks.Result) bool { return strings.HasSuffix(r.Source, "/") }); len(documents) > 3 {
				t.Fatalf("%d documents are open", len(documents))
			}
			status := call[tasks.BatchStatus](c, 200, "GET /v1/batches/"+id, nil)
			return status.Done && status.Succeeded == 6
		})
	}
}

// The worker has one slot for listings, which a listing that waits for its quota holds.
func TestAPausedTenantsListingMakesWayForOthers(t *testing.T) {
	const documents = 30
	c := start(t, settings("quota: 1", "")+"worker: {concurrency: 1}\n")
	for i := range documents {
		c.put(fmt.Sprint("a/in/", i), []byte("{}"))
	}
	c.put("b/in/1", []byte("{}"))
	status := func(as client, id string) tasks.BatchStatus {
		return call[tasks.BatchStatus](as, 200, "GET /v1/batches/"+id, nil)
	}
	ofA := c.submit("POST /v1/batches", sign("a/in/", ""))
	c.until("the listing's start", func() bool { return status(c, ofA).Total > 0 })
	call[api.Pauses](c.operator(), 200, "POST /v1/pause?tenant=a", nil)

	b := c.as("b")
	ofB := b.submit("POST /v1/batches", sign("b/in/", ""))
	c.until("the other tenant's batch", func() bool { return status(b, ofB).Done })

	call[api.Pauses](c.operator(), 200, "POST /v1/resume?tenant=a", nil)
	c.until("the paused batch", func() bool { return status(c, ofA).Done })
	if got := status(c, ofA); got.Succeeded != documents || got.Total != documents {
		t.Errorf("got %+v", got)
	}
}
