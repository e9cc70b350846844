"""Times a peer library: peers.py TASK PROCESSES SECONDS.

The working directory holds input, key.pem, cert.pem and root.pem. The script prints documents a
second over all processes, and leaves a result in output. Keys, signers and validation contexts
are made once, outside the timing.
"""

import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from io import BytesIO
from pathlib import Path
from threading import Barrier, Lock

import xmlsec
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from lxml import etree
from pyhanko.config.pkcs11 import TokenCriteria
from pyhanko.keys import load_cert_from_pemder, load_certs_from_pemder
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign import fields, pkcs11, signers
from pyhanko.sign.validation import validate_pdf_signature
from pyhanko_certvalidator import ValidationContext
from signxml.algorithms import SignatureMethod
from signxml.xades import XAdESSigner  # type: ignore[attr-defined]

Work = Callable[[bytes], bytes]


def pyhanko_with(signer: signers.Signer) -> Work:
    metadata = signers.PdfSignatureMetadata(
        field_name="Signature1",
        md_algorithm="sha256",
        subfilter=fields.SigSeedSubFilter.PADES,
    )
    pdf_signer = signers.PdfSigner(metadata, signer)

    def sign(document: bytes) -> bytes:
        output = BytesIO()
        writer = IncrementalPdfFileWriter(BytesIO(document))
        # A stated size spares pyHanko the trial signature by which it would find one.
        pdf_signer.sign_pdf(writer, output=output, bytes_reserved=16384)
        return output.getvalue()

    return sign


def pyhanko_token(key: str, certificate_variable: str) -> Work:
    session = pkcs11.open_pkcs11_session(
        os.environ["PKCS11_MODULE"],
        token_criteria=TokenCriteria(label="signmill-dev"),
        user_pin=Path(os.environ["SIGNMILL_PIN_FILE"]).read_text().strip(),
    )
    leaf, *chain = load_certs_from_pemder([os.environ[certificate_variable]])
    return pyhanko_with(
        pkcs11.PKCS11Signer(
            session,
            key_label=key,
            signing_cert=leaf,
            ca_chain=chain,
            prefer_pss=True,  # of no effect with an elliptic curve
            use_raw_mechanism=key == "es256",  # SoftHSM does not hash for ECDSA
        )
    )


def pyhanko_verify() -> Work:
    context = ValidationContext(trust_roots=[load_cert_from_pemder("root.pem")])

    def verify(document: bytes) -> bytes:
        signature = PdfFileReader(BytesIO(document)).embedded_signatures[0]
        status = validate_pdf_signature(signature, context)
        if not status.bottom_line:
            raise ValueError(status.pretty_print_details())
        return b""

    return verify


def signxml_sign() -> Work:
    key = load_pem_private_key(Path("key.pem").read_bytes(), None)
    assert isinstance(key, ec.EllipticCurvePrivateKey)
    chain = x509.load_pem_x509_certificates(Path("cert.pem").read_bytes())
    signer = XAdESSigner(signature_algorithm=SignatureMethod.ECDSA_SHA256)

    def sign(document: bytes) -> bytes:
        signed = signer.sign(etree.fromstring(document), key=key, cert=chain)
        return bytes(etree.tostring(signed))

    return sign


def xmlsec_sign() -> Work:
    """Makes plain XML-DSig, which is less work than XAdES."""
    names, template = xmlsec.constants, xmlsec.template
    key = xmlsec.Key.from_file("key.pem", names.KeyDataFormatPem)
    key.load_cert_from_file("cert.pem", names.KeyDataFormatPem)

    def sign(document: bytes) -> bytes:
        root = etree.fromstring(document)
        node = template.create(root, names.TransformExclC14N, names.TransformEcdsaSha256)
        root.append(node)
        reference = template.add_reference(node, names.TransformSha256, uri="")
        template.add_transform(reference, names.TransformEnveloped)
        template.add_x509_data(template.ensure_key_info(node))
        context = xmlsec.SignatureContext()
        context.key = key
        context.sign(node)
        return bytes(etree.tostring(root))

    return sign


TASKS: dict[str, Callable[[], Work]] = {
    "pyhanko-token": lambda: pyhanko_token("default", "TOKEN_CERTIFICATE"),
    "pyhanko-token-p256": lambda: pyhanko_token("es256", "TOKEN_CERTIFICATE_P256"),
    "pyhanko-verify": pyhanko_verify,
    "signxml": signxml_sign,
    "xmlsec": xmlsec_sign,
}


def measure(task: str, seconds: float, turn: Lock, start: Barrier) -> tuple[float, bytes]:
    document = Path("input").read_bytes()
    with turn:  # processes that open one SoftHSM token at the same moment can fail
        work = TASKS[task]()
        if len(document) < 1 << 20:
            work(document)  # warms caches and lazy imports
    start.wait(timeout=120)
    began, count = time.perf_counter(), 0
    while True:
        output, count = work(document), count + 1
        if (elapsed := time.perf_counter() - began) >= seconds:
            return count / elapsed, output


def main(task: str, processes: int, seconds: float) -> None:
    with multiprocessing.Manager() as manager, ProcessPoolExecutor(processes) as pool:
        turn, start = manager.Lock(), manager.Barrier(processes)
        runs = [pool.submit(measure, task, seconds, turn, start) for _ in range(processes)]
        results = [run.result() for run in runs]
    Path("output").write_bytes(results[0][1])
    print(sum(rate for rate, _ in results))


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]))
