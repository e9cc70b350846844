package api

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"path"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/internal/queue"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/telemetry"
	"github.com/signmill/signmill/tasks"
)

// fairShare is how many open jobs a tenant may have before its further ones count as bulk, so
// that its flood cannot hold up another's single job.
const fairShare = 20

// Options are the settings that a query and a JSON body share. Here and in [Work], a field with the
// name of one in tasks.Job is copied to the job.
type Options struct {
	Tenant    string `json:"tenant,omitempty" query:"tenant" maxLength:"64" doc:"For an operator's token only."`
	Profile   string `json:"profile,omitempty" query:"profile" maxLength:"64"`
	Format    string `json:"format,omitempty" query:"format" enum:"auto,pades,xades,xades-detached,cades,cades-attached,cades-parallel,asic-e,asic-s,jades,jades-attached,jws,raw,pack"`
	Level     string `json:"level,omitempty" query:"level" enum:"B-B,B-T,B-LT,B-LTA"`
	Trust     string `json:"trust,omitempty" query:"trust" maxLength:"64" doc:"The trust file to verify by."`
	Purpose   string `json:"purpose,omitempty" query:"purpose" maxLength:"200" doc:"What the signer must be allowed to sign."`
	Payload   string `json:"payload,omitempty" query:"payload" maxLength:"1100" doc:"The s3:// or file:// address of what a detached signature covers."`
	Field     string `json:"field,omitempty" query:"field" maxLength:"500" doc:"A PDF's empty signature field."`
	Certify   int    `json:"certify,omitempty" query:"certify" minimum:"0" maximum:"3" doc:"A PDF's DocMDP permission."`
	Reason    string `json:"reason,omitempty" query:"reason" maxLength:"500"`
	Location  string `json:"location,omitempty" query:"location" maxLength:"500"`
	Contact   string `json:"contact,omitempty" query:"contact" maxLength:"500"`
	Reference string `json:"reference,omitempty" query:"reference" maxLength:"200" doc:"Your own name for the work. It is in the result, the webhook and the audit log, and finds the job."`
	Priority  string `json:"priority,omitempty" query:"priority" enum:"high,normal,bulk"`
	Webhook   string `json:"webhook,omitempty" query:"webhook" maxLength:"2000" doc:"The name or address of a configured endpoint, to be told of the end."`
}

// Work is what a job and a batch share.
type Work struct {
	Operation     string `json:"operation" enum:"sign,verify,extend,chain,archive"`
	To            string `json:"to,omitempty" maxLength:"1100" example:"s3://documents/signed/" doc:"A prefix, or an object with the output's extension. By default the output is kept for download."`
	Overwrite     bool   `json:"overwrite,omitempty"`
	Series        string `json:"series,omitempty" maxLength:"200" doc:"The name that a pack's versions share."`
	SeriesVersion int64  `json:"series_version,omitempty" minimum:"0"`
	Hash          string `json:"hash,omitempty" enum:"sha256,sha384,sha512" doc:"For an archive's records."`
	Nonce         string `json:"nonce,omitempty" maxLength:"200" doc:"Has the same work done again."`
	Seal          *Seal  `json:"seal,omitempty" doc:"Places and fills in the profile's visible seal."`
	Options
}

// job makes a caller's job, and refuses it if a worker would.
func (c *caller) job(w Work, with tasks.Job) (tasks.Job, error) {
	job, err := c.draft(w, with)
	if err == nil {
		_, err = plan.New(c.config, job)
	}
	return job, err
}

// draft adds the work's settings and the caller's name to a job that has only its source.
func (c *caller) draft(w Work, with tasks.Job) (tasks.Job, error) {
	tenant, err := c.as(w.Tenant)
	if err != nil {
		return with, err
	}
	job := with
	plan.Fill(&job, w)
	job.Tenant = tenant
	if job.To == "" && job.Operation != tasks.Verify {
		staging, err := c.config.StagingFolder(tenant)
		if err != nil {
			return job, err
		}
		// The folder is this job's alone, so only its output for an earlier version can be there.
		job.To, job.Overwrite = staging.Join("outputs/"+job.ID()+"/").String(), true
	}
	job.Requester = c.name
	// Each upload has an address of its own, so only its reference tells that it replaces another.
	if source, err := store.ParseRef(job.Source); err == nil && job.Origin == "" && job.Reference != "" && config.Within(source, c.config.Staging) {
		job.Origin = job.Reference + "\n" + path.Base(job.Source)
	}
	return job, nil
}

// endpoint returns the name of the configured endpoint that a request asks for, if any.
func (c *caller) endpoint(tenant, asked string) (string, error) {
	endpoints := c.config.WebhooksOf(tenant)
	for name, endpoint := range endpoints {
		if asked == name || asked == endpoint.URL {
			return name, nil
		}
	}
	if asked != "" {
		return "", fault.New(fault.Forbidden, "the webhook is not a configured endpoint").WithHint("choose one of %v", slices.Sorted(maps.Keys(endpoints)))
	}
	return "", nil
}

// withinQuota calls submit for n more jobs, unless they would pass the tenant's quota. It tells
// submit how many jobs the tenant has open.
func (s *Server) withinQuota(ctx context.Context, c *caller, tenant string, n int64, submit func(open int64) error) error {
	limits := c.config.Tenants[tenant]
	if limits == nil || limits.Quota == 0 {
		// Requests that race see one count anyway, so they share its round trip.
		open, err, _ := s.counting.Do(tenant, func() (any, error) { return s.queue.Backlog(context.WithoutCancel(ctx), tenant) })
		if err != nil {
			return err
		}
		return submit(open.(queue.Waiting).Size)
	}
	room, err := s.queue.Reserve(ctx, tenant, limits.Quota, n, n)
	if err != nil {
		return err
	}
	defer room.Release()
	if room.Reserved < n {
		p := tooMany(fault.QuotaExceeded, 5*time.Second, "tenant %s may have %d open jobs; it has %d, and asks for %d more", tenant, limits.Quota, room.Open, n)
		if n > limits.Quota {
			p.Hint = "waiting will not help: ask for fewer jobs at once, or submit their prefix, which is fed in as the quota has room"
		}
		return p
	}
	return submit(room.Open)
}

// priority returns the one that a job gets, given how many its tenant will have open with it.
func (c *caller) priority(asked tasks.Priority, open int64) tasks.Priority {
	if open > fairShare && (c.tenant != "" || asked == "") {
		return tasks.Bulk
	}
	return cmp.Or(asked, tasks.Normal)
}

// Idempotent holds the header by which a request can be sent again with no second effect.
type Idempotent struct {
	Key string `header:"Idempotency-Key" maxLength:"255" doc:"For a day, the same key and request give the same answer, and another request 422."`
}

// accept submits work once for each idempotency key, and registers the webhook that it asks for.
func (s *Server) accept(ctx context.Context, c *caller, tenant, webhook string, key Idempotent, request any, submit func() (string, error)) (string, error) {
	endpoint, err := c.endpoint(tenant, webhook)
	if err != nil {
		return "", err
	}
	submitAndWatch := func() (string, error) {
		id, err := submit()
		if err == nil && endpoint != "" {
			err = s.queue.Watch(ctx, id, endpoint)
		}
		return id, err
	}
	if key.Key == "" {
		return submitAndWatch()
	}
	text, err := json.Marshal(request)
	if err != nil {
		return "", err
	}
	return s.queue.Once(ctx, tenant+"/"+key.Key, fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(text, "%T", request))), submitAndWatch)
}

func (s *Server) submitJob(ctx context.Context, c *caller, job tasks.Job) (id string, err error) {
	job.Trace = telemetry.Parent(ctx)
	err = s.withinQuota(ctx, c, job.Tenant, 1, func(open int64) (err error) {
		job.Priority = c.priority(job.Priority, open+1)
		id, err = s.client.Submit(ctx, job)
		return err
	})
	return id, err
}
