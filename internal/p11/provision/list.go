package provision

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"maps"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/p11"
	"github.com/signmill/signmill/internal/p11/p11uri"
	"github.com/signmill/signmill/internal/pki/certs"
)

// Listing describes one token. Its URIs are the shortest that are unambiguous.
type Listing struct {
	URI, Manufacturer, Model, Serial string

	Blank        bool // not initialized
	Hidden       bool // keys are not shown, for want of a PIN
	Keys         []Key
	Certificates []Certificate
}

// Key describes a private key.
type Key struct {
	URI                    string
	Name                   p11uri.URI       // its label and id
	Public                 crypto.PublicKey // nil if it is missing or of a type that we do not sign with
	Extractable, AlwaysPIN bool
}

// Certificate is a stored certificate.
type Certificate struct {
	URI  string
	Cert *x509.Certificate // nil if it is damaged
}

// List describes the tokens that match the URI. It logs in only if that is one token, since one
// token's PIN would use up an attempt at each of the others.
func (t *Token) List(ctx context.Context) ([]Listing, error) {
	slots, err := t.pool.Slots(ctx)
	if err != nil {
		return nil, err
	}
	ready := 0
	labels := map[string]int{}
	for _, slot := range slots {
		if !slot.Blank() {
			ready++
			labels[slot.URI["token"]]++
		}
	}
	asked, err := p11uri.Parse(cmp.Or(t.config.URI, "pkcs11:"))
	if err != nil {
		return nil, err
	}
	listings := make([]Listing, len(slots))
	for i, slot := range slots {
		l := &listings[i]
		*l = Listing{Manufacturer: slot.URI["manufacturer"], Model: slot.URI["model"], Serial: slot.URI["serial"], Blank: slot.Blank()}
		if l.Blank {
			continue
		}
		uri := asked.Token()
		uri["token"] = slot.URI["token"]
		if labels[uri["token"]] > 1 {
			uri["serial"] = l.Serial
		}
		c := t.config
		c.URI = uri.String()
		if ready > 1 {
			c.PIN = nil
			c.PINPad = false
		}
		l.URI = c.URI
		l.Hidden = slot.RequiresLogin() && c.PIN == nil && (!c.PINPad || !slot.HasPINPad())
		if err := l.read(ctx, c, uri); err != nil {
			return nil, err
		}
	}
	slices.SortStableFunc(listings, func(a, b Listing) int { return cmp.Compare(a.URI, b.URI) })
	return listings, nil
}

// read opens one token and lists its objects.
func (l *Listing) read(ctx context.Context, c hsm.Config, token p11uri.URI) error {
	one, err := Open(c)
	if err != nil {
		return err
	}
	defer one.Close()
	_, err = p11.Do(ctx, one.pool, func(s *p11.Session) (any, error) { return nil, l.fill(s, token) })
	return err
}

func (l *Listing) fill(s *p11.Session, token p11uri.URI) error {
	l.Keys, l.Certificates = nil, nil // p11.Do may call this again
	handles, err := s.PrivateKeys(nil)
	if err != nil {
		return err
	}
	keys, err := objects(s, token, handles, pkcs11.CKA_EXTRACTABLE, pkcs11.CKA_ALWAYS_AUTHENTICATE)
	if err != nil {
		return err
	}
	for _, o := range keys {
		public, err := s.PublicKey(o.handle)
		if err != nil && fault.CodeOf(err) != fault.KeyNotFound {
			return err
		}
		l.Keys = append(l.Keys, Key{o.uri, o.Name(), public, o.Bool(pkcs11.CKA_EXTRACTABLE), o.Bool(pkcs11.CKA_ALWAYS_AUTHENTICATE)})
	}
	handles, err = s.Find(p11.Named(pkcs11.CKO_CERTIFICATE, nil))
	if err != nil {
		return err
	}
	stored, err := objects(s, token, handles, pkcs11.CKA_VALUE)
	if err != nil {
		return err
	}
	for _, o := range stored {
		cert, _ := certs.Parse(o.Values[pkcs11.CKA_VALUE]) // a damaged one is listed as such
		l.Certificates = append(l.Certificates, Certificate{o.uri + ";type=cert", cert})
	}
	return nil
}

type object struct {
	p11.Values
	handle pkcs11.ObjectHandle
	uri    string
}

// objects reads objects of one class, and returns them in the order of their URIs.
func objects(s *p11.Session, token p11uri.URI, handles []pkcs11.ObjectHandle, attributes ...uint) ([]object, error) {
	list := make([]object, len(handles))
	labels := map[string]int{}
	for i, handle := range handles {
		values, err := s.Read(handle, append(attributes, pkcs11.CKA_LABEL, pkcs11.CKA_ID)...)
		if err != nil {
			return nil, err
		}
		list[i] = object{Values: values, handle: handle}
		labels[values.Name()["object"]]++
	}
	for i := range list {
		uri := list[i].Name()
		if label := uri["object"]; label != "" && labels[label] == 1 {
			delete(uri, "id")
		}
		maps.Copy(uri, token)
		list[i].uri = uri.String()
	}
	slices.SortFunc(list, func(a, b object) int { return cmp.Compare(a.uri, b.uri) })
	return list, nil
}
