"""xmlsec1 and signxml."""

from cryptography import x509
from lxml import etree
from signxml import DigestAlgorithm, SignatureMethod
from signxml.xades import XAdESSignatureConfiguration, XAdESSigner, XAdESVerifier

from model import ALGORITHMS, NO_LEVEL, Case, Validator, kinds, run

TEMPLATE = """<Signature xmlns="http://www.w3.org/2000/09/xmldsig#"><SignedInfo>
<CanonicalizationMethod Algorithm="http://www.w3.org/TR/2001/REC-xml-c14n-20010315"/>
<SignatureMethod Algorithm="{method}"/>
<Reference URI=""><Transforms><Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/></Transforms>
<DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><DigestValue/></Reference>
</SignedInfo><SignatureValue/><KeyInfo><X509Data/></KeyInfo></Signature>"""


def method(case: Case) -> SignatureMethod:
    name = {"PS": "{}_RSA_MGF1", "RS": "RSA_{}", "ES": "ECDSA_{}"}[case.algorithm[:2]]
    return SignatureMethod[name.format(case.hash.upper())]


class Xmlsec(Validator):
    """It checks the newest signature, and follows no reference out of the document but to the payload."""

    name = program = "xmlsec1"
    formats = ("xades", "xades-detached")
    makes = kinds(["xades"], ALGORITHMS[3:-1], NO_LEVEL)

    def unable(self, case: Case) -> str | None:
        return None if case.algorithm[:2] in ("RS", "ES") else "version 1.2 has no RSA-PSS or EdDSA"

    def check(self, case: Case) -> None:
        payload = [f"--url-map:{case.source.name}", str(case.source)] if case.detached else []
        run(
            *("xmlsec1", "--verify", "--pubkey-cert-pem", case.certificate, "--enabled-key-data", "key-name"),
            *("--id-attr:Id", "DE", "--id-attr:id", "EvidentirajERacunZahtjev"),
            *("--id-attr:Id", "SignedProperties", "--node-xpath", "(//*[local-name()='SignedInfo'])[last()]/.."),
            *(
                "--enabled-reference-uris",
                "same-doc,local,remote" if payload else "empty,same-doc",
                *payload,
                case.file,
            ),
        )

    def sign(self, case: Case) -> None:
        root, template = etree.parse(case.source).getroot(), case.file.with_suffix(".template")
        root.append(etree.fromstring(TEMPLATE.format(method=method(case).value)))
        root.getroottree().write(template)
        run("xmlsec1", "--sign", "--privkey-pem", f"{case.key},{case.certificate}", "--output", case.file, template)


class SignXML(Validator):
    name = "signxml"
    formats = ("xades", "xades-detached")
    makes = kinds(["xades"], ALGORITHMS[:-1])

    def concerns(self, case: Case) -> bool:
        return super().concerns(case) and bool(case.level)  # it is run as a validator of XAdES

    def unable(self, case: Case) -> str | None:
        if case.algorithm == "EdDSA":
            return "it has no EdDSA"
        if case.row == "xades xpath" or b"UBLDocumentSignatures" in case.file.read_bytes():
            return "it has no XPath transform"
        if case.corpus and etree.parse(case.source).xpath("/processing-instruction()"):
            return "it leaves out processing instructions beside the root"
        if case.row == "xades corpus signed":
            return "it checks only a document's first signature"
        return None

    def check(self, case: Case) -> None:
        XAdESVerifier().verify(
            case.file.read_bytes(),
            x509_cert=x509.load_pem_x509_certificate(case.certificate.read_bytes()),
            uri_resolver=lambda _: case.source.read_bytes(),
            expect_config=XAdESSignatureConfiguration(
                expect_references=True, signature_methods=frozenset([method(case)])
            ),
        )

    def sign(self, case: Case) -> None:
        signer = XAdESSigner(signature_algorithm=method(case), digest_algorithm=DigestAlgorithm[case.hash.upper()])
        root = etree.parse(case.source).getroot()
        # signxml does not let its own elements inherit this, so xmlsec1 too would reject the result.
        del root.attrib["{http://www.w3.org/XML/1998/namespace}lang"]
        signed = signer.sign(root, key=case.key.read_bytes(), cert=case.certificate.read_text())
        case.file.write_bytes(etree.tostring(signed))
