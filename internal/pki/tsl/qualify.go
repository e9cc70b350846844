package tsl

import (
	"crypto/x509"
	"encoding/asn1"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/internal/pki/certs"
)

// The qualifications, as the European Commission's validator spells them.
const (
	QESig       = "QESig"
	QESeal      = "QESeal"
	AdESigQC    = "AdESig-QC"
	AdESealQC   = "AdESeal-QC"
	AdESig      = "AdESig"
	AdESeal     = "AdESeal"
	QTSA        = "QTSA"
	TSA         = "TSA"
	NotAnswered = "N/A" // no list covers the certificate at that time, or two entries conflict
)

// Answer is what the lists say of a signer or a timestamp authority at one time.
type Answer struct {
	Qualification string
	Approved      bool     // the certificate is a qualified one, or the timestamp authority may be trusted
	Warnings      []string // about lists that are out of date
}

// The uses of a certificate, by the names under which a service is approved for each.
const (
	forSignatures = "ForeSignatures"
	forSeals      = "ForeSeals"
	forWebsites   = "ForWebSiteAuthentication"
)

// status is what a certificate is under the regulation.
type status struct {
	qualified bool
	use       string // empty if it is not known
	inDevice  bool   // its key is in a qualified device (QSCD)
}

func (s status) String() string {
	names := map[string][3]string{forSignatures: {AdESig, AdESigQC, QESig}, forSeals: {AdESeal, AdESealQC, QESeal}}
	name, known := names[s.use]
	if !known {
		name = [3]string{"Unknown", "Unknown-QC", "Unknown-QC-QSCD"}
	}
	switch {
	case !s.qualified:
		return name[0]
	case !s.inDevice:
		return name[1]
	}
	return name[2]
}

// Signer says what a valid signature with cert is, if it was made at a time. issuers are the
// certificates on its valid paths. The certificate must have been qualified both when it was issued
// and when it signed.
func (s *Set) Signer(cert *x509.Certificate, issuers []*x509.Certificate, signed, now time.Time) Answer {
	services, warnings := s.servicesOf(issuers, signed, now)
	answer := Answer{Qualification: NotAnswered, Warnings: warnings}
	atIssue, knownAtIssue := statusAt(cert, services, cert.NotBefore)
	result, known := statusAt(cert, services, signed)
	if !known || !knownAtIssue {
		return answer
	}
	result.qualified = result.qualified && atIssue.qualified
	if result.use != atIssue.use {
		result.use = ""
	}
	answer.Qualification = result.String()
	answer.Approved = result.qualified && (result.use == forSignatures || result.use == forSeals)
	return answer
}

// Timestamp says what a valid timestamp of a time is. chain is its authority's certificate and those
// on its valid paths. Before the regulation no timestamp was qualified, so supervision is enough.
func (s *Set) Timestamp(chain []*x509.Certificate, stamped, now time.Time) Answer {
	services, warnings := s.servicesOf(chain, stamped, now)
	answer := Answer{Qualification: NotAnswered, Warnings: warnings}
	for _, service := range services {
		p, listed := service.at(stamped)
		if !listed {
			continue
		}
		if p.kind == "TSA/QTST" && p.approved() && !stamped.Before(eIDAS) {
			return Answer{QTSA, true, warnings}
		}
		answer.Qualification = TSA
		answer.Approved = answer.Approved || strings.HasPrefix(p.kind, "TSA") && p.approved() && stamped.Before(eIDAS)
	}
	return answer
}

// servicesOf returns the services that have one of these certificates' keys. A list that is out of
// date cannot know what happened after its issue, and answers only for times before that.
func (s *Set) servicesOf(chain []*x509.Certificate, at, now time.Time) (found []*service, warnings []string) {
	for _, cert := range chain {
		for _, service := range s.byKey[string(cert.RawSubjectPublicKeyInfo)] {
			list := service.list
			answers := !list.Stale(now) || !at.After(list.Issued)
			if answers && !slices.Contains(found, service) {
				found = append(found, service)
			}
			warning := fmt.Sprintf("%s is out of date, and answers only for times until %s; run verify lists update", list, list.Issued.Format(time.DateOnly))
			if list.Stale(now) && !slices.Contains(warnings, warning) {
				warnings = append(warnings, warning)
			}
		}
	}
	return found, warnings
}

// statusAt returns false if no service covers the certificate at that time, or if two disagree.
func statusAt(cert *x509.Certificate, services []*service, at time.Time) (status, bool) {
	var periods, qualifying []period
	for _, service := range services {
		p, listed := service.at(at)
		if listed {
			periods = append(periods, p)
		}
		if p.kind == "CA/QC" {
			qualifying = append(qualifying, p)
		}
	}
	if len(qualifying) > 0 {
		periods = qualifying
	}
	claimed := claims(cert)
	var results []status
	for _, p := range periods {
		result, covered := p.decide(cert, claimed)
		if covered && !slices.Contains(results, result) {
			results = append(results, result)
		}
	}
	if len(results) != 1 {
		return status{}, false
	}
	return results[0], true
}

// decide starts from what a certificate claims, and lets the list's qualifiers overrule that. It
// returns false if the service is not for this kind of certificate.
func (p period) decide(cert *x509.Certificate, claimed status) (status, bool) {
	qualifiers := p.qualifiers(cert)
	has := func(names ...string) bool {
		return slices.ContainsFunc(qualifiers, func(q string) bool { return slices.Contains(names, q) })
	}
	var listedUses []string
	for qualifier, use := range map[string]string{"QCForESig": forSignatures, "QCForESeal": forSeals, "QCForWSA": forWebsites} {
		if has(qualifier) {
			listedUses = append(listedUses, use)
		}
	}

	result := claimed
	switch {
	case p.since.Before(eIDAS):
		result.use = forSignatures // the Directive knew no other
	case len(listedUses) == 1:
		result.use = listedUses[0]
	case len(listedUses) > 1:
		result.use = ""
	}
	if !cert.NotBefore.Before(eIDAS) && result.use != "" && !slices.Contains(p.uses, result.use) {
		return status{}, false
	}

	result.qualified = p.kind == "CA/QC" && p.approved() && !has("NotQualified") && (claimed.qualified || has("QCStatement"))
	if !result.qualified {
		return status{use: claimed.use}, true
	}
	switch {
	case has("QCNoQSCD", "QCNoSSCD"):
		result.inDevice = false
	case has("QCQSCDStatusAsInCert", "QCSSCDStatusAsInCert"):
	case has("QCWithQSCD", "QCWithSSCD", "QCQSCDManagedOnBehalf"):
		result.inDevice = true
	}
	return result, true
}

// The identifiers of ETSI EN 319 412-5, and the Directive's policies from ETSI TS 101 456.
const (
	oidStatements   = "1.3.6.1.5.5.7.1.3"
	oidQualified    = "0.4.0.1862.1.1"
	oidInDevice     = "0.4.0.1862.1.4"
	oidUses         = "0.4.0.1862.1.6"
	oidLegislation  = "0.4.0.1862.1.7" // the certificate is qualified under another law than the EU's
	oidOldInDevice  = "0.4.0.1456.1.1"
	oidOldQualified = "0.4.0.1456.1.2"
)

// claims returns what a certificate says of itself.
func claims(cert *x509.Certificate) (claimed status) {
	var statements []struct {
		ID   asn1.ObjectIdentifier
		Info asn1.RawValue `asn1:"optional"`
	}
	if _, err := asn1.Unmarshal(certs.Extension(cert, oidStatements).Value, &statements); err != nil {
		statements = nil
	}
	var stated, uses []string
	for _, statement := range statements {
		stated = append(stated, statement.ID.String())
		if statement.ID.String() == oidUses {
			uses = append(uses, oidList(statement.Info.FullBytes)...)
		}
	}
	claimed.qualified = slices.Contains(stated, oidQualified) && !slices.Contains(stated, oidLegislation)
	claimed.inDevice = slices.Contains(stated, oidInDevice)
	if cert.NotBefore.Before(eIDAS) {
		oldInDevice := slices.Contains(policies(cert), oidOldInDevice)
		claimed.inDevice = claimed.inDevice || oldInDevice
		claimed.qualified = claimed.qualified || oldInDevice || slices.Contains(policies(cert), oidOldQualified)
		uses = nil
	}
	switch {
	case len(uses) == 1:
		claimed.use = map[string]string{oidUses + ".1": forSignatures, oidUses + ".2": forSeals, oidUses + ".3": forWebsites}[uses[0]]
	case len(uses) == 0 && claimed.qualified:
		claimed.use = forSignatures
	}
	return claimed
}
