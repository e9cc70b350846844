"""pyHanko and pdfsig."""

import io
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

from pyhanko.keys import load_certs_from_pemder
from pyhanko.pdf_utils.incremental_writer import IncrementalPdfFileWriter
from pyhanko.pdf_utils.reader import PdfFileReader
from pyhanko.sign import fields, signers, timestamps, validation
from pyhanko.sign.validation.errors import SignatureValidationError
from pyhanko.sign.validation.pdf_embedded import EmbeddedPdfSignature
from pyhanko_certvalidator import ValidationContext
from pyhanko_certvalidator.policy_decl import AcceptAllAlgorithms

from model import LEVELS, Case, Validator, kinds, require, run
from stack import Stack


class PyHanko(Validator):
    """It never uses the network to check. From B-LT it requires revocation data for every certificate."""

    name = "pyHanko"
    formats = ("pades",)
    makes = kinds(formats, levels=LEVELS)

    def __init__(self, stack: Stack) -> None:
        self.roots = list(load_certs_from_pemder([stack.root]))
        self.tsa = stack.url + "/tsa"

    def unable(self, case: Case) -> str | None:
        return late_header(case)

    def check(self, case: Case) -> None:
        *earlier, ours = signatures(case.file, strict=not case.corpus)
        context = ValidationContext(trust_roots=self.roots)
        if case.level in ("B-LT", "B-LTA"):
            store = validation.DocumentSecurityStore.read_dss(ours.reader)
            context = store.as_validation_context({"trust_roots": self.roots, "revocation_mode": "require"})
        status = validation.validate_pdf_signature(ours, context, context)
        require(status.bottom_line and status.docmdp_ok, status.summary())
        require(bool(status.timestamp_validity) == (case.level != "B-B"), "the timestamp does not fit the level")
        if case.level == "B-LTA":
            stamp = validation.validate_pdf_timestamp(ours.reader.embedded_timestamp_signatures[-1], context)
            whole = stamp.coverage == validation.SignatureCoverageLevel.ENTIRE_FILE
            require(stamp.intact and stamp.valid and stamp.trusted and whole, f"archive timestamp: {stamp.summary()}")
        if b"/ByteRange" in case.source.read_bytes():
            for before, after in zip(signatures(case.source, strict=False), earlier, strict=True):
                lost = self.virtues(before) - self.virtues(after)
                require(not lost, f"signature {before.field_name} is no longer {' or '.join(lost)}")

    def virtues(self, signature: EmbeddedPdfSignature) -> set[str]:
        """Says what holds of an earlier signature, whose signer is not trusted here."""
        context = ValidationContext(trust_roots=self.roots, algorithm_usage_policy=AcceptAllAlgorithms())
        signature.compute_integrity_info()
        found = {"free of forbidden changes": signature.summarise_integrity_info()["docmdp_ok"]}
        with suppress(SignatureValidationError):  # as when it cannot find the signer's certificate
            status = validation.validate_pdf_signature(signature, context, context)
            found |= {"intact": status.intact, "valid": status.valid}
        return {virtue for virtue, holds in found.items() if holds}

    def sign(self, case: Case) -> None:
        signer = signers.SimpleSigner.load(
            case.key, self.leaf(case), ca_chain_files=[case.certificate], prefer_pss=case.algorithm.startswith("PS")
        )
        long_term = case.level in ("B-LT", "B-LTA")
        # The context fixes its "now" when it is made, before the answers that it fetches.
        fetching = ValidationContext(trust_roots=self.roots, allow_fetching=True, time_tolerance=timedelta(minutes=5))
        metadata = signers.PdfSignatureMetadata(
            field_name="Signature",
            md_algorithm=case.hash,
            subfilter=fields.SigSeedSubFilter.PADES,
            validation_context=fetching if long_term else None,
            embed_validation_info=long_term,
            use_pades_lta=case.level == "B-LTA",
        )
        stamper = timestamps.HTTPTimeStamper(self.tsa) if case.level != "B-B" else None
        writer = IncrementalPdfFileWriter(io.BytesIO(case.source.read_bytes()))
        case.file.write_bytes(signers.sign_pdf(writer, metadata, signer, stamper).getvalue())

    @staticmethod
    def leaf(case: Case) -> Path:
        path = case.file.with_suffix(".der")
        path.write_bytes(next(iter(load_certs_from_pemder([case.certificate]))).dump())
        return path


def late_header(case: Case) -> str | None:
    late = case.format == "pades" and not case.source.read_bytes().startswith(b"%PDF-")
    return "it reads no PDF with bytes before its header" if late else None


def signatures(file: Path, strict: bool) -> list[EmbeddedPdfSignature]:
    reader = PdfFileReader(io.BytesIO(file.read_bytes()), strict=strict)
    if reader.encrypted:
        reader.decrypt("")
    return list(reader.embedded_regular_signatures)


class Pdfsig(Validator):
    """It checks the signature value and the coverage, and no certificate."""

    name = program = "pdfsig"
    formats = ("pades",)

    def unable(self, case: Case) -> str | None:
        return "it has no EdDSA" if case.algorithm == "EdDSA" else None

    def check(self, case: Case) -> None:
        blocks = run("pdfsig", "-nocert", "-no-ocsp", case.file).split("Signature #")
        (ours,) = (block for block in blocks if f"Common Name: {case.certificate.stem}\n" in block)
        require("Signature is Valid." in ours, ours)
        require(case.level in ("B-LT", "B-LTA") or "- Total document signed" in ours, ours)
