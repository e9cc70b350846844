package tsl

import (
	"crypto/x509"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testlists"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

type (
	periods    = []testlists.Period
	identities = []*testpki.Identity
)

var (
	ca       = testpki.Root("Qualified CA")
	operator = testpki.Root("Scheme Operator")
)

func day(n int) time.Time { return time.Now().AddDate(0, 0, n) }

func folderOf(t testing.TB, files map[string][]byte) string {
	folder := t.TempDir()
	for name, data := range files {
		must.Do(os.WriteFile(filepath.Join(folder, name), data, 0o600))
	}
	return folder
}

func setOf(t testing.TB, list testlists.List) *Set {
	list.Territory = "DE"
	return must.Get(Load(t.Context(), folderOf(t, map[string][]byte{"list": list.SignedBy(operator)}), []*x509.Certificate{operator.Cert}))
}

func issued(at time.Time) testpki.Edit { return func(c *x509.Certificate) { c.NotBefore = at } }

func withPolicy(oid string) testpki.Edit {
	return func(c *x509.Certificate) { c.Policies = []x509.OID{must.Get(x509.ParseOID(oid))} }
}

func TestQualification(t *testing.T) {
	issue := func(edits ...testpki.Edit) *x509.Certificate {
		return ca.Issue("Signer", signing.ES256, append([]testpki.Edit{issued(day(-30))}, edits...)...).Cert
	}
	var (
		seal      = issue(testlists.Claiming(testlists.Qualified, testlists.InDevice, testlists.ForSeals), withPolicy("2.999.1"), testlists.Of("VATDE-1"))
		signature = issue(testlists.Claiming(testlists.Qualified, testlists.InDevice))
		software  = issue(testlists.Claiming(testlists.Qualified, testlists.ForSignatures))
		advanced  = issue(testlists.Claiming(testlists.ForSeals))
		old       = issue(issued(time.Date(2015, 1, 1, 0, 0, 0, 0, time.UTC)), withPolicy(oidOldInDevice))
	)
	qualifying := func(names ...string) periods { return periods{{Qualifiers: names}} }
	notIf := func(assert, criteria string) periods {
		return periods{{Qualifiers: []string{"NotQualified"}, Criteria: `<CriteriaList assert="` + assert + `">` + criteria + `</CriteriaList>`}}
	}
	policy := func(oid string) string {
		return "<PolicySet><PolicyIdentifier><Identifier>" + oid + "</Identifier></PolicyIdentifier></PolicySet>"
	}
	directive := testlists.Period{Status: "accredited", Since: time.Date(2010, 1, 1, 0, 0, 0, 0, time.UTC), Uses: []string{}}
	for name, c := range map[string]struct {
		cert    *x509.Certificate
		periods periods
		want    string
	}{
		"a seal":                      {seal, nil, QESeal},
		"no type means a signature":   {signature, nil, QESig},
		"no device":                   {software, nil, AdESigQC},
		"not qualified":               {advanced, nil, AdESeal},
		"no statements":               {issue(), nil, "Unknown"},
		"the list denies the device":  {seal, qualifying("QCNoQSCD"), AdESealQC},
		"the list adds the device":    {software, qualifying("QCQSCDManagedOnBehalf"), QESig},
		"the list qualifies":          {advanced, qualifying("QCStatement", "QCWithQSCD"), QESeal},
		"the list disqualifies":       {seal, qualifying("NotQualified", "QCStatement"), AdESeal},
		"the list changes the type":   {signature, qualifying("QCForESeal"), QESeal},
		"the list gives two types":    {signature, qualifying("QCForESeal", "QCForESig"), "Unknown-QC-QSCD"},
		"a service for signatures":    {seal, periods{{Uses: []string{forSignatures}}}, NotAnswered},
		"a service that is not QC":    {seal, periods{{Kind: "CA/PKC", Status: "recognisedatnationallevel"}}, AdESeal},
		"withdrawn before signing":    {seal, periods{{Status: "withdrawn", Since: day(-20)}, {}}, AdESeal},
		"withdrawn after signing":     {seal, periods{{Status: "withdrawn", Since: day(-5)}, {}}, QESeal},
		"granted after the issue":     {seal, periods{{Since: day(-20)}, {Status: "withdrawn"}}, AdESeal},
		"listed after the issue":      {seal, periods{{Since: day(-20)}}, NotAnswered},
		"under the Directive":         {old, periods{{Since: eIDAS}, directive}, QESig},
		"an old status in a new time": {seal, periods{{Status: "accredited"}}, AdESeal},
		"a policy as a URN":           {seal, notIf("atLeastOne", policy("2.999.2")+policy("urn:oid:2.999.1")), AdESeal},
		"all policies":                {seal, notIf("all", policy("2.999.2")+policy("2.999.1")), QESeal},
		"none, nested":                {seal, notIf("all", `<CriteriaList assert="none">`+policy("2.999.2")+"</CriteriaList>"), AdESeal},
		"a key usage that is off":     {seal, notIf("all", `<KeyUsage><KeyUsageBit name="digitalSignature">false</KeyUsageBit></KeyUsage>`), QESeal},
		"a subject's attribute": {seal, notIf("none",
			"<otherCriteriaList><CertSubjectDNAttribute><AttributeOID><Identifier>2.5.4.97</Identifier></AttributeOID></CertSubjectDNAttribute></otherCriteriaList>"), QESeal},
	} {
		set := setOf(t, testlists.List{Services: []testlists.Service{{Cert: ca.Cert, Periods: c.periods}}})
		if got := set.Signer(c.cert, set.Issuers(c.cert), day(-10), time.Now()); got.Qualification != c.want || len(got.Warnings) > 0 {
			t.Errorf("%s: got %+v, want %s", name, got, c.want)
		}
	}

	conflict := setOf(t, testlists.List{Services: []testlists.Service{{Cert: ca.Cert}, {Cert: ca.Cert, Periods: periods{{Status: "withdrawn"}}}}})
	if got := conflict.Signer(seal, conflict.Issuers(seal), day(-10), time.Now()); got.Qualification != NotAnswered || got.Approved {
		t.Errorf("two services that disagree gave %+v", got)
	}
	stale := setOf(t, testlists.List{Issued: day(-15), NextUpdate: day(-1), Services: []testlists.Service{{Cert: ca.Cert}}})
	for signed, want := range map[int]string{-20: QESeal, -10: NotAnswered} {
		if got := stale.Signer(seal, stale.Issuers(seal), day(signed), time.Now()); got.Qualification != want || len(got.Warnings) != 1 {
			t.Errorf("a stale list gave %+v for day %d, want %s and a warning", got, signed, want)
		}
	}
}

func TestTimestampQualification(t *testing.T) {
	then := time.Date(2014, 1, 1, 0, 0, 0, 0, time.UTC)
	set := setOf(t, testlists.List{Services: []testlists.Service{{Cert: ca.Cert, Periods: periods{
		{Kind: "TSA/QTST", Status: "withdrawn", Since: day(-5)},
		{Kind: "TSA/QTST", Since: day(-15)},
		{Kind: "TSA", Status: "recognisedatnationallevel", Since: eIDAS},
		{Kind: "TSA", Status: "undersupervision", Since: then},
	}}}})
	for at, want := range map[time.Time]Answer{
		day(-1):                {Qualification: TSA},
		day(-10):               {Qualification: QTSA, Approved: true},
		day(-20):               {Qualification: TSA},
		then:                   {Qualification: TSA, Approved: true},
		then.AddDate(0, 0, -1): {Qualification: NotAnswered},
	} {
		if got := set.Timestamp([]*x509.Certificate{ca.Cert}, at, time.Now()); got.Qualification != want.Qualification || got.Approved != want.Approved {
			t.Errorf("at %s: got %+v, want %+v", at, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(testlists.List{
		Territory: "EU",
		Pointers:  []testlists.Pointer{{Territory: "DE", Signers: identities{operator}}},
		Services:  []testlists.Service{{Cert: ca.Cert, Periods: periods{{Qualifiers: []string{"QCForESeal"}}, {}}}},
	}.String()))
	signer := ca.Issue("Signer", signing.ES256).Cert
	f.Fuzz(func(t *testing.T, data []byte) {
		list, err := parse(data)
		if err != nil {
			return
		}
		set := &Set{countries: map[string]*List{list.Territory: list}}
		set.index()
		if set.Signer(signer, set.Issuers(signer), time.Now(), time.Now()).Qualification == "" {
			t.Error("there is no answer")
		}
	})
}
