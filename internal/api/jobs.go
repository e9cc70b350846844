package api

import (
	"context"
	"net/http"
	"strconv"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/tasks"
)

const maxWait = 5 * time.Minute

// JobRequest asks for one job.
type JobRequest struct {
	Source   string    `json:"source" maxLength:"1100" example:"s3://documents/in/a.pdf"`
	Name     string    `json:"name,omitempty" maxLength:"900" doc:"The output's path under to; by default the source's base name."`
	Origin   string    `json:"origin,omitempty" maxLength:"1100" doc:"Your name for an uploaded document. A success dismisses the earlier failures that have its origin."`
	Download *Download `json:"download,omitempty" doc:"For a job without to: the output that you have kept from an earlier run. If it is still this job's, the job succeeds with its digest and signs nothing."`
	Work
}

// Download is a tasks.Download in a JSON body.
type Download struct {
	Path    string `json:"path,omitempty" maxLength:"1100" doc:"Its file name."`
	SHA256  string `json:"sha256,omitempty" pattern:"^[0-9a-f]{64}$"`
	Replace bool   `json:"replace,omitempty" doc:"Sign afresh if it is out of date, or is another job's."`
}

// Accepted names the work that has been taken on.
type Accepted struct {
	ID string `json:"id"`
}

type accepted struct {
	Location string `header:"Location"`
	Body     Accepted
}

// ByID holds the id in a path.
type ByID struct {
	ID string `path:"id" maxLength:"64"`
}

// Waiting holds how long a request may wait for a job's end.
type Waiting struct {
	Wait string `query:"wait" pattern:"^(true|[0-9]{1,6}(ms|s|m)?)$" example:"30s" doc:"How long to wait for the end; at most 5m. A bare number is seconds."`
}

// bound returns a context that ends when the wait is over, or the server stops. A request that
// names no wait gets otherwise.
func (s *Server) bound(ctx context.Context, w Waiting, otherwise time.Duration) (context.Context, func()) {
	wait := otherwise
	if seconds, err := strconv.Atoi(w.Wait); err == nil {
		wait = time.Duration(seconds) * time.Second
	}
	if duration, err := time.ParseDuration(w.Wait); err == nil {
		wait = duration
	}
	if w.Wait == "true" {
		wait = maxWait
	}
	ctx, cancel := context.WithTimeout(ctx, min(wait, maxWait))
	forget := context.AfterFunc(s.stopping, cancel)
	return ctx, func() {
		forget()
		cancel()
	}
}

func (s *Server) routeJobs() {
	create := route(http.MethodPost, "/v1/jobs", "submitJob", config.ScopeSubmit, "Submit a job")
	create.DefaultStatus = http.StatusAccepted
	handle(s, create, s.createJob)
	handle(s, route(http.MethodGet, "/v1/jobs", "listJobs", config.ScopeRead, "List or find jobs, the last changed first"), s.listJobs)
	handle(s, route(http.MethodGet, "/v1/jobs/{id}", "getJob", config.ScopeRead, "Get a job's state, or wait for its end"), s.getJob)
	handle(s, route(http.MethodGet, "/v1/jobs/{id}/history", "getJobHistory", config.ScopeRead, "See who asked for a job, and each of its ends in the audit log"), s.getHistory)
	handle(s, route(http.MethodPost, "/v1/jobs/{id}/cancel", "cancelJob", config.ScopeManage, "Cancel a job that is waiting"), s.cancelJob)
	handle(s, route(http.MethodPost, "/v1/jobs/{id}/retry", "retryJob", config.ScopeManage, "Run a job that has ended again"), s.retryJob)
	handle(s, route(http.MethodPost, "/v1/jobs/{id}/dismiss", "dismissJob", config.ScopeManage, "Take a failed job off the list of failures"), s.dismissJob)
}

func (s *Server) createJob(ctx context.Context, c *caller, in *struct {
	Idempotent
	Body JobRequest
}) (*accepted, error) {
	job, err := c.job(in.Body.Work, tasks.Job{Source: in.Body.Source, Name: in.Body.Name, Origin: in.Body.Origin})
	if err != nil {
		return nil, err
	}
	if held := in.Body.Download; held != nil {
		if in.Body.To != "" {
			return nil, fault.New(fault.InvalidRequest, "a job takes either to or download")
		}
		job.Download = tasks.Download(*held)
		job.Overwrite = false // the download says what may be replaced
	}
	id, err := s.accept(ctx, c, job.Tenant, in.Body.Webhook, in.Idempotent, in.Body, func() (string, error) { return s.submitJob(ctx, c, job) })
	return &accepted{"/v1/jobs/" + id, Accepted{id}}, err
}

// find returns a job of the caller's.
func (s *Server) find(ctx context.Context, c *caller, id string) (tasks.Result, error) {
	result, err := s.client.Get(ctx, id)
	return result, c.sees("job", id, result.Job.Tenant, err)
}

// findAnywhere is find, but asks the log about a job that Redis has forgotten.
func (s *Server) findAnywhere(ctx context.Context, c *caller, id string) (tasks.Result, error) {
	result, err := s.finder.Get(ctx, id)
	return result, c.sees("job", id, result.Job.Tenant, err)
}

// await is find, after waiting for the job's end.
func (s *Server) await(ctx context.Context, c *caller, id string, w Waiting, otherwise time.Duration) (tasks.Result, error) {
	result, err := s.find(ctx, c, id)
	if err != nil {
		return tasks.Result{}, err
	}
	if result.State.Ended() {
		return result, nil
	}
	waiting, done := s.bound(ctx, w, otherwise)
	defer done()
	latest, err := s.client.Wait(waiting, id)
	if err != nil && waiting.Err() == nil {
		return result, err
	}
	if latest.ID != "" {
		result = latest
	}
	return result, nil
}

func (s *Server) getJob(ctx context.Context, c *caller, in *struct {
	ByID
	Waiting
}) (*reply[tasks.Result], error) {
	result, err := s.await(ctx, c, in.ID, in.Waiting, 0)
	// A job that Redis has lost during the wait was open, so the log's entry would be of an earlier run.
	if fault.CodeOf(err) == fault.NotFound && result.ID == "" {
		result, err = s.findAnywhere(ctx, c, in.ID)
	}
	return &reply[tasks.Result]{result}, err
}

func (s *Server) cancelJob(ctx context.Context, c *caller, in *ByID) (*reply[tasks.Result], error) {
	return change(ctx, c, in.ID, s.find, func(tasks.Result) error { return s.client.Cancel(ctx, in.ID) })
}

func (s *Server) retryJob(ctx context.Context, c *caller, in *ByID) (*reply[tasks.Result], error) {
	return change(ctx, c, in.ID, s.find, func(before tasks.Result) error {
		return s.withinQuota(ctx, c, before.Job.Tenant, 1, func(int64) error { return s.client.Retry(ctx, in.ID) })
	})
}

func (s *Server) dismissJob(ctx context.Context, c *caller, in *ByID) (*reply[tasks.Result], error) {
	return change(ctx, c, in.ID, s.find, func(before tasks.Result) error {
		if before.State != tasks.Failed {
			return problem(http.StatusConflict, fault.New(fault.InvalidRequest, "the job is %s, and only a failed one can be dismissed", before.State))
		}
		_, err := s.queue.Dismiss(ctx, in.ID)
		return err
	})
}
