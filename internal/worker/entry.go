package worker

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"strconv"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/tasks"
)

// entry describes the job's end for the log.
func (t *try) entry(state tasks.State) audit.Entry {
	job, r := t.job, t.result
	e := audit.Entry{
		Time: time.Now().UTC(), Kind: audit.Kind(job.Operation), Job: t.claim.ID, Outcome: string(state),
		Batch: job.Batch, Tenant: job.Tenant, Requester: job.Requester,
		Source: job.Source, SourceVersion: job.SourceVersion, Output: r.Output, InputSHA256: r.InputSHA256, OutputSHA256: r.OutputSHA256,
		Profile: job.Profile, Format: r.Format, Level: r.Level, KeyID: r.KeyID,
		ErrorCode: string(t.verdictCode), Verdict: r.Verdict, TrustDigest: t.trustDigest,
	}
	if t.plan != nil {
		e.Profile = t.plan.Profile
	}
	if r.Error != nil {
		e.ErrorCode = string(r.Error.Code)
	} else {
		e.Algorithm = t.algorithm
	}
	// Enough to do the job again with another key.
	e.Details = map[string]string{
		"name": job.Name, "field": job.Field, "certify": strconv.Itoa(job.Certify), "reason": job.Reason, "location": job.Location,
		"contact": job.Contact, "series": job.Series, "series_version": strconv.FormatInt(job.SeriesVersion, 10),
		"payload": job.Payload, "trust": job.Trust, "purpose": job.Purpose,
	}
	for name, count := range r.Counts {
		e.Details[name] = strconv.FormatInt(count, 10)
	}
	maps.DeleteFunc(e.Details, func(name, value string) bool {
		return value == "" || value == "0" && (name == "certify" || name == "series_version")
	})
	return e
}

// outcomeOf names what an entry says of its job. A job that ends the same way again is not
// logged again; another artifact, failure or verdict is.
func outcomeOf(e audit.Entry) string {
	sum := sha256.Sum256(fmt.Append(nil, e.Outcome, "|", cmp.Or(e.OutputSHA256, e.ErrorCode+e.Verdict+e.TrustDigest+e.InputSHA256)))
	return hex.EncodeToString(sum[:8])
}
