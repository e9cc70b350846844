"""OpenSSL: cms for CAdES, ts for timestamp tokens, and pkeyutl for raw signatures and packs."""

import base64
import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from asn1crypto import cms
from lxml import etree

from model import ALGORITHMS, Case, Validator, kinds, require, run
from stack import Stack


class OpenSSL(Validator):
    name = program = "openssl"
    formats = ("cades", "cades-attached", "raw", "pack", "timestamp")
    makes = kinds(["cades", "cades-attached"], ALGORITHMS[:-1]) + kinds(["raw"])

    def __init__(self, stack: Stack) -> None:
        self.root = stack.root
        self.version = tuple(map(int, re.findall(r"\d+", run("openssl", "version"))[:2]))

    def unable(self, case: Case) -> str | None:
        lacking = case.format.startswith("cades") and case.algorithm == "EdDSA" and self.version < (3, 2)
        return "its CMS has no EdDSA before version 3.2" if lacking else None

    def check(self, case: Case) -> None:
        if case.format == "timestamp":
            run("openssl", "ts", "-verify", "-token_in", "-in", case.file, "-data", case.source, "-CAfile", self.root)
        elif case.format == "raw":
            check_raw(case, case.source, case.file)
        elif case.format == "pack":
            check_pack(case)
        else:
            content = run(
                *("openssl", "cms", "-verify", "-cades", "-binary", "-inform", "DER", "-in", case.file),
                *("-CAfile", self.root, "-purpose", "any"),
                *(["-content", str(case.source)] if case.detached else []),
            )
            require(content == case.source.read_text(), "the content is not the document")

    def sign(self, case: Case) -> None:
        files = ["-inkey", str(case.key), "-in", str(case.source), "-out", str(case.file)]
        if case.format == "raw":
            run("openssl", "pkeyutl", "-sign", *files, *raw_options(case))
            return
        run(
            *("openssl", "cms", "-sign", "-cades", "-binary", "-outform", "DER", "-md", case.hash),
            *("-signer", str(case.certificate), *files),
            *(["-keyopt", "rsa_padding_mode:pss"] if case.algorithm.startswith("PS") else []),
            *([] if case.detached else ["-nodetach"]),
            *(["-stream"] if not case.detached and case.algorithm.startswith("RS") else []),  # which gives BER
        )


def raw_options(case: Case) -> list[str]:
    options = ["-rawin"] if case.algorithm == "EdDSA" else ["-rawin", "-digest", case.hash]
    pss = ["-pkeyopt", "rsa_padding_mode:pss", "-pkeyopt", "rsa_pss_saltlen:digest"]
    return options + (pss if case.algorithm.startswith("PS") else [])


def check_raw(case: Case, message: Path, signature: Path) -> None:
    run(
        "openssl",
        "pkeyutl",
        "-verify",
        "-certin",
        "-inkey",
        case.certificate,
        "-in",
        message,
        "-sigfile",
        signature,
        *raw_options(case),
    )


def check_pack(case: Case) -> None:
    """Follows docs/jws.md. Sorted, compact JSON is canonical for the plain values of the sample."""

    def canonical(value: object) -> bytes:
        return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()

    def digest(value: object) -> dict[str, str]:
        return {"alg": "sha256", "value": hashlib.sha256(canonical(value)).hexdigest()}

    manifest = json.loads(case.file.read_bytes())
    (entry,) = manifest.pop("signatures")
    require(manifest["document_hash"] == digest(json.loads(case.source.read_bytes())), "the document differs")
    require(entry["payload_hash"] == digest(manifest), "the manifest differs")
    with TemporaryDirectory() as folder:
        message, signature = Path(folder, "message"), Path(folder, "signature")
        signature.write_bytes(base64.b64decode(entry.pop("signature")))
        message.write_bytes(canonical(entry))
        check_raw(case, message, signature)


def timestamps(stack: Stack, signed: list[Case]) -> list[Case]:
    """Takes the tokens out of signed files, each with the bytes that it should cover."""
    cases: list[Case] = []
    for case in signed:
        if case.algorithm != "RS256" or case.level in ("", "B-B"):
            continue
        if case.format.startswith("asic-"):  # its XAdES tokens have rows of their own
            continue
        tokens = list(tokens_of(case))
        require(tokens, f"{case.file} has no timestamp")
        for token, covered in tokens:
            folder = stack.work / "ours/timestamps" / str(len(cases))
            folder.mkdir(parents=True)
            found = replace(case, file=folder / "token", source=folder / "covered", detached=True)
            found.file.write_bytes(token)
            found.source.write_bytes(covered)
            cases.append(replace(found, row=f"{case.format} tokens", format="timestamp"))
    return cases


def tokens_of(case: Case) -> Iterator[tuple[bytes, bytes]]:
    data = case.file.read_bytes()
    if case.format.startswith("cades"):
        yield from signature_timestamps(cms.ContentInfo.load(data))
    elif case.format.startswith("jades"):
        signature = json.loads(data)
        (component,) = signature["header"]["etsiU"]
        (token,) = json.loads(base64.urlsafe_b64decode(component + "=="))["sigTst"]["tstTokens"]
        yield base64.b64decode(token["val"]), signature["signature"].encode()
    elif case.format == "pades":
        for match in re.finditer(rb"/ByteRange\s*\[\s*0\s+(\d+)\s+(\d+)\s+(\d+)", data):
            gap, rest, length = map(int, match.groups())
            content = cms.ContentInfo.load(bytes.fromhex(data[gap + 1 : rest - 1].decode()))
            if content["content"]["encap_content_info"]["content_type"].native == "tst_info":
                yield content.dump(), data[:gap] + data[rest : rest + length]
            yield from signature_timestamps(content)
    else:
        root = etree.fromstring(data)
        for stamp in root.iterfind(".//{*}SignatureTimeStamp"):
            exclusive = "exc-c14n" in stamp.find("{*}CanonicalizationMethod").get("Algorithm")
            covered = etree.tostring(root.find(".//{*}SignatureValue"), method="c14n", exclusive=exclusive)
            yield base64.b64decode(stamp.findtext("{*}EncapsulatedTimeStamp")), covered


def signature_timestamps(content: cms.ContentInfo) -> Iterator[tuple[bytes, bytes]]:
    for signer in content["content"]["signer_infos"]:
        for attribute in signer["unsigned_attrs"]:
            if attribute["type"].native == "signature_time_stamp_token":
                yield attribute["values"][0].dump(), signer["signature"].native
