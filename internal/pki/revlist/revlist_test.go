package revlist_test

import (
	"bytes"
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/pki/revlist"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

func frozen(t testing.TB) []byte {
	data, err := os.ReadFile("testdata/v1.json")
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestFrozenList(t *testing.T) {
	var compact bytes.Buffer
	if err := json.Compact(&compact, frozen(t)); err != nil {
		t.Fatal(err)
	}
	windows := "\ufeff" + strings.ReplaceAll(string(frozen(t)), "\n", "\r\n")
	for _, data := range [][]byte{frozen(t), compact.Bytes(), []byte(windows)} {
		list, err := revlist.Parse(data)
		if err != nil {
			t.Fatal(err)
		}
		if list.Tenant != "acme" || len(list.Revoked) != 1 || list.Revoked[0].EffectiveAt.Month() != time.April || list.Chain[0].Subject.CommonName != "Release" {
			t.Errorf("got %+v", list)
		}
	}
}

func TestEditsAreRefused(t *testing.T) {
	for _, c := range []struct {
		from, to string
		code     fault.Code
	}{
		{`"acme"`, `"globex"`, fault.RevocationUnknown},
		{`2026-04-01`, `2036-04-01`, fault.RevocationUnknown},
		{`"id":`, `"revoked": [], "id":`, fault.RevocationUnknown},
		{`"id":`, `"Revoked": [], "id":`, fault.RevocationUnknown},
		{`"value": "ME`, `"value": "MF`, fault.RevocationUnknown},
		{`"ES256"`, `"none"`, fault.RevocationUnknown},
		{`"version": 1`, `"version": 2`, fault.NewerFormat},
	} {
		if _, err := revlist.Parse(bytes.Replace(frozen(t), []byte(c.from), []byte(c.to), 1)); fault.CodeOf(err) != c.code {
			t.Errorf("%s: got %v", c.to, err)
		}
	}
}

// Key management specification, "Revocation": a root or an intermediate signs the list.
func TestSign(t *testing.T) {
	root := testpki.Root("Root")
	list := revlist.List{IssuedAt: time.Now(), NextUpdate: time.Now().Add(time.Hour)}
	addresses := map[string]bool{}
	for _, algorithm := range []signing.Algorithm{signing.PS256, signing.ES384, signing.EdDSA} {
		issuer := root.Issue("Release", algorithm, testpki.AsCA)
		data, err := revlist.Sign(t.Context(), list, issuer.Key, issuer.Chain)
		if err != nil {
			t.Fatal(err)
		}
		signed, err := revlist.Parse(data)
		if err != nil {
			t.Fatal(err)
		}
		addresses[signed.ID] = true
	}
	if len(addresses) != 1 {
		t.Errorf("one content has addresses %v", addresses)
	}
	leaf := root.Issue("Signer", signing.ES256)
	if _, err := revlist.Sign(t.Context(), list, leaf.Key, leaf.Chain); fault.CodeOf(err) != fault.InvalidRequest {
		t.Errorf("a mere signer: %v", err)
	}
	list.Revoked = []revlist.Entry{{KeyID: "01:02", EffectiveAt: time.Now()}}
	if _, err := revlist.Sign(t.Context(), list, root.Key, root.Chain); fault.CodeOf(err) != fault.InvalidRequest {
		t.Errorf("a serial number for a key id: %v", err)
	}
}

// No input but the list itself, however it is spelled, may pass for it.
func FuzzParse(f *testing.F) {
	f.Add(frozen(f))
	original, _ := revlist.Parse(frozen(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		if list, err := revlist.Parse(data); err == nil && (list.ID != original.ID || len(list.Revoked) != 1 || list.Revoked[0] != original.Revoked[0]) {
			t.Errorf("got %+v", list)
		}
	})
}
