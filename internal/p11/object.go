package p11

import (
	"crypto/x509"
	"encoding/binary"
	"maps"
	"math/bits"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/pki/certs"
)

// Template holds attributes by type, with values that [pkcs11.NewAttribute] takes.
type Template map[uint]any

// List returns the template as the module's functions want it.
func (t Template) List() []*pkcs11.Attribute {
	list := make([]*pkcs11.Attribute, 0, len(t))
	for attribute, value := range t {
		list = append(list, pkcs11.NewAttribute(attribute, value))
	}
	return list
}

// Named returns a template for the objects of a class that have a URI's label and id. The URI's
// own type is ignored, so that one URI names both a key and its certificate.
func Named(class uint, uri p11uri.URI) Template {
	t := Template{pkcs11.CKA_CLASS: class}
	if label, ok := uri["object"]; ok {
		t[pkcs11.CKA_LABEL] = label
	}
	if id, ok := uri["id"]; ok {
		t[pkcs11.CKA_ID] = id
	}
	return t
}

// Find returns the objects that match a template.
func (s *Session) Find(t Template) ([]pkcs11.ObjectHandle, error) {
	var found []pkcs11.ObjectHandle
	err := s.Call(func() error {
		if err := s.API.FindObjectsInit(s.Handle, t.List()); err != nil {
			return err
		}
		for {
			more, _, err := s.API.FindObjects(s.Handle, 64)
			if err != nil {
				return err
			}
			if len(more) == 0 {
				return s.API.FindObjectsFinal(s.Handle)
			}
			found = append(found, more...)
		}
	})
	if err != nil {
		return nil, err
	}
	return found, nil
}

// PrivateKeys logs in if need be, and returns the private keys that have a URI's label and id.
func (s *Session) PrivateKeys(uri p11uri.URI) ([]pkcs11.ObjectHandle, error) {
	return s.findHidden(Named(pkcs11.CKO_PRIVATE_KEY, uri))
}

// FindKey logs in if need be, and returns the one private key that a URI names.
func (s *Session) FindKey(uri p11uri.URI) (pkcs11.ObjectHandle, error) {
	if err := s.Within(uri); err != nil {
		return 0, err
	}
	found, err := s.PrivateKeys(uri)
	if err != nil {
		return 0, err
	}
	if len(found) == 1 {
		return found[0], nil
	}
	if len(found) > 1 {
		return 0, fault.New(fault.KeyNotFound, "%s matches %d private keys in token %s", uri, len(found), s.pool).
			WithHint("add object= or id= to the URI; `worker token list` prints URIs to paste")
	}
	if err := s.NeedsPIN(); err != nil {
		return 0, err
	}
	return 0, fault.New(fault.KeyNotFound, "%s matches no private key in token %s", uri, s.pool).
		WithHint("`worker token list` prints URIs to paste, and `worker token keygen` makes a key")
}

// Certificates returns the X.509 certificates that match a template. It skips damaged ones, so
// that one bad object cannot make the whole chain unreadable.
func (s *Session) Certificates(t Template) ([]*x509.Certificate, error) {
	t = maps.Clone(t)
	t[pkcs11.CKA_CLASS] = pkcs11.CKO_CERTIFICATE
	t[pkcs11.CKA_CERTIFICATE_TYPE] = pkcs11.CKC_X_509
	found, err := s.Find(t)
	if err != nil {
		return nil, err
	}
	var list []*x509.Certificate
	for _, object := range found {
		values, err := s.Read(object, pkcs11.CKA_VALUE)
		if err != nil {
			return nil, err
		}
		if cert, err := certs.Parse(values[pkcs11.CKA_VALUE]); err == nil {
			list = append(list, cert)
		}
	}
	return list, nil
}

// Within refuses an object's URI that names another token than the session's.
func (s *Session) Within(uri p11uri.URI) error {
	if uri.Token().Matches(s.Slot.URI) {
		return nil
	}
	return fault.New(fault.KeyNotFound, "%s names another token than %s", uri, s.Slot.identity()).
		WithHint("correct the URI, or keep only its object= and id=")
}

// Values holds the attributes of an object. One that it lacks or hides is nil.
type Values map[uint][]byte

// Read returns attributes of an object. It asks for one at a time, because a single one that the
// module does not know would fail them all.
func (s *Session) Read(object pkcs11.ObjectHandle, attributes ...uint) (Values, error) {
	values := Values{}
	err := s.Call(func() error {
		for _, attribute := range attributes {
			got, err := s.API.GetAttributeValue(s.Handle, object, []*pkcs11.Attribute{{Type: attribute}})
			if err == nil {
				values[attribute] = got[0].Value
			} else if !is(err, pkcs11.CKR_ATTRIBUTE_TYPE_INVALID, pkcs11.CKR_ATTRIBUTE_SENSITIVE) {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return values, nil
}

// Bool reads a CK_BBOOL, which is false if absent.
func (v Values) Bool(attribute uint) bool { return len(v[attribute]) > 0 && v[attribute][0] != 0 }

// Numbers reads a CK_ULONG, or an array of them.
func (v Values) Numbers(attribute uint) []uint {
	const size = bits.UintSize / 8
	var numbers []uint
	for b := v[attribute]; len(b) >= size; b = b[size:] {
		if size == 8 {
			numbers = append(numbers, uint(binary.NativeEndian.Uint64(b)))
		} else {
			numbers = append(numbers, uint(binary.NativeEndian.Uint32(b)))
		}
	}
	return numbers
}

// Name returns the label and id among the values, as a URI.
func (v Values) Name() p11uri.URI {
	uri := p11uri.URI{}
	if label := v[pkcs11.CKA_LABEL]; len(label) > 0 {
		uri["object"] = string(label)
	}
	if id := v[pkcs11.CKA_ID]; len(id) > 0 {
		uri["id"] = string(id)
	}
	return uri
}
