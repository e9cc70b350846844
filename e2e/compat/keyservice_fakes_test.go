package compat

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/testkms"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// No server of these three can be installed. Their rows run the real client against a fake that
// was written from the vendor's API reference, and their names say so.

var _ = register(subject{table: keyServiceTable, name: "azure-fake", steps: keyServiceSteps(true), run: func(r *row) {
	tryFake(r, testkms.NewAzure(r.TempDir()), signing.EdDSA)
}})

var _ = register(subject{table: keyServiceTable, name: "google-fake", steps: keyServiceSteps(true), run: func(r *row) {
	tryFake(r, testkms.NewGoogle(r.TempDir()), signing.PS384, signing.RS384, signing.ES512)
}})

var _ = register(subject{table: keyServiceTable, name: "csc-v2-fake", steps: keyServiceSteps(false), run: func(r *row) {
	options := testkms.CSCOptions{Version: 2, SCAL: 2, Multisign: 10, Extends: true, OTP: true, RawECDSA: true}
	tryFake(r, testkms.NewCSC(r.TempDir(), options), signing.EdDSA)
}})

// tryFake runs a row for a fake whose service has no keys for some algorithms.
func tryFake(r *row, fake testkms.Fake, lacks ...signing.Algorithm) {
	r.Cleanup(fake.Control().Close)
	for _, pair := range fake.Env() {
		name, value, _ := strings.Cut(pair, "=")
		r.Setenv(name, value)
	}
	root := testpki.Root("Root")
	service := keyService{
		flags: testkms.Flags(fake),
		create: func(_ testing.TB, name string, algorithm signing.Algorithm) string {
			if slices.Contains(lacks, algorithm) {
				return ""
			}
			return fake.Add(name, root.Issue(name, algorithm))
		},
		interrupt: func(testing.TB, string) func() {
			fake.Control().FailWith(http.StatusServiceUnavailable)
			return func() { fake.Control().FailWith(0) }
		},
	}
	if slices.Contains(r.steps, "pinning") {
		service.rotate = func(_ testing.TB, name string) { fake.Add(name, root.Issue(name, signing.ES256)) }
	}
	tryKeyService(r, root, service)
}
