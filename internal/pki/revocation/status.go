// Package revocation finds out whether a certificate is revoked, by OCSP (RFC 6960) and CRL
// (RFC 5280).
//
// Start with [Check], which validates embedded data and never uses the network. A [Collector]
// fetches that data, and a [Responder] serves it.
//
// OCSP responses are read here because x/crypto/ocsp cannot check RSA-PSS signatures or brainpool
// responders, sees only the first embedded certificate, and matches by serial number alone.
package revocation

import (
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
)

const (
	// skew is how far another party's clock may be from ours.
	skew = 5 * time.Minute
	// undatedLife is how long an answer holds if it does not say when the next is due.
	undatedLife = time.Hour

	oidNoCheck          = "1.3.6.1.5.5.7.48.1.5" // RFC 6960 §4.2.2.2.1
	oidNoRevAvail       = "2.5.29.56"            // RFC 9608
	oidAssuredShortTerm = "0.4.0.194121.2.1"     // ETSI EN 319 412-1 §5.2
)

// errUnrelated marks an OCSP response or CRL that is about other certificates.
var errUnrelated = errors.New("it is about other certificates")

// answer is what an authentic OCSP response or CRL says of one certificate.
type answer struct {
	revoked                bool
	revokedAt              time.Time
	thisUpdate, nextUpdate time.Time
	keepsSince             time.Time         // it still lists certificates that expired since then
	responder              *x509.Certificate // nil if the issuer itself signed
}

func (a *answer) expiry() time.Time {
	if a.nextUpdate.IsZero() {
		return a.thisUpdate.Add(undatedLife)
	}
	return a.nextUpdate
}

// showsGood returns nil if the answer shows that cert was not revoked at a time.
func (a *answer) showsGood(cert *x509.Certificate, at time.Time) error {
	switch {
	case a.revoked && !a.revokedAt.After(at):
		return fault.New(fault.CertificateRevoked, "certificate %q was revoked on %s", cert.Subject, stamp(a.revokedAt)).
			WithHint("its key must not be used; have a new certificate issued")
	case at.After(a.expiry()):
		return fmt.Errorf("it went stale on %s", stamp(a.expiry()))
	case !a.revoked && a.thisUpdate.After(cert.NotAfter) && (a.keepsSince.IsZero() || a.keepsSince.After(cert.NotAfter)):
		return errExpired
	}
	return nil
}

var errExpired = errors.New("it was issued after the certificate expired, when a revocation need no longer be listed")

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// Check returns nil if data shows that cert, which issuer issued, was not revoked at a time.
// Otherwise the code is fault.CertificateRevoked, or fault.RevocationUnknown if nothing vouches
// for it.
//
// An answer counts if the issuer or a responder that it authorized signed it, and it had not gone
// stale by that time; one issued later counts too. Any answer that shows a revocation by then
// outweighs all others. A certificate that by its own terms has no status needs none.
func Check(cert, issuer *x509.Certificate, data formats.ValidationData, at time.Time) error {
	return check(cert, issuer, data, at, maxResponders)
}

// check looks up the status of the responder for at most responderChecks answers, since each look-up
// is a pass over data. An answer whose responder is left unchecked can show a revocation, but not
// its absence.
func check(cert, issuer *x509.Certificate, data formats.ValidationData, at time.Time, responderChecks int) error {
	good := exempt(cert)
	doubt := errors.New("there is no OCSP response or CRL for it")
	for i, der := range slices.Concat(data.OCSP, data.CRLs) {
		var a *answer
		var err error
		kind := "OCSP response"
		if i < len(data.OCSP) {
			a, err = readOCSP(der, cert, issuer, data.Certificates)
		} else {
			kind = "CRL"
			a, err = readCRL(der, cert, issuer)
		}
		// The responder matters only if this answer could change the outcome.
		if err == nil && a.responder != nil && (a.revoked || !good && !at.After(a.expiry())) {
			responderChecks--
			if responderChecks >= 0 {
				err = checkResponder(a, issuer, data, at)
			} else if !a.revoked {
				continue
			}
		}
		if err == nil {
			err = a.showsGood(cert, at)
		}
		switch {
		case err == nil:
			good = true
		case fault.CodeOf(err) == fault.CertificateRevoked:
			return err
		case !errors.Is(err, errUnrelated):
			doubt = fmt.Errorf("its %s does not count: %w", kind, err)
		}
	}
	if !good {
		return fault.New(fault.RevocationUnknown, "the status of certificate %q on %s is unknown: %w", cert.Subject, stamp(at), doubt)
	}
	return nil
}

// checkResponder refuses an answer whose responder is known to have been revoked. A stolen key can backdate
// what it signs, so the time in question counts as well as the answer's own.
func checkResponder(a *answer, issuer *x509.Certificate, data formats.ValidationData, at time.Time) error {
	if a.thisUpdate.After(at) {
		at = a.thisUpdate
	}
	if fault.CodeOf(check(a.responder, issuer, data, at, 0)) == fault.CertificateRevoked {
		return fmt.Errorf("its responder %q is revoked", a.responder.Subject)
	}
	return nil
}

// exempt reports whether a certificate says that no status is published for it.
func exempt(cert *x509.Certificate) bool {
	return slices.ContainsFunc(cert.Extensions, func(e pkix.Extension) bool {
		oid := e.Id.String()
		return !cert.IsCA && (oid == oidNoRevAvail || oid == oidAssuredShortTerm) ||
			oid == oidNoCheck && slices.Contains(cert.ExtKeyUsage, x509.ExtKeyUsageOCSPSigning)
	})
}

// Mentions reports whether data has an OCSP response or CRL for cert, or cert needs none. It
// checks no signature, and serves only to name a signature's level.
func Mentions(data formats.ValidationData, cert *x509.Certificate) bool {
	if exempt(cert) || certs.SelfIssued(cert) {
		return len(data.OCSP)+len(data.CRLs) > 0
	}
	return slices.ContainsFunc(data.CRLs, func(der []byte) bool { return certs.SameName(crlIssuer(der), cert.RawIssuer) }) ||
		slices.ContainsFunc(data.OCSP, func(der []byte) bool {
			response, err := parseResponse(der)
			return err == nil && slices.ContainsFunc(response.singles, func(s single) bool { return s.id.mentions(cert) })
		})
}
