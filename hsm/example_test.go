package hsm_test

import (
	"context"
	"crypto"
	"fmt"
	"os"
	"strings"

	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/signing"
)

func Example() {
	module, remove := softHSMWithKey() // in real life, the path of the vendor's library
	defer remove()

	ctx := context.Background()
	acme, err := hsm.Open(hsm.Config{
		Module: module,
		URI:    "pkcs11:token=acme",
		PIN:    func(context.Context) (string, error) { return "1234", nil },
	})
	if err != nil {
		panic(err)
	}
	defer acme.Close()
	key, err := acme.Key(ctx, "pkcs11:object=seal")
	if err != nil {
		panic(err)
	}
	signature, err := key.SignStream(ctx, strings.NewReader("an invoice"), crypto.SHA256)
	if err != nil {
		panic(err)
	}
	fmt.Println(signing.ES256.Verify(key.Public(), strings.NewReader("an invoice"), signature))
	// Output: <nil>
}

// softHSMWithKey does the work of `worker token init` and `worker token keygen`.
func softHSMWithKey() (module string, remove func()) {
	dir := must.Get(os.MkdirTemp("", "softhsm"))
	os.Setenv("SOFTHSM2_CONF", must.Get(provision.ConfigureSoftHSM(dir)))
	pin := func(context.Context) (string, error) { return "1234", nil }
	module = must.Get(provision.FindSoftHSM())
	acme := must.Get(provision.Open(hsm.Config{Module: module, URI: "pkcs11:token=acme", PIN: pin}))
	defer acme.Close()
	must.Get(0, acme.Init(context.Background(), pin))
	must.Get(acme.Generate(context.Background(), provision.KeySpec{URI: "pkcs11:object=seal", Type: provision.P256}))
	return module, func() { os.RemoveAll(dir) }
}
