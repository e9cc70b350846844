package worker

import (
	"context"
	"encoding/json"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/tasks"
)

// findLogged returns the logged success that made an object and answers this job's request, or
// nil. It takes the cheapest of three ways. The first two go by the version that the store gave
// the output when it was written, and read no document.
func (a *attempt) findLogged(ctx context.Context, object store.Object) (*report, error) {
	if earlier := a.earlier(); earlier != nil && earlier.describes(object) {
		return earlier, nil
	}

	if writer := object.Metadata[metaJob]; writer != "" {
		e, err := a.audit.FindAny(ctx, audit.ByJob(writer), func(e audit.Entry) bool { return reportOf(e).describes(object) })
		if err != nil {
			return nil, err
		}
		if e != nil && a.answers(*e) {
			return reportOf(*e), nil
		}
		if e != nil {
			return nil, nil
		}
	}

	// The object is not logged, or has been copied or restored. Its digest decides.
	output, err := a.readOutput(ctx, object)
	if err != nil {
		return nil, err
	}
	sum, err := digest(formats.Stream(output))
	if err != nil {
		return nil, err
	}
	// Some algorithms give two copies of a document the same signature. An output that this job
	// wrote needs an entry of this job all the same.
	return a.findByDigest(ctx, sum, a.owns(object))
}

// findByDigest returns a logged success that has this output and answers this job's request, or nil.
func (a *attempt) findByDigest(ctx context.Context, sum string, ownOnly bool) (*report, error) {
	if earlier := a.earlier(); earlier != nil && earlier.OutputSHA256 == sum {
		return earlier, nil
	}
	e, err := a.audit.FindAny(ctx, audit.ByDocument(sum), func(e audit.Entry) bool {
		return e.OutputSHA256 == sum && a.answers(e) && (!ownOnly || e.Job == a.claim.ID)
	})
	if e == nil || err != nil {
		return nil, err
	}
	return reportOf(*e), nil
}

// answers reports whether an entry is a success of this job, or of one that asked for the same.
func (a *attempt) answers(e audit.Entry) bool {
	return e.Job == a.claim.ID && e.Outcome == string(tasks.Succeeded) || a.plan.AsksFor(e)
}

// earlier returns the job's last success as Redis remembers it, or nil. It is a cache of an entry.
func (a *attempt) earlier() *report {
	var r report
	if json.Unmarshal(a.claim.Earlier, &r) != nil || a.claim.EarlierIndex == nil {
		return nil
	}
	r.ID = a.claim.ID
	r.Source = a.job.Source
	r.Reference = a.job.Reference
	r.AuditIndex = a.claim.EarlierIndex
	return &r
}

// readOutput opens an object at the job's destination, within the worker's memory budget.
func (a *attempt) readOutput(ctx context.Context, object store.Object) (store.Reader, error) {
	// The attempt gets one share of memory, which must do for signing the source afterwards.
	if _, err := a.input(ctx); !final(err) {
		return nil, err
	}
	if err := a.reserve(ctx, shareFor(object.Size)); err != nil {
		return nil, err
	}
	output, err := a.read(ctx, object.Ref, object.ETag)
	return output, changedMeanwhile(object.Ref, err)
}
