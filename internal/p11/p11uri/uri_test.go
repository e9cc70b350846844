package p11uri

import (
	"maps"
	"strings"
	"testing"

	"github.com/signmill/signmill/fault"
)

var valid = map[string]URI{
	"pkcs11:":                               {},
	" PKCS11:Token=My Token; object=a+b;\n": {"token": "My Token", "object": "a+b"},
	"pkcs11:object=%C3%A9%3B;id=%00%fF":     {"object": "é;", "id": "\x00\xff"},
	"pkcs11:serial=;type=Private":           {"serial": "", "type": "private"},
	"pkcs11:slot-id=007;library-version=2":  {"slot-id": "7", "library-version": "2.0"},
}

var refused = map[string]string{
	"pkcs11:token=a?pin-value=hunter2":  "holds a PIN",
	"pkcs11:token=a;PIN-VALUE=hunter2":  "holds a PIN",
	"pkcs11:token=a&pin-value=hunter2":  "holds a PIN",
	"pkcs11:token=a?pin-source=hunter2": "query",
	"hunter2":                           "does not start",
	"pkcs11:token=a;hunter2":            `without "="`,
	"pkcs11:pin=hunter2":                `unknown attribute "pin"`,
	"pkcs11:token=a;token=hunter2":      "token twice",
	"pkcs11:object=hunter2%4":           "hex digits in object",
	"pkcs11:type=hunter2":               "type cannot take",
	"pkcs11:slot-id=0x10":               "slot-id cannot take",
	"pkcs11:library-version=1.256":      "library-version cannot take",
}

func TestParse(t *testing.T) {
	for text, want := range valid {
		if got, err := Parse(text); err != nil || !maps.Equal(got, want) {
			t.Errorf("%q: got %v, %v", text, got, err)
		}
	}
	for text, cause := range refused {
		_, err := Parse(text)
		if fault.CodeOf(err) != fault.InvalidConfig || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestAnEmptyValueIsNotAnAbsentOne(t *testing.T) {
	token := URI{"token": "a", "serial": "1"}
	if !(URI{"token": "a"}).Matches(token) || (URI{"token": "a", "serial": ""}).Matches(token) {
		t.Error("an absent attribute must match anything, and an empty one only an empty value")
	}
}

func FuzzParse(f *testing.F) {
	for text := range valid {
		f.Add(text)
	}
	for text := range refused {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		u, err := Parse(text)
		if err != nil {
			return
		}
		if again, err := Parse(u.String()); err != nil || !maps.Equal(u, again) {
			t.Errorf("%q became %q, then %v, %v", text, u, again, err)
		}
	})
}
