package plan

import (
	"context"
	"errors"
	"os/exec"
	"strings"

	"github.com/signmill/signmill/internal/config/secret"
)

// temporaryFailure is EX_TEMPFAIL of sysexits.h, by which a command asks to be run again later.
const temporaryFailure = 75

// pdfPassword returns the profile's password for the job's source, or "" if it has none.
func (p *Plan) pdfPassword(ctx context.Context) (string, error) {
	source := p.Settings.PDFPassword
	if source.IsZero() {
		return "", nil
	}
	// Names come from whoever submits a job, so they reach the shell only as variables.
	password, err := source.ReadWith(ctx, "SIGNMILL_SOURCE="+p.Source, "SIGNMILL_SOURCE_NAME="+documentName(p.Job), "SIGNMILL_TENANT="+p.Tenant)
	if source.Command != "" && errors.Is(err, secret.ErrEmpty) {
		return "", nil
	}
	// A secret's failure is an outage, which jobs wait out. But a command that looks up each
	// document fails for one that it does not know, and that must not keep a batch open forever.
	exit, exited := errors.AsType[*exec.ExitError](err)
	if exited && exit.Exited() && exit.ExitCode() != temporaryFailure && strings.Contains(source.Command, "SIGNMILL_SOURCE") {
		return "", nil
	}
	return password, err
}
