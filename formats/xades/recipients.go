package xades

import (
	"slices"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/signing"
)

// recipient is what one receiver of signed XML demands. The values come from its schemas, from
// public samples and from open-source signers; docs/xml.md has the table.
type recipient struct {
	formats.XMLOptions

	name    string              // for warnings; empty if the row is nobody's in particular
	marks   [][]string          // its documents have all the marks of one of these lists
	takes   []signing.Algorithm // the algorithms that it is known to accept
	refuses string              // why it accepts no signature that we can make
	guess   string              // a warning for when the marks cannot settle the row

	// Oddities for which there is no option.
	documentC14N      string // the content's canonical form, where it differs from the signature's
	oneTransform      bool   // the reference to the content does not name the default canonical form
	unprefixed        bool   // XML-DSig's namespace is the default one
	propertiesFirst   bool   // the reference to SignedProperties comes before the content's
	subjectName       bool   // X509Data has an X509SubjectName
	namesSignature    bool   // the signature's Id is the one that UBL's cac:Signature points to
	policyDescription string
}

const (
	aeatSpaces  = "https://www2.agenciatributaria.gob.es/static_files/common/internet/dep/aplicaciones/es/aeat/tike/cont/ws/"
	sifenSpace  = "http://ekuatia.set.gov.py/sifen/xsd"
	ublSlot     = "/*/UBLExtensions/UBLExtension/ExtensionContent"
	isUBL       = "root=" + ublSpaces
	isTicketBAI = "root=urn:ticketbai:"

	demandsSHA1 = "it demands SHA-1, which is broken and which Signmill never uses"
	ownScheme   = "it has a signing scheme of its own, which is not XML-DSig"
	noPlace     = "its schema has no place for one; the xades-detached format leaves the invoice as it is"
)

var (
	yes   = new(true)
	rs256 = []signing.Algorithm{signing.RS256}

	facturaePolicy = formats.XMLPolicy{
		ID:     "http://www.facturae.es/politica_de_firma_formato_facturae/politica_de_firma_formato_facturae_v3_1.pdf",
		Digest: "Ohixl6upD6av8N7pEvDABhEL6hM=",
	}
	facturaeRoles = []string{"emisor", "receptor", "tercero", "supplier", "customer", "third party"}
)

// recipients is searched in order, so the general rows come last. See [marks] for the notation.
var recipients = []recipient{
	{
		name:       "Facturae",
		marks:      [][]string{{"root=http://www.facturae.", "name=Facturae$"}},
		takes:      []signing.Algorithm{signing.RS256, signing.RS384, signing.RS512},
		XMLOptions: formats.XMLOptions{Layout: formats.LayoutFacturae, C14N: "inclusive", Properties: propertiesV1, SignKeyInfo: yes, Policy: facturaePolicy},
	},
	{
		name:       "Italy's FatturaPA",
		marks:      [][]string{{"root=http://ivaservizi.agenziaentrate.gov.it/docs/xsd/fatture/"}, {"root=http://www.fatturapa.gov.it/sdi/fatturapa/"}},
		takes:      rs256,
		XMLOptions: formats.XMLOptions{Layout: formats.LayoutFatturaPA, Properties: propertiesV1},
	},
	ticketBAI("araba", "TBAIAR", "https://ticketbai.araba.eus/tbai/sinadura/", "4Vk3uExj7tGn9DyUCPDsV9HRmK6KZfYdRiW3StOjcQA="),
	ticketBAI("bizkaia", "TBAIBI",
		"https://www.batuz.eus/fitxategiak/batuz/ticketbai/sinadura_elektronikoaren_zehaztapenak_especificaciones_de_la_firma_electronica_v1_0.pdf",
		"Quzn98x3PMbSHwbUzaj5f5KOpiH0u8bvmwbbbNkO9Es="),
	ticketBAI("gipuzkoa", "", "https://www.gipuzkoa.eus/ticketbai/sinadura", "vSe1CH7eAFVkGN0X2Y7Nl9XGUoBnziDA5BGUSsyt8mg="),
	verifactu("EventosSIF.xsd", "/RegistroEvento/Evento"),
	verifactu("SuministroInformacion.xsd", ""),
	costaRica("https://tribunet.hacienda.go.cr/docs/esquemas/",
		"https://tribunet.hacienda.go.cr/docs/esquemas/2016/v4.1/Resolucion_Comprobantes_Electronicos_DGT-R-48-2016.pdf",
		"a5aV6NckKzC/0CR4tQeTg2ULnhUNK2uDxsO5VuRInTE="),
	costaRica("https://cdn.comprobanteselectronicos.go.cr/xml-schemas/v4.3/",
		"https://www.hacienda.go.cr/ATV/ComprobanteElectronico/docs/esquemas/2016/v4.3/"+costaRicaResolution,
		"0h7Q3dFHhu0bHbcZEgVc07cEcDlquUeG08HG6Iototo="),
	costaRica("https://cdn.comprobanteselectronicos.go.cr/xml-schemas/",
		"https://cdn.comprobanteselectronicos.go.cr/xml-schemas/"+costaRicaResolution,
		"DWxin1xWOeI8OuWQXazh4VjLWAaCLAA954em7DMh0h8="),
	{
		name: "Colombia's DIAN",
		marks: [][]string{
			{"xmlns=dian:gov:co:facturaelectronica:"}, {"xmlns=http://www.dian.gov.co/"},
			{isUBL, "ProfileID=DIAN"}, {isUBL, "CustomizationID=Documentos adjuntos"},
		},
		takes: rs256,
		XMLOptions: formats.XMLOptions{
			Layout: "colombia", Place: ublSlot, Position: inEmpty, C14N: "inclusive", Properties: propertiesV1,
			SignKeyInfo: yes, LeafOnly: yes, Role: "supplier",
			Policy: formats.XMLPolicy{
				ID:     "https://facturaelectronica.dian.gov.co/politicadefirma/v2/politicadefirmav2.pdf",
				Digest: "dMoMvtcG5aIzgYo0tIsSQeVJBDnUnfSOfBpxXrmor0Y=",
			},
		},
		policyDescription: "Política de firma para facturas electrónicas de la República de Colombia",
		oneTransform:      true,
	},
	{
		name: "Peru's SUNAT",
		marks: [][]string{
			{"xmlns=urn:sunat:"}, {isUBL, "@listAgencyName=PE:SUNAT"}, {isUBL, "@schemeAgencyName=PE:SUNAT"},
			{isUBL, "CustomizationID=2.0$", "DocumentCurrencyCode=PEN$"}, {isUBL, "CustomizationID=2.0$", "IdentificationCode=PE$"},
		},
		XMLOptions:     formats.XMLOptions{Layout: "peru", Place: ublSlot, Position: inEmpty, C14N: "inclusive", Properties: propertiesNone, LeafOnly: yes},
		oneTransform:   true,
		namesSignature: true,
	},
	{
		name:  "Turkey's GİB",
		marks: [][]string{{isUBL, "CustomizationID=TR1."}},
		takes: rs256,
		XMLOptions: formats.XMLOptions{
			Layout: "turkey", Place: ublSlot, Position: inEmpty, C14N: "inclusive", Properties: propertiesV1,
			LeafOnly: yes, KeyValue: yes, Role: "Supplier",
		},
		oneTransform:    true,
		propertiesFirst: true,
		subjectName:     true,
		namesSignature:  true,
	},
	{
		name: "The Dominican Republic's DGII",
		marks: [][]string{
			{"root=$", "name=ECF$"}, {"root=$", "name=RFCE$"}, {"root=$", "name=ACECF$"},
			{"root=$", "name=ARECF$"}, {"root=$", "name=ANECF$"}, {"root=$", "name=SemillaModel$"},
		},
		takes:        rs256,
		XMLOptions:   formats.XMLOptions{Layout: "dominican-republic", C14N: "inclusive", Properties: propertiesNone, LeafOnly: yes},
		oneTransform: true,
		unprefixed:   true,
	},
	{
		name:  "Paraguay's SIFEN",
		marks: [][]string{{"root=" + sifenSpace, "name=rDE$"}},
		takes: rs256,
		XMLOptions: formats.XMLOptions{
			Layout: "paraguay", Place: sifen.signed, Position: after, Reference: sifen.signed,
			C14N: "inclusive", Properties: propertiesNone, LeafOnly: yes,
		},
		documentC14N: "exclusive",
		unprefixed:   true,
	},
	{
		name:       "Croatia's service for receipts",
		marks:      [][]string{{"root=http://www.apis-it.hr/fin/2012/types/f73"}},
		XMLOptions: formats.XMLOptions{Layout: "croatia", Reference: "/*", Properties: propertiesNone, LeafOnly: yes},
		unprefixed: true,
	},
	{
		name:       "Croatia's Fiskalizacija",
		marks:      [][]string{{"root=http://www.porezna-uprava.gov.hr/fin/2024/types/"}},
		takes:      rs256,
		XMLOptions: formats.XMLOptions{Layout: "croatia", Reference: "/*"},
	},

	refuser("Brazil's SEFAZ", demandsSHA1, formats.LayoutPlain, []string{"root=http://www.portalfiscal.inf.br/"}),
	refuser("Chile's SII", demandsSHA1, formats.LayoutPlain, []string{"root=http://www.sii.cl/SiiDte"}, []string{"root=$", "name=DTE$"}),
	refuser("Ecuador's SRI", demandsSHA1, formats.LayoutPlain, []string{"root=$", "@id=comprobante$"}),
	refuser("Saudi Arabia's ZATCA", ownScheme, formats.LayoutUBL, []string{isUBL, "ProfileID=reporting:1.0"}, []string{isUBL, "ID=PIH$", "ID=ICV$"}),
	refuser("Malaysia's MyInvois", ownScheme, formats.LayoutUBL,
		[]string{isUBL, "@listVersionID=1.", "@schemeID=TIN$"}, []string{isUBL, "@listVersionID=1.", "IdentificationCode=MYS$"}),
	refuser("Egypt's ETA", ownScheme, formats.LayoutPlain, []string{"root=$", "name=document$", "taxpayerActivityCode="}),
	refuser("Verifactu", "it takes signed records, not a signed batch; sign each RegistroAlta as a file of its own",
		formats.LayoutPlain, []string{"xmlns=" + aeatSpaces}),
	refuser("Paraguay's SIFEN", "it takes a signature inside each rDE or event; sign each rDE as a file of its own",
		formats.LayoutPlain, []string{"root=" + sifenSpace}),
	refuser("A recipient of CII invoices", noPlace, formats.LayoutPlain, []string{"name=CrossIndustryInvoice$"}, []string{"name=CrossIndustryDocument$"}),
	refuser("Poland's KSeF", noPlace, formats.LayoutPlain, []string{"root=http://crd.gov.pl/wzor/", "name=Faktura$"}),

	{marks: [][]string{{isUBL}}, XMLOptions: formats.XMLOptions{Layout: formats.LayoutUBL}},
	{XMLOptions: formats.XMLOptions{Layout: formats.LayoutPlain}},
}

// findRecipient returns the first row that a document's marks fit, among those of a layout if
// one is named. The last of these rows takes the documents that fit none.
func findRecipient(layout formats.XMLLayout, found marks) (row *recipient) {
	for i := range recipients {
		if layout != "" && recipients[i].Layout != layout {
			continue
		}
		row = &recipients[i]
		if slices.ContainsFunc(row.marks, found.hasAll) {
			break
		}
	}
	return row
}

// ticketBAI is the row of one Basque province. An invoice does not name its province. Its
// software's licence does name the one that issued it, which is the best guess there is.
func ticketBAI(province, licence, policy, digest string) recipient {
	layout := "ticketbai-" + province
	fits := []string{isTicketBAI}
	if licence != "" {
		fits = append(fits, "LicenciaTBAI="+licence)
	}
	return recipient{
		name:  "TicketBAI",
		marks: [][]string{fits},
		takes: rs256,
		guess: "the invoice does not name its province, so the signature has the policy of layout " + layout + ", which is a guess; " +
			"set the profile's xml.layout to ticketbai-araba, ticketbai-bizkaia or ticketbai-gipuzkoa",
		XMLOptions: formats.XMLOptions{
			Layout: formats.XMLLayout(layout), C14N: "inclusive", Properties: propertiesV1, SignKeyInfo: yes, LeafOnly: yes, KeyValue: yes,
			Policy: formats.XMLPolicy{ID: policy, Digest: digest, URL: policy},
		},
	}
}

func verifactu(schema, place string) recipient {
	return recipient{
		name:  "Verifactu",
		marks: [][]string{{"root=" + aeatSpaces + schema}},
		takes: rs256,
		XMLOptions: formats.XMLOptions{
			Layout: "verifactu", Place: place, C14N: "inclusive", Properties: propertiesV1, LeafOnly: yes, KeyValue: yes,
			Policy: formats.XMLPolicy{
				ID:     "2.16.724.1.3.1.1.2.1.9",
				Digest: "G7roucf600+f03r/o0bAOQ6WAs0=",
				URL:    "https://sede.administracion.gob.es/politica_de_firma_anexo_1.pdf",
			},
		},
		oneTransform: true,
	}
}

const costaRicaResolution = "Resoluci%C3%B3n_General_sobre_disposiciones_t%C3%A9cnicas_comprobantes_electr%C3%B3nicos_para_efectos_tributarios.pdf"

// costaRica is the row for one version of the schemas. Each has a resolution of its own as its policy.
func costaRica(space, policy, digest string) recipient {
	return recipient{
		name:  "Costa Rica's Hacienda",
		marks: [][]string{{"root=" + space}},
		takes: rs256,
		XMLOptions: formats.XMLOptions{
			Layout: "costa-rica", C14N: "inclusive", Properties: propertiesV1, SignKeyInfo: yes, LeafOnly: yes, KeyValue: yes,
			Policy: formats.XMLPolicy{ID: policy, Digest: digest},
		},
		oneTransform: true,
	}
}

// refuser is the row of a recipient whose documents get a general layout, and a warning.
func refuser(name, reason string, layout formats.XMLLayout, marks ...[]string) recipient {
	return recipient{name: name, refuses: reason, marks: marks, XMLOptions: formats.XMLOptions{Layout: layout}}
}
