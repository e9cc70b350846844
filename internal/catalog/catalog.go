// Package catalog is the table of formats. A new format is one row here.
package catalog

import (
	"context"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/formats/asic"
	"github.com/signmill/signmill/formats/cades"
	"github.com/signmill/signmill/formats/ers"
	"github.com/signmill/signmill/formats/jades"
	"github.com/signmill/signmill/formats/jws"
	"github.com/signmill/signmill/formats/pack"
	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/formats/raw"
	"github.com/signmill/signmill/formats/xades"
	"github.com/signmill/signmill/signing"
)

// JobMetadata is the name under which an output's metadata holds the id of the job that wrote it.
const JobMetadata = "signmill-job"

// Format is a row of the table. A function is nil if the format has no such operation.
type Format struct {
	Name        string
	Suffix      string // what its output adds to the document's name
	OtherSuffix string // what other programs add instead, if anything
	ContentType string
	Detached    bool          // the output does not hold the document
	Appends     bool          // the output starts with the document's own bytes
	Inserts     bool          // the output is the document's own bytes, with one run of bytes inserted
	Highest     formats.Level // the highest level that it has
	Sign        formats.SignFunc
	Parse       formats.ParseFunc
	Extend      formats.ExtendFunc
	Folder      *Folder // nil unless formats.SignsFolders names the format

	// Joins lists the extensions of the files to which Sign adds a signature, where it would wrap
	// any other file.
	Joins []string
	// Settings picks the options that shape the output, as plain data and the paths of files. An
	// output is outdated once they change. It is nil if the format has none.
	Settings func(formats.Options) (settings any, files []string)
}

// SuffixFor returns what the output adds to the name of this document.
func (f Format) SuffixFor(name string) string {
	if slices.Contains(f.Joins, strings.ToLower(path.Ext(name))) {
		return ""
	}
	return f.Suffix
}

func pdfSettings(o formats.Options) (any, []string) {
	return o.PDF, append([]string{o.PDF.Logo}, o.PDF.Fonts...)
}

func xmlSettings(o formats.Options) (any, []string)   { return o.XML, nil }
func cadesSettings(o formats.Options) (any, []string) { return o.CAdES, nil }
func jwsSettings(o formats.Options) (any, []string)   { return o.JWS, nil }
func packSettings(o formats.Options) (any, []string)  { return o.Pack, nil }

// signOrJoinCMS goes by the document's name, because the output's name does.
func signOrJoinCMS(ctx context.Context, dst io.Writer, src formats.Source, signer *signing.Signer, opts formats.Options) (formats.Receipt, error) {
	if strings.EqualFold(path.Ext(opts.Name), ".p7m") {
		return cades.Join(ctx, dst, src, signer, opts)
	}
	return cades.SignAttached(ctx, dst, src, signer, opts)
}

var table = []Format{
	{
		Name: formats.PAdES, ContentType: "application/pdf", Appends: true, Highest: formats.BLTA,
		Sign: pades.Sign, Parse: pades.Parse, Extend: pades.Extend, Settings: pdfSettings,
	},
	{
		Name: formats.XAdES, ContentType: "application/xml", Inserts: true, Highest: formats.BLTA,
		Sign: xades.Sign, Parse: xades.Parse, Extend: xades.Extend, Settings: xmlSettings,
	},
	{
		Name: formats.XAdESDetached, Suffix: ".xades", ContentType: "application/xml", Detached: true, Highest: formats.BLTA,
		Sign: xades.SignDetached, Parse: xades.Parse, Extend: xades.Extend, Settings: xmlSettings,
	},
	{
		Name: formats.CAdES, Suffix: ".p7s", ContentType: "application/pkcs7-signature", Detached: true, Highest: formats.BLTA,
		Sign: cades.Sign, Parse: cades.Parse, Extend: cades.Extend, Settings: cadesSettings,
	},
	{
		Name: formats.CAdESAttached, Suffix: ".p7m", ContentType: "application/pkcs7-mime", Highest: formats.BLTA,
		Sign: cades.SignAttached, Parse: cades.Parse, Extend: cades.Extend, Settings: cadesSettings,
	},
	{
		Name: formats.CAdESParallel, Suffix: ".p7m", ContentType: "application/pkcs7-mime", Highest: formats.BLTA,
		Sign: signOrJoinCMS, Parse: cades.ParseJoined, Extend: cades.Extend, Settings: cadesSettings,
		Joins: []string{".p7m"},
	},
	{
		Name: formats.JAdES, Suffix: ".jades", ContentType: "application/jose+json", Detached: true, Highest: formats.BT,
		Sign: jades.Sign, Parse: jades.Parse, Extend: jades.Extend, Settings: jwsSettings,
	},
	{
		Name: formats.JAdESAttached, Suffix: ".jades", ContentType: "application/jose+json", Highest: formats.BT,
		Sign: jades.SignAttached, Parse: jades.Parse, Extend: jades.Extend, Settings: jwsSettings,
	},
	{
		Name: formats.JWS, Suffix: ".jws", ContentType: "application/jose", Detached: true, Highest: formats.BB,
		Sign: jws.Sign, Parse: jws.Parse, Settings: jwsSettings,
	},
	{
		Name: formats.Raw, Suffix: ".sig", ContentType: "application/octet-stream", Detached: true, Highest: formats.BB,
		Sign: raw.Sign, Parse: raw.Parse,
	},
	{
		Name: formats.Pack, Suffix: ".pack", ContentType: "application/json", Detached: true, Highest: formats.BB,
		Sign: pack.Sign, Parse: pack.Parse, Settings: packSettings,
		Folder: &Folder{Sign: pack.SignFiles, Digest: pack.Digest, Parse: pack.ParseFiles},
	},
	{
		Name: formats.ASiCE, Suffix: ".asice", ContentType: "application/vnd.etsi.asic-e+zip", Highest: formats.BLTA,
		Sign: asic.Sign, Parse: asic.Parse, Extend: asic.Extend, Settings: xmlSettings,
		Folder: &Folder{Sign: asic.SignFiles, Digest: asic.Digest, Parse: asic.ParseFiles},
		Joins:  []string{".asice", ".sce", ".bdoc"},
	},
	{
		Name: formats.ASiCS, Suffix: ".asics", ContentType: "application/vnd.etsi.asic-s+zip", Highest: formats.BLTA,
		Sign: asic.SignSimple, Parse: asic.Parse, Extend: asic.Extend, Settings: xmlSettings,
		Joins: []string{".asics", ".scs"},
	},
	{
		Name: formats.EvidenceRecord, Suffix: ".ers", OtherSuffix: ".er", ContentType: "application/octet-stream", Detached: true, Highest: formats.BLTA,
		Parse: ers.Parse, Extend: ers.Extend,
	},
}

// Named returns the format of that name.
func Named(name string) (Format, error) {
	i := slices.IndexFunc(table, func(f Format) bool { return f.Name == name })
	if i < 0 {
		return Format{}, fault.New(fault.InvalidRequest, "there is no format %q", name).WithHint("choose auto or one of %v", formats.Names())
	}
	return table[i], nil
}

// BySuffix returns the format whose suffix a file's name has, and the name without it, which for
// a detached signature is its payload's.
func BySuffix(name string) (format Format, payload string, ok bool) {
	for i := range table {
		for _, suffix := range [...]string{table[i].Suffix, table[i].OtherSuffix} {
			n := len(name) - len(suffix)
			if suffix != "" && n > 0 && strings.EqualFold(name[n:], suffix) {
				return table[i], name[:n], true
			}
		}
	}
	return Format{}, "", false
}

func (f Format) suffixes() []string {
	return slices.DeleteFunc([]string{f.Suffix, f.OtherSuffix}, func(suffix string) bool { return suffix == "" })
}

// Parse finds the signatures in a file of any format.
func Parse(ctx context.Context, name string, src formats.Source, opts formats.ParseOptions) (*formats.Envelope, error) {
	format, err := ForSigned(name, src)
	if err != nil {
		return nil, err
	}
	return format.Parse(ctx, src, opts)
}

// DetachedSuffixes lists the suffixes of signatures that lie beside their payload.
func DetachedSuffixes() (suffixes []string) {
	for _, f := range table {
		if f.Detached {
			suffixes = append(suffixes, f.suffixes()...)
		}
	}
	return suffixes
}

// Likely returns the format that a document is signed in, as far as its name tells.
func Likely(asked, name string) Format {
	format, _ := Named(resolve(asked, name, nil))
	return format
}

// LikelySuffix returns the suffix of that format.
func LikelySuffix(asked, name string) string { return Likely(asked, name).SuffixFor(name) }

// Possible lists the formats that a document may be signed in, whatever its content, with the
// likely one first.
func Possible(asked, name string) []Format {
	possible := []Format{Likely(asked, name)}
	for _, start := range []string{"%PDF-", "<?xml"} {
		format, _ := Named(resolve(asked, name, []byte(start)))
		if !slices.ContainsFunc(possible, func(f Format) bool { return f.Name == format.Name }) {
			possible = append(possible, format)
		}
	}
	return possible
}
