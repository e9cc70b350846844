package batch

import (
	"context"
	"fmt"
	"time"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/internal/store/auditlog"
	"github.com/signmill/signmill/tasks"
)

const checkpointWait = time.Minute

// Log opens the audit log.
func (r *Run) Log() (*audit.Log, error) {
	folder, err := r.Config.LogFolder()
	return audit.Open(auditlog.New(r.Store, folder, 0)), err
}

func (r *Run) prove(ctx context.Context, result *tasks.Result, write func(proof []byte) error) error {
	if r.Prover == nil || result.AuditIndex == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, checkpointWait)
	defer cancel()
	proof, err := r.Prover.Prove(ctx, *result.AuditIndex)
	if err != nil {
		return fmt.Errorf("it is signed, but has no proof: %w", err)
	}
	return write(proof)
}
