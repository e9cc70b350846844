package api

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/danielgtaylor/huma/v2"
	"github.com/danielgtaylor/huma/v2/adapters/humago"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/clock"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/tasks"
)

const (
	progressEvery  = 200 * time.Millisecond
	keepAliveEvery = 15 * time.Second // a proxy closes a silent stream
)

// BatchRequest asks for a job for each object under a prefix, or in a list.
type BatchRequest struct {
	Source  string        `json:"source,omitempty" maxLength:"1100" example:"s3://documents/in/" doc:"A prefix of any size, which a worker lists."`
	Sources []BatchSource `json:"sources,omitempty" maxItems:"1000" doc:"Objects, in place of a prefix: each an address, or an object with options of its own."`
	OnlyNew bool          `json:"only_new,omitempty" doc:"Skip a prefix's objects whose current version has its output in this format."`
	Label   string        `json:"label,omitempty" maxLength:"200"`
	Work
}

func (s *Server) routeBatches() {
	create := route(http.MethodPost, "/v1/batches", "submitBatch", config.ScopeSubmit, "Submit a prefix or a list")
	create.DefaultStatus = http.StatusAccepted
	handle(s, create, s.createBatch)
	handle(s, route(http.MethodGet, "/v1/batches", "listBatches", config.ScopeRead, "List batches, the newest first"), s.listBatches)
	handle(s, route(http.MethodGet, "/v1/batches/{id}", "getBatch", config.ScopeRead, "Count a batch's jobs, or wait for its end"), s.getBatch)
	handle(s, route(http.MethodGet, "/v1/batches/{id}/jobs", "listBatchJobs", config.ScopeRead, "List a batch's jobs, in the order of their ends"), s.listBatchJobs)
	events := route(http.MethodGet, "/v1/batches/{id}/events", "followBatch", config.ScopeRead, "Follow a batch as server-sent events")
	event := &huma.Schema{Type: huma.TypeObject, Properties: map[string]*huma.Schema{
		"event": {Type: huma.TypeString, Enum: []any{"progress", "done"}},
		"data":  {Type: huma.TypeString, Description: "A BatchStatus in JSON."},
	}}
	events.Responses = answerOf("text/event-stream", event, `An event "progress" for each change of the batch's counts, then "done".`)
	handle(s, events, s.followBatch)
	handle(s, route(http.MethodPost, "/v1/batches/{id}/cancel", "cancelBatch", config.ScopeManage, "Cancel a batch's waiting jobs"), s.cancelBatch)
	handle(s, route(http.MethodPost, "/v1/batches/{id}/retry", "retryBatch", config.ScopeManage, "Run a batch's failed and cancelled jobs again"), s.retryBatch)
}

func (s *Server) createBatch(ctx context.Context, c *caller, in *struct {
	Idempotent
	Body BatchRequest
}) (*accepted, error) {
	jobs, err := c.batchJobs(in.Body)
	if err != nil {
		return nil, err
	}
	for i := range jobs {
		jobs[i].Trace = telemetry.Parent(ctx)
	}
	tenant := jobs[0].Tenant
	subject := cmp.Or(in.Body.Source, fmt.Sprint(len(jobs), " documents"))
	label := cmp.Or(in.Body.Label, in.Body.Operation+" "+subject)
	id, err := s.accept(ctx, c, tenant, in.Body.Webhook, in.Idempotent, in.Body, func() (id string, err error) {
		err = s.withinQuota(ctx, c, tenant, int64(len(jobs)), func(open int64) (err error) {
			id, err = s.submitBatch(ctx, c, label, jobs, in.Body.Source != "", open)
			return err
		})
		return id, err
	})
	return &accepted{"/v1/batches/" + id, Accepted{id}}, err
}

// submitBatch submits a list's jobs, or the one job that lists a prefix. open is how many jobs the
// tenant has open already.
func (s *Server) submitBatch(ctx context.Context, c *caller, label string, jobs []tasks.Job, isPrefix bool, open int64) (string, error) {
	if isPrefix {
		job := jobs[0]
		if c.tenant != "" { // its size is unknown
			job.Priority = tasks.Bulk
		}
		batch, err := s.client.SubmitPrefix(ctx, label, job)
		if err != nil {
			return "", err
		}
		return batch.ID, nil
	}
	for i := range jobs {
		jobs[i].Priority = c.priority(jobs[i].Priority, open+int64(len(jobs)))
	}
	batch, err := s.client.NewBatch(ctx, jobs[0].Tenant, label)
	if err != nil {
		return "", err
	}
	_, err = batch.Add(ctx, jobs...)
	sealErr := batch.Seal(context.WithoutCancel(ctx)) // even after an error, so that the batch ends
	if err != nil {
		return "", err
	}
	return batch.ID, sealErr
}

// batchJobs returns a list's jobs, or the one job that lists a prefix.
func (c *caller) batchJobs(r BatchRequest) (jobs []tasks.Job, err error) {
	if (r.Source == "") == (len(r.Sources) == 0) {
		return nil, fault.New(fault.InvalidRequest, "a batch takes either source or sources")
	}
	if r.Source != "" {
		job, err := c.draft(r.Work, tasks.Job{Source: strings.TrimSuffix(r.Source, "/") + "/", OnlyNew: r.OnlyNew})
		if err == nil {
			err = plan.CheckPrefix(c.config, job)
		}
		return []tasks.Job{job}, err
	}
	outputs := map[string]string{}
	for i, source := range r.Sources {
		job, err := c.sourceJob(r.Work, source)
		if err != nil {
			return nil, fmt.Errorf("sources[%d]: %w", i, err)
		}
		output := plan.Output(job, catalog.LikelySuffix(job.Format, job.Source))
		if other, taken := outputs[output]; taken && job.Operation != tasks.Verify {
			return nil, fault.New(fault.InvalidRequest, "%s and %s would have the same output", other, job.Source).
				WithHint("submit their prefix, or give each a name of its own")
		}
		outputs[output] = job.Source
		jobs = append(jobs, job)
	}
	return jobs, nil
}

func (s *Server) findBatch(ctx context.Context, c *caller, id string) (tasks.BatchStatus, error) {
	status, err := s.client.Batch(id).Status(ctx)
	return status, c.sees("batch", id, status.Tenant, err)
}

func (s *Server) getBatch(ctx context.Context, c *caller, in *struct {
	ByID
	Waiting
}) (*reply[tasks.BatchStatus], error) {
	waiting, done := s.bound(ctx, in.Waiting, 0)
	defer done()
	for {
		status, err := s.findBatch(ctx, c, in.ID)
		if err != nil || status.Done || !clock.Sleep(waiting, progressEvery/4) {
			return &reply[tasks.BatchStatus]{status}, err
		}
	}
}

func (s *Server) followBatch(ctx context.Context, c *caller, in *ByID) (*huma.StreamResponse, error) {
	status, err := s.findBatch(ctx, c, in.ID)
	if err != nil {
		return nil, err
	}
	return &huma.StreamResponse{Body: func(response huma.Context) {
		response.SetHeader("Content-Type", "text/event-stream")
		response.SetHeader("X-Accel-Buffering", "no")
		_, w := humago.Unwrap(response)
		var sent tasks.BatchStatus
		var sentAt time.Time
		for s.stopping.Err() == nil {
			if status != sent || time.Since(sentAt) > keepAliveEvery {
				sent, sentAt = status, time.Now()
				data, _ := json.Marshal(status)
				fmt.Fprintf(w, "event: progress\ndata: %s\n\n", data)
				if status.Done {
					fmt.Fprintf(w, "event: done\ndata: %s\n\n", data)
				}
			}
			if http.NewResponseController(w).Flush() != nil || status.Done || !clock.Sleep(ctx, progressEvery) {
				return
			}
			status, err = s.findBatch(ctx, c, in.ID)
			if err != nil {
				return // the client sees no "done", and connects again
			}
		}
	}}, nil
}

func (s *Server) cancelBatch(ctx context.Context, c *caller, in *ByID) (*reply[tasks.BatchStatus], error) {
	return change(ctx, c, in.ID, s.findBatch, func(tasks.BatchStatus) error {
		_, err := s.client.Batch(in.ID).Cancel(ctx)
		return err
	})
}

func (s *Server) retryBatch(ctx context.Context, c *caller, in *ByID) (*reply[tasks.BatchStatus], error) {
	return change(ctx, c, in.ID, s.findBatch, func(before tasks.BatchStatus) error {
		return s.withinQuota(ctx, c, before.Tenant, before.Failed+before.Cancelled, func(int64) error {
			_, err := s.client.Batch(in.ID).Retry(ctx)
			return err
		})
	})
}
