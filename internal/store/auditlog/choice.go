package auditlog

import "github.com/signmill/signmill/audit"

// Choice picks the entry whose proof is wanted, among those of one document or one job.
//
// For a document that is the first job that signed it or wrote it, which shows the earliest time.
// Without one, and for a job, it is the newest entry, which says how things stand.
type Choice struct {
	OfDocument bool
	Entry      *audit.Entry // nil until one is offered
}

// Offer takes the entries oldest first. It returns true once no later one could be chosen.
func (c *Choice) Offer(e audit.Entry) (final bool) {
	c.Entry = &e
	return c.OfDocument && e.Outcome == "succeeded" && e.OutputSHA256 != ""
}
