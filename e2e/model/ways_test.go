package model

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/tasks"
)

// way is a way to submit a job. It returns once the job has ended, or nil if it made none.
type way struct {
	name   string
	submit func(w *world, s slot, overwrite bool) *tasks.Result
}

var (
	byCommand  = way{"enqueue", (*world).submitByCommand}
	byAPI      = way{"the API", (*world).submitByAPI}
	byClient   = way{"the Go client", (*world).submitByClient}
	bySchedule = way{"a schedule", (*world).submitBySchedule}

	ways = []way{byCommand, byAPI, byClient, bySchedule}
)

func (w *world) job(s slot, overwrite bool) tasks.Job {
	return tasks.Job{Operation: tasks.Sign, Source: w.url(sourceName(s.document)), To: w.url("out/"), Format: s.format, Overwrite: overwrite}
}

func (w *world) wait(id string) tasks.Result {
	ctx, cancel := context.WithTimeout(w.t.Context(), patience)
	defer cancel()
	result, err := w.client.Wait(ctx, id)
	if err != nil {
		w.violated("a job does not end: %v, waiting with %v\n%s", err, result.Waiting, w.workerLog())
	}
	return result
}

func (w *world) submitByClient(s slot, overwrite bool) *tasks.Result {
	return new(w.wait(must.Get(w.client.Submit(w.t.Context(), w.job(s, overwrite)))))
}

func (w *world) submitByCommand(s slot, overwrite bool) *tasks.Result {
	job := w.job(s, overwrite)
	if s.local {
		job.Source = w.localPath(sourceName(s.document))
		job.To = w.localPath("out")
	}
	ctx, cancel := context.WithTimeout(w.t.Context(), patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, filepath.Join(w.bin, "enqueue"), "sign", job.Source, "--to", job.To, "--format", s.format, "--json")
	if overwrite {
		cmd.Args = append(cmd.Args, "--overwrite")
	}
	var stderr bytes.Buffer
	cmd.Env = append(os.Environ(), "SIGNMILL_CONFIG="+w.path("config.yaml"))
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()

	var result tasks.Result
	if json.Unmarshal(stdout, &result) != nil || (err == nil) != result.OK() {
		w.violated("enqueue ended with %v, and printed:\n%s%s", err, stdout, &stderr)
	}
	return &result
}

func (w *world) submitByAPI(s slot, overwrite bool) *tasks.Result {
	job := w.job(s, overwrite)
	var result tasks.Result
	w.call(http.MethodPost, "jobs", map[string]any{"operation": "sign", "source": job.Source, "to": job.To, "format": s.format, "overwrite": overwrite}, &result)
	w.call(http.MethodGet, "jobs/"+result.ID+"?wait=2m", nil, &result)
	if !result.State.Ended() {
		w.violated("a job does not end: %+v", result)
	}
	return &result
}

func (w *world) call(method, path string, body, answer any) {
	var content io.Reader
	if body != nil {
		content = bytes.NewReader(must.Get(json.Marshal(body)))
	}
	request := must.Get(http.NewRequestWithContext(w.t.Context(), method, "http://"+w.apiAddr+"/v1/"+path, content))
	request.Header.Set("Authorization", "Bearer "+w.apiToken)
	request.Header.Set("Content-Type", "application/json")
	response := must.Get(http.DefaultClient.Do(request))
	defer response.Body.Close()
	text := must.Get(io.ReadAll(response.Body))
	if response.StatusCode >= http.StatusMultipleChoices {
		w.violated("%s %s: %s", method, path, text)
	}
	must.Succeed(w.t, json.Unmarshal(text, answer))
}

// submitBySchedule has a schedule tick once. It is a yearly one whose last tick was long ago, which
// the worker catches up on.
func (w *world) submitBySchedule(s slot, overwrite bool) *tasks.Result {
	name := fmt.Sprintf("%s-step-%d", w.name, len(w.played))
	const longAgo = 1_000_000_000
	marker := fmt.Sprintf("%slog/schedules/%s/%019d", w.root, digestOf([]byte(name)), int64(math.MaxInt64-longAgo))
	must.Succeed(w.t, w.store.Put(w.t.Context(), must.Get(store.ParseRef(marker)), []byte(name), store.CreateOptions{}))
	w.schedule = fmt.Sprintf(`schedules: {%s: {cron: "@yearly", operation: sign, source: %q, to: %q, format: %s, overwrite: %v}}`,
		name, w.url(s.document+"/"), w.url("out/"), s.format, overwrite)
	w.reload(w.t)

	var batch tasks.BatchStatus
	w.await(w.t, "the schedule's batch to end", func() bool {
		var page struct{ Batches []tasks.BatchStatus }
		w.call(http.MethodGet, "batches?limit=1", nil, &page)
		if len(page.Batches) == 0 {
			return false
		}
		batch = page.Batches[0]
		return batch.Label == "schedule "+name && batch.Done
	})
	w.schedule = ""
	w.reload(w.t)
	results, _, err := w.client.List(w.t.Context(), tasks.Query{Batch: batch.ID})
	must.Succeed(w.t, err)
	if len(results) == 0 {
		return nil
	}
	return &results[0]
}
