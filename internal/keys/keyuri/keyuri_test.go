package keyuri

import (
	"testing"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
)

const (
	arn       = "arn:aws:kms:eu-west-1:111122223333:key/1234abcd-12ab-34cd-56ef-1234567890ab"
	cryptoKey = "projects/acme/locations/europe-west3/keyRings/docs/cryptoKeys/seal"
)

var valid = map[string]URI{
	"awskms:///alias/team/seal":                       {AWS, "", "alias/team/seal", ""},
	"awskms://localhost:4566/mrk-1234abcd":            {AWS, "localhost:4566", "mrk-1234abcd", ""},
	"awskms:///" + arn:                                {AWS, "", arn, ""},
	"azurekms://acme.vault.azure.net/seal":            {Azure, "acme.vault.azure.net", "seal", ""},
	"azurekms://acme.managedhsm.azure.net/seal/0a1b":  {Azure, "acme.managedhsm.azure.net", "seal", "0a1b"},
	"azurekms://acme.vault.azure.net/keys/seal/0a1b":  {Azure, "acme.vault.azure.net", "seal", "0a1b"},
	"gcpkms://" + cryptoKey:                           {Google, "", cryptoKey, ""},
	"gcpkms://" + cryptoKey + "/versions/12":          {Google, "", cryptoKey, "12"},
	"gcpkms://" + cryptoKey + "/cryptoKeyVersions/12": {Google, "", cryptoKey, "12"},
	"hashivault://seal":                               {Vault, "", "seal", ""},
	"openbao://seal.2027/3":                           {Vault, "", "seal.2027", "3"},
	"csc:testing-ca/signer 1":                         {CSC, "", "testing-ca/signer 1", ""},
}

func TestParse(t *testing.T) {
	for text, want := range valid {
		got, err := Parse(text)
		if err != nil || got != want || ProviderOf(text) != want.Provider {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{
		"", "pkcs11:object=seal", "awskms://alias/seal", "awskms:///", "azurekms://acme.vault.azure.net", "azurekms://user:pw@host/key",
		"gcpkms://projects/acme", "gcpkms://" + cryptoKey + "/versions/0", "hashivault://../sys", "hashivault://a/b", "csc:", "csc: ",
	} {
		_, err := Parse(text)
		must.Code(t, err, fault.InvalidConfig)
	}
}

// A pinned key is looked up again by its printed URI, so printing must lose nothing.
func FuzzParse(f *testing.F) {
	for text := range valid {
		f.Add(text)
	}
	f.Add("azurekms://h/keys/keys/1")
	f.Fuzz(func(t *testing.T, text string) {
		u, err := Parse(text)
		if err != nil {
			return
		}
		again, err := Parse(u.String())
		if err != nil || again != u {
			t.Errorf("%q is %+v, but %q is %+v, %v", text, u, u, again, err)
		}
	})
}
