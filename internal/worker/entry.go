package worker

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"strconv"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/plan"
	"github.com/signmill/signmill/tasks"
)

// entry describes the job's end for the log.
func (a *attempt) entry(state tasks.State) audit.Entry {
	job, r := a.job, a.result
	e := audit.Entry{
		Time: time.Now().UTC(), Kind: audit.Kind(job.Operation), Job: a.claim.ID, Outcome: string(state),
		Batch: job.Batch, Tenant: job.Tenant, Requester: job.Requester,
		Source: job.Source, SourceVersion: job.SourceVersion, Output: r.Output, InputSHA256: r.InputSHA256, OutputSHA256: r.OutputSHA256,
		Profile: job.Profile, Format: r.Format, Level: r.Level, KeyID: r.KeyID,
		ErrorCode: string(a.verdictCode), Verdict: r.Verdict, TrustDigest: a.trustDigest,
	}
	if a.plan != nil {
		e.Profile = a.plan.Profile
	}
	if r.Error != nil {
		e.ErrorCode = string(r.Error.Code)
	} else {
		e.Algorithm = a.algorithm
	}
	// The options are enough to do the job again with another key.
	e.Details = plan.OptionValues(job)
	for name, count := range r.Counts {
		e.Details[name] = strconv.FormatInt(count, 10)
	}
	nameObjects(e.Details, "changed_names", r.Changed)
	nameObjects(e.Details, "missing_names", r.Missing)
	return e
}

// outcomeOf names what an entry says of its job. A job that ends the same way again is not
// logged again; another artifact, failure or verdict is.
func outcomeOf(e audit.Entry) string {
	sum := sha256.Sum256(fmt.Append(nil, e.Outcome, "|", cmp.Or(e.OutputSHA256, e.ErrorCode+e.Verdict+e.TrustDigest+e.InputSHA256)))
	return hex.EncodeToString(sum[:8])
}
