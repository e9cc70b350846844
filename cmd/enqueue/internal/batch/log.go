package batch

import (
	"context"
	"fmt"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/tasks"
)

const (
	checkpointWait = time.Minute
	repeatedWait   = 2 * time.Second // once a wait has been in vain
)

// Log opens the audit log.
func (r *Run) Log() (*audit.Log, error) {
	folder, err := r.Config.LogFolder()
	return audit.Open(auditlog.New(r.Store, folder)), err
}

// proof is a result's proof, or why it has none. Both are nil if it needs none.
type proof struct {
	data []byte
	err  error
}

// proofMaker makes proofs one after another. Results come in about the order of the log, in which
// the prover reads ahead, and one wait for a checkpoint serves all the results behind it.
type proofMaker struct {
	prover   *audit.Prover
	patience time.Duration
}

func (m *proofMaker) of(ctx context.Context, result tasks.Result) proof {
	if m.prover == nil || result.State != tasks.Succeeded || result.Output == "" || result.AuditIndex == nil {
		return proof{}
	}
	ctx, cancel := context.WithTimeout(ctx, m.patience)
	defer cancel()
	data, err := m.prover.Prove(ctx, *result.AuditIndex)
	if err != nil {
		m.patience = repeatedWait
		return proof{err: fmt.Errorf("it is signed, but has no proof: %w", err)}
	}
	m.patience = checkpointWait
	return proof{data: data}
}
