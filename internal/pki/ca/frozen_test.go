package ca

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
)

// testdata/v1 was written by the first release, and must never be made again. Its key guards nothing.
func TestFrozenDirectory(t *testing.T) {
	a := must.Get(Open(clone(t, "testdata/v1")))
	at := time.Date(2027, 1, 15, 0, 0, 0, 0, time.UTC)
	var got string
	for _, e := range must.Get(a.List()) {
		v := must.Get(a.Verify(must.Get(ReadCertificate(a.Path(e.File()))), at))
		got += fmt.Sprintln(e.File(), e.Subject, e.StatusAt(at), v.Valid())
	}
	if want := `certs/02.pem CN=Rechnungen,O=Müller\, Söhne active true
certs/03.pem CN=Rechnungen,O=Müller\, Söhne revoked false
certs/04.pem CN=Rechnungen,O=Müller\, Söhne expired false
intermediates/05.pem CN=Frozen Intermediate active true
`; got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	issued, crl := must.Get(a.Sign(t.Context(), newRequest(t), Terms{Days: 1})), must.Get(a.CRL(t.Context(), 1))
	if got := fmt.Sprint(issued.Serial, crl.Number, len(crl.RevokedCertificateEntries)); got != "06 2 1" {
		t.Errorf("the next serial, CRL number and CRL length are %s", got)
	}
}

func TestNewerDirectoryIsRefused(t *testing.T) {
	dir := directory{path: clone(t, "testdata/v1")}
	must.Do(os.WriteFile(dir.join(versionFile), []byte("2\n"), 0o600))
	if _, err := Open(dir.path); fault.CodeOf(err) != fault.NewerFormat {
		t.Errorf("got %v", err)
	}
}

func TestFrozenTokenFile(t *testing.T) {
	dir := directory{path: clone(t, "testdata/v1-token")}
	want := TokenKey{URI: "pkcs11:token=root;object=ca", Module: "/usr/lib/softhsm/libsofthsm2.so"}
	want.PIN.Env = "ROOT_PIN"
	if got := must.Get(dir.tokenKey()); *got != want {
		t.Errorf("got %+v", got)
	}
	must.Do(os.WriteFile(dir.join(TokenFile), []byte(`{"uri": {}, "version": 2}`), 0o600))
	if _, err := dir.tokenKey(); fault.CodeOf(err) != fault.NewerFormat {
		t.Errorf("a newer file gave %v", err)
	}
}
