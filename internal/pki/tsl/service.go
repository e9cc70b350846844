package tsl

import (
	"crypto/x509"
	"slices"
	"strings"
	"time"
)

// serviceEntry is a TSPService element.
type serviceEntry struct {
	Current periodEntry   `xml:"ServiceInformation"`
	History []periodEntry `xml:"ServiceHistory>ServiceHistoryInstance"`
}

type periodEntry struct {
	Type         string   `xml:"ServiceTypeIdentifier"`
	Certificates []string `xml:"ServiceDigitalIdentity>DigitalId>X509Certificate"`
	Status       string   `xml:"ServiceStatus"`
	Since        string   `xml:"StatusStartingTime"`
	Uses         []string `xml:"ServiceInformationExtensions>Extension>AdditionalServiceInformation>URI"`
	Rules        []rule   `xml:"ServiceInformationExtensions>Extension>Qualifications>QualificationElement"`
}

// service is a certificate authority, a timestamp authority or another trust service.
type service struct {
	list         *List
	certificates []*x509.Certificate
	history      []period // newest first
}

// period is what a list says of a service from one time until the next period.
type period struct {
	since  time.Time
	kind   string // such as "CA/QC" or "TSA/QTST"
	status string
	uses   []string // such as "ForeSeals"
	rules  []rule
}

// service returns one without certificates if its history cannot be put in order.
func (e serviceEntry) service(list *List) *service {
	s := &service{list: list}
	for _, entry := range append([]periodEntry{e.Current}, e.History...) {
		_, kind, _ := strings.Cut(strings.TrimSpace(entry.Type), "/Svctype/")
		p := period{since: parseTime(entry.Since), kind: strings.TrimSuffix(kind, "/"), status: term(entry.Status), rules: entry.Rules}
		if p.since.IsZero() {
			return s
		}
		for _, uri := range entry.Uses {
			p.uses = append(p.uses, term(uri))
		}
		s.history = append(s.history, p)
	}
	slices.SortStableFunc(s.history, func(a, b period) int { return b.since.Compare(a.since) })
	s.certificates = certificates(e.Current.Certificates)
	return s
}

// at returns the period that holds a time, or false if the service was not yet listed.
func (s *service) at(t time.Time) (period, bool) {
	for _, p := range s.history {
		if !p.since.After(t) {
			return p, true
		}
	}
	return period{}, false
}

// eIDAS is when Regulation 910/2014 replaced the Directive, with its other statuses and identifiers.
var eIDAS = time.Date(2016, 6, 30, 22, 0, 0, 0, time.UTC)

func (p period) approved() bool {
	if p.since.Before(eIDAS) {
		return slices.Contains([]string{"undersupervision", "supervisionincessation", "accredited"}, p.status)
	}
	return p.status == "granted"
}
