package worker

import (
	"crypto/rand"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testrig"
	"github.com/signmill/signmill/tasks"
)

func TestBatchThatStartsEmptyStillKeepsWhatIsThere(t *testing.T) {
	for _, variable := range testrig.S3(t).Env() {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	r, ctx := startRig(t), t.Context()
	r.succeed(r.job("first.txt", "cades", []byte("after which Redis has read the log")))
	to := store.Ref{Bucket: "documents", Key: rand.Text() + "/"}
	jobs := map[string]tasks.Job{}
	for _, name := range []string{"a", "b"} {
		job := r.job(name, "cades", []byte(name))
		job.To, job.Priority = to.String(), tasks.Bulk
		jobs[name] = job
	}
	run := func(batch *tasks.Batch, name string) (result tasks.Result, skippedLook bool) {
		result = r.wait(must.Get(batch.Add(ctx, jobs[name]))[0])
		return result, r.current.emptiness.of(result.Job).empty
	}

	batch := must.Get(r.client.NewBatch(ctx, "", ""))
	made, skipped := run(batch, "a")
	if !made.OK() || !skipped {
		t.Fatalf("into an empty prefix: %v, and the look was skipped: %t", made.Error, skipped)
	}
	foreign := to.Join("b.p7s")
	must.Succeed(t, r.store.Put(ctx, foreign, []byte("someone else's"), store.CreateOptions{}))
	refused, _ := run(batch, "b")
	if refused.OK() || refused.Error.Code != fault.DestinationExists || string(must.Get(r.store.Get(ctx, foreign))) != "someone else's" {
		t.Errorf("over an object that came later: %s, %v", refused.State, refused.Error)
	}

	r.forget()
	again, skipped := run(must.Get(r.client.NewBatch(ctx, "", "")), "a")
	if !again.Reused || again.OutputSHA256 != made.OutputSHA256 || skipped {
		t.Errorf("in a later batch: reused %t, and the look was skipped: %t", again.Reused, skipped)
	}
}
