// Package tsl reads the European Union's trusted lists (ETSI TS 119 612), and says from them whether
// a certificate or a timestamp authority is qualified (ETSI TS 119 615).
//
// Start with [Load], which reads a folder and never uses the network, and [Update], which fills one.
// Trust flows one way: the Official Journal names the signers of the list of lists, and that names
// the signers of each country's list.
//
// The package is ours because the Go libraries for these lists build certificate pools, and know
// neither a service's history nor its qualifiers.
package tsl

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/signing"
)

// maxSize bounds one list. The largest real one has under 10 MiB.
const maxSize = 32 << 20

// List is a trusted list whose signature is intact. Who signed it is yet to be checked.
type List struct {
	Territory  string // such as "BE", or "EU" for the list of lists
	Sequence   int64
	Issued     time.Time
	NextUpdate time.Time // zero if the list has been closed

	ofLists  bool
	signer   *x509.Certificate
	notices  []string // the addresses of Official Journal notices and of pivots, newest first
	pointers []pointer
	services []*service
	digest   [sha256.Size]byte
	file     string // its name, if it was read from the folder
	data     []byte // its content, if it was fetched
}

// pointer is an entry in the list of lists.
type pointer struct {
	territory string
	url       string
	toItself  bool
	signers   signers
}

// document is the part of a list's XML that is used.
type document struct {
	XMLName xml.Name `xml:"TrustServiceStatusList"`
	Scheme  struct {
		Version    int      `xml:"TSLVersionIdentifier"`
		Sequence   int64    `xml:"TSLSequenceNumber"`
		Type       string   `xml:"TSLType"`
		Territory  string   `xml:"SchemeTerritory"`
		Notices    []string `xml:"SchemeInformationURI>URI"`
		Issued     string   `xml:"ListIssueDateTime"`
		NextUpdate string   `xml:"NextUpdate>dateTime"`
		Pointers   []struct {
			Certificates []string `xml:"ServiceDigitalIdentities>ServiceDigitalIdentity>DigitalId>X509Certificate"`
			URL          string   `xml:"TSLLocation"`
			Type         string   `xml:"AdditionalInformation>OtherInformation>TSLType"`
			Territory    string   `xml:"AdditionalInformation>OtherInformation>SchemeTerritory"`
			MediaType    string   `xml:"AdditionalInformation>OtherInformation>MimeType"`
		} `xml:"PointersToOtherTSL>OtherTSLPointer"`
	} `xml:"SchemeInformation"`
	Services []serviceEntry `xml:"TrustServiceProviderList>TrustServiceProvider>TSPServices>TSPService"`
}

// territoryCode also keeps a territory fit to be a file's name.
var territoryCode = regexp.MustCompile(`^[A-Z]{2}$`)

// looksLikeList tells a trusted list from other files by its start.
func looksLikeList(data []byte) bool {
	return bytes.Contains(data[:min(len(data), 4096)], []byte("TrustServiceStatusList"))
}

// read checks a list's signature and then parses it.
func read(ctx context.Context, data []byte) (*List, error) {
	if !looksLikeList(data) {
		return nil, errors.New("it is not a trusted list")
	}
	signer, err := checkSignature(ctx, data)
	if err != nil {
		return nil, fmt.Errorf("its signature does not hold: %w", err)
	}
	list, err := parse(data)
	if err != nil {
		return nil, err
	}
	list.signer = signer
	list.digest = sha256.Sum256(data)
	return list, nil
}

// checkSignature returns the certificate of the one signature over all of a list.
func checkSignature(ctx context.Context, data []byte) (*x509.Certificate, error) {
	envelope, err := xades.Parse(ctx, bytes.NewReader(data), formats.ParseOptions{})
	if err != nil {
		return nil, err
	}
	if len(envelope.Signatures) != 1 {
		return nil, fmt.Errorf("there are %d signatures in place of one", len(envelope.Signatures))
	}
	signature := envelope.Signatures[0]
	if signature.Err != nil {
		return nil, signature.Err
	}
	if signature.Certificate == nil || signature.Coverage == nil {
		return nil, errors.New("it comes with no certificate")
	}
	if err := signing.All().Check(signature.Algorithm); err != nil {
		return nil, err
	}
	if err := signature.Check(ctx, signature.Certificate.PublicKey); err != nil {
		return nil, err
	}
	_, err = signature.Coverage(ctx)
	return signature.Certificate, err
}

// plainAttributes drops the attributes that have a prefix. Package xml would take xmlns:uri for the
// attribute uri, and a signature does not cover the declaration of a namespace that nothing uses.
type plainAttributes struct{ decoder *xml.Decoder }

func (p plainAttributes) Token() (xml.Token, error) {
	token, err := p.decoder.RawToken()
	start, isStart := token.(xml.StartElement)
	if !isStart {
		return token, err
	}
	start.Attr = slices.DeleteFunc(start.Attr, func(a xml.Attr) bool { return a.Name.Space != "" })
	return start, err
}

func parse(data []byte) (*List, error) {
	var doc document
	if err := xml.NewTokenDecoder(plainAttributes{xml.NewDecoder(bytes.NewReader(data))}).Decode(&doc); err != nil {
		return nil, err
	}
	scheme := doc.Scheme
	list := &List{
		Territory:  strings.TrimSpace(scheme.Territory),
		Sequence:   scheme.Sequence,
		Issued:     parseTime(scheme.Issued),
		NextUpdate: parseTime(scheme.NextUpdate),
		ofLists:    isListOfLists(scheme.Type),
	}
	switch {
	case scheme.Version != 5 && scheme.Version != 6:
		return nil, fmt.Errorf("it is of version %d, and this release reads 5 and 6", scheme.Version)
	case !territoryCode.MatchString(list.Territory) || list.Sequence < 1 || list.Issued.IsZero():
		return nil, errors.New("it lacks a territory, a sequence number or a date of issue")
	}
	for _, notice := range scheme.Notices {
		list.notices = append(list.notices, strings.TrimSpace(notice))
	}
	for _, p := range scheme.Pointers {
		territory := strings.TrimSpace(p.Territory)
		// Some countries also publish their list as a PDF, for people.
		if list.ofLists && territoryCode.MatchString(territory) && !strings.Contains(p.MediaType, "pdf") {
			list.pointers = append(list.pointers, pointer{
				territory: territory,
				url:       strings.TrimSpace(p.URL),
				toItself:  isListOfLists(p.Type),
				signers:   signersOf(certificates(p.Certificates)),
			})
		}
	}
	for _, entry := range doc.Services {
		list.services = append(list.services, entry.service(list))
	}
	return list, nil
}

func isListOfLists(listType string) bool {
	return strings.HasSuffix(term(listType), "listofthelists")
}

// term returns the last part of one of the standard's URIs, such as "granted".
func term(uri string) string { return path.Base(strings.TrimSpace(uri)) }

// parseTime returns the zero time for a missing or damaged one.
func parseTime(text string) time.Time {
	t, _ := time.Parse(time.RFC3339, strings.TrimSpace(text))
	return t.UTC()
}

// certificates decodes those that can be read, so that a bad one does not spoil its list.
func certificates(encoded []string) (all []*x509.Certificate) {
	for _, text := range encoded {
		der, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(text), ""))
		if err != nil {
			continue
		}
		if cert, err := certs.Parse(der); err == nil {
			all = append(all, cert)
		}
	}
	return all
}

// Stale reports whether a newer list was due by now. A closed list is always stale.
func (l *List) Stale(now time.Time) bool { return now.After(l.NextUpdate) }

// String names the list in messages.
func (l *List) String() string {
	if l.ofLists {
		return "the list of trusted lists"
	}
	return "the trusted list of " + l.Territory
}
