package standalone

import (
	"testing"

	"github.com/signmill/signmill/internal/testkit/testkms"
)

func TestSetupWithAKeyService(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	service := testkms.NewCSC(t.TempDir(), testkms.CSCOptions{Version: 2, SCAL: 2, Multisign: 10})
	t.Cleanup(service.Close)
	key := service.Add("seal", r.seal)
	for _, flag := range testkms.Flags(service) {
		key += " '" + flag + "'"
	}
	r.run(0, "worker token csr --subject CN=Seal "+key+" | openssl req -verify -noout", "verify OK")
	r.run(0, "worker init "+key+"; cat signmill.yaml", "provider: csc")
	r.run(0, "worker setup --dir state --listen $LISTEN --folder in --folder out "+key, "Acme Invoices")
	r.run(0, `worker serve --dir state -- sh -ec 'enqueue sign in --to out; verify doc out; verify log --strict'
		pdfsig -nocert out/1.pdf`, "out/1.pdf: accepted", "Signature is Valid")
}
