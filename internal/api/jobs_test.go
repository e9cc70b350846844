package api_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/api"
	"github.com/signmill/signmill/internal/testkit/teststack"
	"github.com/signmill/signmill/tasks"
)

func (c client) file(name string, data []byte) string {
	path := filepath.Join(c.TempDir(), name)
	c.check(os.WriteFile(path, data, 0o600))
	return path
}

func (c client) validToPoppler(path string) {
	c.Helper()
	if said, _ := exec.Command("pdfsig", "-nocert", path).CombinedOutput(); !bytes.Contains(said, []byte("Signature is Valid")) {
		c.Errorf("pdfsig says: %s", said)
	}
}

func TestWork(t *testing.T) {
	c := start(t, settings("", "")+`profiles: {es256: {pdf: {seal: {text: "Contract {contract}"}, values: {contract: none}}}}`)
	for name, test := range map[string]func(client){
		"seal": testSeal, "job": testJob, "documents": testDocuments, "batches": testBatches, "idempotency": testIdempotency, "examples": testExamples,
		"record": testReleaseIsRecorded,
	} {
		t.Run(name, func(t *testing.T) { test(client{t, c.stack, c.token}) })
	}
}

func testSeal(c client) {
	c.put("a/in/sealed.pdf", pdf(1))
	id := c.submit("POST /v1/jobs", sign("a/in/sealed.pdf", `,"seal":{"page":-1,"x":0,"y":12.5,"values":{"contract":"A/1"}}`))
	c.wait(id)
	for way, signed := range map[string][]byte{
		"body":  c.send("GET /v1/jobs/"+id+"/artifact", nil).body,
		"query": c.send("POST /v1/sign?page=-1&x=0&y=12.5&values[contract]=A/1", bytes.NewReader(pdf(1))).body,
	} {
		text, _ := exec.Command("pdftotext", c.file("sealed.pdf", signed), "-").Output()
		if !bytes.Contains(signed, []byte("/Rect [395 12.5 595 72.5]")) || !bytes.Contains(text, []byte("Contract A/1")) {
			c.Errorf("%s: the seal is not as asked in %.200q", way, signed)
		}
	}
	c.refused(422, fault.InvalidRequest, "POST /v1/sign?values[other]=1", bytes.NewReader(pdf(1)))
	c.refused(422, fault.InvalidRequest, "POST /v1/sign?x=", bytes.NewReader(pdf(1)))
}

func testJob(c client) {
	c.put("a/in/1.pdf", pdf(1))
	body := sign("a/in/1.pdf", `,"to":"s3://documents/a/out/first.pdf","level":"B-T"`)
	result := c.wait(strings.TrimPrefix(c.send("POST /v1/jobs", body).Header.Get("Location"), "/v1/jobs/"))
	if !result.OK() || result.Output != "s3://documents/a/out/first.pdf" || c.submit("POST /v1/jobs", body) != result.ID {
		c.Fatalf("got %+v", result)
	}
	c.wait(result.ID) // a worker checks that it is still done
	if cli, http := c.stack.Run(c, 0, "enqueue", "status", result.ID, "--json"), c.send("GET /v1/jobs/"+result.ID, nil).body; !bytes.Equal(cli, http) {
		c.Errorf("enqueue prints %s, and the API gives %s", cli, http)
	}

	artifact := c.send("GET /v1/jobs/"+result.ID+"/artifact", nil).body
	signed := c.file("1.pdf", artifact)
	c.validToPoppler(signed)
	c.stack.Run(c, 0, "verify", "proof", c.file("1.proof", c.send("GET /v1/jobs/"+result.ID+"/proof", nil).body), signed)
	link := call[api.Link](c, 200, "GET /v1/jobs/"+result.ID+"/artifact/presigned", nil)
	if !bytes.Equal(c.as("").send("GET "+link.URL, nil).body, artifact) {
		c.Error("the presigned address gives something else")
	}
	entries := teststack.Lines[audit.Entry](c, c.stack.Run(c, 0, "verify", "log", "--entries"))
	if e := entries[*result.AuditIndex]; e.Job != result.ID || e.Requester != "token:a" || e.Tenant != "a" {
		c.Errorf("the log has %+v", e)
	}
	c.put("a/out/first.pdf", []byte("someone else's"))
	c.refused(409, fault.NoOutput, "GET /v1/jobs/"+result.ID+"/artifact", nil)
}

func testDocuments(c client) {
	signed := c.send("POST /v1/sign?reason=Gepr%C3%BCft", bytes.NewReader(pdf(2)))
	c.validToPoppler(c.file("2.pdf", signed.body))
	if r := call[tasks.Result](c, 200, "POST /v1/verify", bytes.NewReader(signed.body)); r.Verdict != "accepted" {
		c.Errorf("got %+v", r)
	}
	c.refused(422, fault.MalformedDocument, "POST /v1/sign?name=cut.pdf", strings.NewReader("%PDF-1.7"))
	c.refused(422, fault.InvalidRequest, "POST /v1/sign?name=../x", strings.NewReader("{}"))
	c.refused(422, fault.InvalidRequest, "POST /v1/sign?level=", strings.NewReader("{}"))
	c.refused(422, fault.InvalidRequest, "POST /v1/sign?levle=B-LT", strings.NewReader("{}"))
	c.refused(422, fault.InvalidRequest, "POST /v1/sign?name=a.json;level=B-LT", strings.NewReader("{}"))
	c.refused(422, fault.InvalidRequest, "GET /v1/jobs?status=failed", nil)
	c.refused(422, fault.EmptyDocument, "POST /v1/uploads", nil)
	c.refused(415, fault.InvalidRequest, "POST /v1/sign", strings.NewReader("--x"), "Content-Type", "multipart/form-data; boundary=x")
	c.refused(413, fault.TooLarge, "POST /v1/uploads", io.MultiReader(bytes.NewReader(make([]byte, 1<<20+1)))) // of no stated length
	c.refused(413, fault.TooLarge, "POST /v1/jobs", sign(strings.Repeat("x", 2<<20), ""))

	place := call[api.Uploaded](c, 200, "POST /v1/uploads/presigned?name=3.json", nil)
	c.as("").send("PUT "+place.URL, strings.NewReader("{}"))
	if r := c.wait(c.submit("POST /v1/jobs", `{"operation":"sign","source":"`+place.Source+`"}`)); !strings.HasSuffix(r.Output, "/3.json.jws") {
		c.Errorf("got %+v", r)
	}
	c.as("b").refused(403, fault.Forbidden, "POST /v1/jobs", `{"operation":"sign","source":"`+place.Source+`"}`)
}

func testBatches(c client) {
	for i := range 5 {
		c.put(fmt.Sprintf("a/in/batch/%d.pdf", i), pdf(i))
	}
	c.put("a/in/batch/sub/bad.xml", []byte("<a>"))
	id := c.submit("POST /v1/batches", sign("a/in/batch/", `,"to":"s3://documents/a/out/batch/"`))
	if events := string(c.send("GET /v1/batches/"+id+"/events", nil).body); !strings.Contains(events, "event: done\n") || !strings.Contains(events, `"succeeded":5,"failed":1`) {
		c.Fatalf("got %s", events)
	}
	seen := map[string]bool{}
	for cursor, more := "", true; more; more = cursor != "" {
		page := call[api.JobPage](c, 200, "GET /v1/batches/"+id+"/jobs?limit=2&cursor="+cursor, nil)
		for _, job := range page.Jobs {
			seen[job.ID] = true
		}
		cursor = page.Next
	}
	failed := call[api.JobPage](c, 200, "GET /v1/batches/"+id+"/jobs?code=malformed_document", nil).Jobs
	if len(seen) != 6 || len(failed) != 1 || len(call[api.JobPage](c, 200, "GET /v1/jobs?state=succeeded&operation=sign", nil).Jobs) < 5 {
		c.Errorf("%d jobs, of which failed %+v", len(seen), failed)
	}
	call[tasks.BatchStatus](c, 200, "POST /v1/batches/"+id+"/retry", nil)
	call[tasks.BatchStatus](c, 200, "GET /v1/batches/"+id+"?wait=120", nil)
	if again := c.wait(failed[0].ID); !again.Updated.After(failed[0].Updated) || *again.AuditIndex != *failed[0].AuditIndex {
		c.Errorf("after a retry, got %+v", again)
	}

	list := c.submit("POST /v1/batches", `{"operation":"verify","sources":["s3://documents/a/out/batch/0.pdf","s3://documents/a/out/batch/1.pdf"]}`)
	if status := call[tasks.BatchStatus](c, 200, "GET /v1/batches/"+list+"?wait=true", nil); !status.Done || status.Succeeded != 2 {
		c.Errorf("got %+v", status)
	}
	first := call[api.BatchPage](c, 200, "GET /v1/batches?limit=1", nil)
	if second := call[api.BatchPage](c, 200, "GET /v1/batches?limit=1&cursor="+first.Next, nil); first.Batches[0].ID != list || second.Batches[0].ID != id {
		c.Errorf("got %+v, then %+v", first, second)
	}
	c.refused(422, fault.InvalidRequest, "POST /v1/batches", `{"operation":"sign","to":"s3://documents/a/out/","sources":["s3://documents/a/in/x/1","s3://documents/a/in/y/1"]}`)
	c.refused(422, fault.InvalidRequest, "POST /v1/batches", `{"operation":"verify","sources":[`+strings.Repeat(`"s3://documents/a/in/1",`, 1000)+`"x"]}`)

	// A prefix that cannot be listed ends its batch, and says why.
	operator := c.as(c.stack.Getenv("SIGNMILL_TOKEN"))
	lost := operator.submit("POST /v1/batches", `{"operation":"verify","source":"s3://nowhere/"}`)
	call[tasks.BatchStatus](operator, 200, "GET /v1/batches/"+lost+"?wait=true", nil)
	if jobs := call[api.JobPage](operator, 200, "GET /v1/batches/"+lost+"/jobs", nil).Jobs; len(jobs) != 1 || jobs[0].Error.Code != fault.BucketNotFound {
		c.Errorf("got %+v", jobs)
	}
	// It cannot be filled any more, so a retry must not pass for a success.
	c.check(c.stack.Store.MakeBucket(c.Context(), "nowhere"))
	call[tasks.BatchStatus](operator, 200, "POST /v1/batches/"+lost+"/retry", nil)
	if status := call[tasks.BatchStatus](operator, 200, "GET /v1/batches/"+lost+"?wait=true", nil); status.Cancelled != 1 {
		c.Errorf("got %+v", status)
	}
}

func testIdempotency(c client) {
	c.put("a/in/k.json", []byte("1"))
	id := c.submit("POST /v1/jobs", sign("a/in/k.json", ""), "Idempotency-Key", "k")
	c.wait(id)
	c.put("a/in/k.json", []byte("2"))
	if c.submit("POST /v1/jobs", sign("a/in/k.json", ""), "Idempotency-Key", "k") != id {
		c.Error("the same key and body gave another job")
	}
	if r := c.wait(c.submit("POST /v1/jobs", sign("a/in/k.json", ""))); r.ID == id || !r.OK() {
		c.Errorf("with no key, the new version gave %+v", r)
	}
	c.refused(422, fault.IdempotencyConflict, "POST /v1/jobs", sign("a/in/other.json", ""), "Idempotency-Key", "k")
	c.as("b").submit("POST /v1/jobs", sign("b/in/k.json", ""), "Idempotency-Key", "k")

	var all sync.WaitGroup
	answers := make([]answer, 8)
	for i := range answers {
		all.Go(func() { answers[i] = c.send("POST /v1/sign", bytes.NewReader(pdf(9)), "Idempotency-Key", "racing") })
	}
	all.Wait()
	for _, a := range answers {
		if a.StatusCode != http.StatusOK || !bytes.Equal(a.body, answers[0].body) {
			c.Errorf("got %d %.100q", a.StatusCode, a.body)
		}
	}
}

func testExamples(c client) {
	for _, line := range []string{"sh sign.sh", "python3 sign.py", "go run ./go"} {
		words, output := strings.Fields(line), filepath.Join(c.TempDir(), "signed.pdf")
		cmd := exec.Command(words[0], append(words[1:], c.file("in.pdf", pdf(4)), output)...)
		cmd.Dir, cmd.Env = "../../examples/api", c.stack.Env
		if said, err := cmd.CombinedOutput(); err != nil {
			c.Fatalf("%s: %v: %s", line, err, said)
		}
		c.validToPoppler(output)
	}
}

// Key management specification, "Verification responsibilities by component": the control plane
// records the build, the artifact, the signer's key and the signature's particulars.
func testReleaseIsRecorded(c client) {
	c.put("a/in/release/tool.bin", []byte("tool"))
	result := c.wait(c.submit("POST /v1/jobs", sign("a/in/release/", `,"to":"s3://documents/a/out/release/","format":"pack","series":"tools","series_version":7`)))
	if !result.OK() {
		c.Fatalf("got %+v", result)
	}
	text := c.send("GET /v1/jobs/"+result.ID+"/artifact", nil).body
	var manifest struct {
		Files      json.RawMessage
		Signatures []struct {
			Algorithm string `json:"alg"`
			KeyID     string `json:"key_id"`
		}
	}
	c.check(json.Unmarshal(text, &manifest))
	e := teststack.Lines[audit.Entry](c, c.stack.Run(c, 0, "verify", "log", "--entries"))[*result.AuditIndex]
	for what, pair := range map[string][2]string{
		"build":     {e.Job + " " + e.Details["series"] + " " + e.Details["series_version"], result.ID + " tools 7"},
		"artifact":  {e.Output + " " + e.OutputSHA256, fmt.Sprintf("s3://documents/a/out/release/manifest.pack %x", sha256.Sum256(text))},
		"content":   {e.Source + " " + e.InputSHA256, fmt.Sprintf("s3://documents/a/in/release/ %x", sha256.Sum256(manifest.Files))},
		"key":       {e.KeyID, manifest.Signatures[0].KeyID},
		"signature": {e.Format + " " + e.Level + " " + e.Algorithm, "pack B-B " + manifest.Signatures[0].Algorithm},
	} {
		if pair[0] != pair[1] {
			c.Errorf("the log has the %s as %q, want %q", what, pair[0], pair[1])
		}
	}
}
