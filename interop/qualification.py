"""Has EU DSS and Signmill each say what a signature is, under a trusted list that is made here."""

import base64
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

import signmill
from model import Case, require
from stack import Stack
from validators.jvm import Machine

NOW = datetime.now(UTC)
URI = "http://uri.etsi.org/TrstSvc/"

# QcStatements in DER (ETSI EN 319 412-5).
QUALIFIED = "3008060604008e460101"
IN_DEVICE = "3008060604008e460104"
SIGNATURE = "3013060604008e4601063009060704008e46010601"
SEAL = "3013060604008e4601063009060704008e46010602"


@dataclass(frozen=True)
class Row:
    """A certificate's statements, what the list says of its issuer, and the right result."""

    name: str
    statements: str
    expected: str
    qualifier: str = ""
    status: str = "granted"


ROWS = (
    Row("a seal", QUALIFIED + IN_DEVICE + SEAL, "QESeal"),
    Row("a signature", QUALIFIED + IN_DEVICE + SIGNATURE, "QESig"),
    Row("a seal in no device", QUALIFIED + SEAL, "AdESeal-QC"),
    Row("a seal that is not qualified", SEAL, "AdESeal"),
    Row("the list denies the device", QUALIFIED + IN_DEVICE, "AdESig-QC", "QCNoQSCD"),
    Row("the list adds the device", QUALIFIED + SEAL, "QESeal", "QCQSCDManagedOnBehalf"),
    Row("the list changes the type", QUALIFIED + IN_DEVICE, "QESeal", "QCForESeal"),
    Row("the list disqualifies", QUALIFIED + IN_DEVICE + SIGNATURE, "AdESig", "NotQualified"),
    Row("the issuer is withdrawn", QUALIFIED + IN_DEVICE + SEAL, "AdESeal", status="withdrawn"),
)


def name_of(common_name: str) -> x509.Name:
    return x509.Name.from_rfc4514_string(f"CN={common_name},O=Example Trust,C=DE")


def certify(row: Row, file: Path) -> x509.Certificate:
    """Writes a signer's chain and key, and returns its issuer."""
    issuer_key, key = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())

    def start(subject: str, holder: ec.EllipticCurvePrivateKey, is_ca: bool) -> x509.CertificateBuilder:
        usage = x509.KeyUsage(False, not is_ca, False, False, False, is_ca, is_ca, False, False)
        return (
            x509.CertificateBuilder(name_of(f"CA for {row.name}"), name_of(subject), holder.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(NOW - timedelta(days=1))
            .not_valid_after(NOW + timedelta(days=1))
            .add_extension(x509.BasicConstraints(is_ca, None), critical=True)
            .add_extension(usage, critical=True)
        )

    statements = bytes.fromhex(row.statements)
    extensions = {
        "1.3.6.1.5.5.7.1.3": bytes([0x30, len(statements)]) + statements,
        "0.4.0.194121.2.1": b"\x05\x00",  # a short-term certificate, which needs no revocation data
    }
    leaf = start("Signer", key, is_ca=False)
    for oid, value in extensions.items():
        leaf = leaf.add_extension(x509.UnrecognizedExtension(x509.ObjectIdentifier(oid), value), critical=False)
    chain = [c.sign(issuer_key, hashes.SHA256()) for c in (leaf, start(f"CA for {row.name}", issuer_key, is_ca=True))]
    pem = serialization.Encoding.PEM
    file.write_bytes(b"".join(c.public_bytes(pem) for c in chain))
    key_text = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file.with_suffix(".key").write_bytes(key_text)
    return chain[1]


def service(row: Row, issuer: x509.Certificate) -> str:
    extensions = [
        f'<AdditionalServiceInformation><URI xml:lang="en">{URI}TrustedList/SvcInfoExt/{use}</URI>'
        "</AdditionalServiceInformation>"
        for use in ("ForeSignatures", "ForeSeals")
    ]
    if row.qualifier:
        extensions.append(f"""<Qualifications xmlns="{URI}SvcInfoExt/eSigDir-1999-93-EC-TrustedList/#">
<QualificationElement><Qualifiers><Qualifier uri="{URI}TrustedList/SvcInfoExt/{row.qualifier}"/></Qualifiers>
<CriteriaList assert="all"><KeyUsage><KeyUsageBit name="nonRepudiation">true</KeyUsageBit></KeyUsage></CriteriaList>
</QualificationElement></Qualifications>""")
    wrapped = "".join(f'<Extension Critical="true">{extension}</Extension>' for extension in extensions)
    certificate = base64.b64encode(issuer.public_bytes(serialization.Encoding.DER)).decode()
    return f"""<TSPService><ServiceInformation><ServiceTypeIdentifier>{URI}Svctype/CA/QC</ServiceTypeIdentifier>
<ServiceName><Name xml:lang="en">CA for {row.name}</Name></ServiceName>
<ServiceDigitalIdentity><DigitalId><X509Certificate>{certificate}</X509Certificate></DigitalId></ServiceDigitalIdentity>
<ServiceStatus>{URI}TrustedList/Svcstatus/{row.status}</ServiceStatus>
<StatusStartingTime>2020-01-01T00:00:00Z</StatusStartingTime>
<ServiceInformationExtensions>{wrapped}</ServiceInformationExtensions></ServiceInformation></TSPService>"""


def trusted_list(services: list[str]) -> str:
    name = '<Name xml:lang="en">Example Trust</Name>'
    link = '<URI xml:lang="en">https://example.com/</URI>'
    address = f"""<PostalAddresses><PostalAddress xml:lang="en"><StreetAddress>A</StreetAddress><Locality>B</Locality>
<CountryName>DE</CountryName></PostalAddress></PostalAddresses><ElectronicAddress>{link}</ElectronicAddress>"""
    return f"""<TrustServiceStatusList xmlns="http://uri.etsi.org/02231/v2#" TSLTag="http://uri.etsi.org/19612/TSLTag">
<SchemeInformation><TSLVersionIdentifier>6</TSLVersionIdentifier><TSLSequenceNumber>1</TSLSequenceNumber>
<TSLType>{URI}TrustedList/TSLType/EUgeneric</TSLType><SchemeOperatorName>{name}</SchemeOperatorName>
<SchemeOperatorAddress>{address}</SchemeOperatorAddress><SchemeName>{name}</SchemeName>
<SchemeInformationURI>{link}</SchemeInformationURI>
<StatusDeterminationApproach>{URI}TrustedList/StatusDetn/EUappropriate</StatusDeterminationApproach>
<SchemeTerritory>DE</SchemeTerritory><HistoricalInformationPeriod>65535</HistoricalInformationPeriod>
<ListIssueDateTime>{NOW:%FT%TZ}</ListIssueDateTime>
<NextUpdate><dateTime>{NOW + timedelta(days=30):%FT%TZ}</dateTime></NextUpdate></SchemeInformation>
<TrustServiceProviderList><TrustServiceProvider><TSPInformation><TSPName>{name}</TSPName>
<TSPAddress>{address}</TSPAddress><TSPInformationURI>{link}</TSPInformationURI></TSPInformation>
<TSPServices>{"".join(services)}</TSPServices></TrustServiceProvider></TrustServiceProviderList>
</TrustServiceStatusList>"""


class Qualification:
    """DSS signs the list and a PDF for each row. A case's source is the list, and its level the right result."""

    def __init__(self, stack: Stack, machine: Machine) -> None:
        self.machine = machine
        self.cases: list[Case] = []
        folder = stack.work / "qualification"
        (folder / "lists").mkdir(parents=True)
        operator = stack.certificate("theirs", "RS256")
        unsigned, signed = folder / "unsigned.xml", folder / "lists/DE.xml"
        services = []
        for number, row in enumerate(ROWS):
            chain, pdf = folder / f"{number}.pem", folder / f"{number}.pdf"
            services.append(service(row, certify(row, chain)))
            case = Case(row.name, "pades", "ES256", "B-B", pdf, signmill.SAMPLES / "invoice.pdf", False, chain)
            machine.ask("DSS", "sign", case)
            row_name = f"{row.name}: {row.expected}"
            self.cases.append(replace(case, row=row_name, level=row.expected, source=signed, certificate=operator))
        unsigned.write_text(trusted_list(services))
        machine.ask("DSS", "sign", Case("list", "xades", "RS256", "B-B", signed, unsigned, False, operator))

    def ask_dss(self, case: Case) -> None:
        self.machine.ask("DSS lists", "check", case)

    def ask_signmill(self, case: Case) -> None:
        lists: list[str | Path] = ["--trusted-lists", case.source.parent, "--list-signer", case.certificate]
        (report,) = signmill.results("verify", "doc", case.file, "--allow-any", *lists)
        found = report["signatures"][0].get("qualification")
        require(found == case.level, f"it is {found}: {report.get('message')}")
