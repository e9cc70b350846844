"""Signmill's side: its programs sign the samples, and verify what the validators have signed."""

import json
import os
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from model import JADES, LEVELS, SCHEMES, TWO_SCHEMES, Case, Kind, kinds, run
from stack import Stack
from table import Table

SAMPLES = Path(__file__).parent / "samples"

SUFFIXES = {
    "pades": ".pdf",
    "xades": ".xml",
    "xades-detached": ".xades",
    "cades": ".p7s",
    "cades-attached": ".p7m",
    "asic-e": ".asice",
    "asic-s": ".asics",
    "asic-e-cades": ".asice",
    "asic-s-cades": ".asics",
    "jades": ".jades",
    "jades-attached": ".jades",
    "jades-by-uri": ".jades",
    "jades-by-hash": ".jades",
    "jws": ".jws",
    "jws-attached": ".jws",
    "raw": ".sig",
    "pack": ".pack",
    "ers": ".ers",
}
DETACHED = ("xades-detached", "cades", "jades", "jades-by-uri", "jades-by-hash", "jws", "raw", "pack", "ers")

Step = tuple[str, str, str, list[str]]  # the row, the signature to check by its algorithm and level, and a command

# A corpus file may be refused for what it is, and for no other reason.
RIGHT_REFUSALS = ("password_required", "not_permitted")


def new_case(stack: Stack, owner: str, folder: Path, kind: Kind, source: Path | None = None, variant: str = "") -> Case:
    format, algorithm, level = kind
    source = source or SAMPLES / ("invoice" + {"pades": ".pdf", "xades": ".xml"}.get(format, ".json"))
    row = " ".join(filter(None, [format, variant or level]))
    file = folder / row.replace(" ", "_") / algorithm / source.name
    if format not in ("pades", "xades"):
        file = file.with_name(file.name + SUFFIXES[format])
    file.parent.mkdir(parents=True, exist_ok=True)
    return Case(row, format, algorithm, level, file, source, format in DETACHED, stack.certificate(owner, algorithm))


def recipient_kind(source: Path) -> Kind:
    """Some recipients take plain XML-DSig, which has no level."""
    plain = any(mark in source.read_bytes() for mark in (b"urn:sunat:", b"PE:SUNAT", b"<ECF>", b"<rDE "))
    return "xades", "RS256", "" if plain else "B-B"


def plan(stack: Stack) -> Iterator[tuple[Case, str]]:
    """Yields what Signmill is to sign, each with its profile."""

    def ours(kind: Kind, source: Path | None = None, variant: str = "") -> Case:
        return new_case(stack, "ours", stack.work / "ours", kind, source, variant)

    for kind in (
        kinds(["pades", "xades", "xades-detached"], levels=LEVELS)
        + kinds(["cades", "cades-attached"], levels=LEVELS)
        + kinds(JADES, levels=LEVELS[:2])
        + kinds(["asic-e", "asic-s"], TWO_SCHEMES, LEVELS)
        + kinds(["jws", "raw", "pack"])
    ):
        yield ours(kind), kind[1].lower()
    for format, profile in (("pades", "seal"), ("pades", "certify"), ("xades", "xpath")):
        yield ours((format, "RS256", "B-LTA"), variant=profile), profile
    contract = SAMPLES / "contract.pdf"  # PDF/A-1, which allows no transparency, with two pages and a marker
    yield ours(("pades", "RS256", "B-LTA"), contract, "marks"), "marks"
    for source in (SAMPLES / "invoice.pdf", contract):
        yield ours(("pades", "RS256", "B-B"), source, "logo"), "logo"
    for format in ("pades", "cades"):
        yield ours((format, "RS256", "B-LT"), variant="policy"), "policy"
    yield ours(("jades", "ES256", "B-T"), SAMPLES / "invoice.pdf", "binary"), "es256"
    for layout in ("ubl", "facturae", "fatturapa"):
        yield ours(("xades", "RS256", "B-B"), SAMPLES / f"{layout}.xml", layout), "rs256"
    for source in sorted((SAMPLES / "recipients").glob("*.xml")):
        yield ours(recipient_kind(source), source, source.stem), "rs256"
        if source.stem in ("turkey", "verifactu-event"):  # their archive timestamps differ from the usual
            yield ours(("xades", "RS256", "B-LTA"), source, f"{source.stem} B-LTA"), "rs256"
    if corpus := os.environ.get("CORPUS"):
        for source in sorted(Path(corpus, "recipients/unsigned").glob("*.xml")):
            yield replace(ours(recipient_kind(source), source, "corpus recipients"), corpus=True), "rs256"
        for format, algorithm, folder in (("pades", "PS256", "pdf"), ("xades", "RS256", "xml")):
            for state in ("unsigned", "signed"):
                sources = sorted(Path(corpus, folder, state).glob(f"*.{folder}"))
                if not sources:
                    raise FileNotFoundError(f"CORPUS has no files in {folder}/{state}")
                for source in sources:
                    kind = recipient_kind(source) if format == "xades" else (format, algorithm, "B-B")
                    yield replace(ours(kind, source, f"corpus {state}"), corpus=True), algorithm.lower()


def results(*args: str | Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in run(*args, "--json", statuses=(0, 1)).splitlines()]


def sign(stack: Stack, table: Table) -> list[Case]:
    """Has the worker sign everything in one batch, and returns what it signed."""
    planned: dict[str, Case] = {}
    jobs = stack.work / "jobs.jsonl"
    with jobs.open("w") as lines:
        for case, profile in plan(stack):
            source = stack.work / "sources" / str(len(planned)) / case.source.name  # a result names only its source
            source.parent.mkdir(parents=True)
            shutil.copyfile(case.source, source)
            planned[str(source)] = case
            job = {
                "source": source,
                "to": case.file.parent,
                "profile": profile,
                "format": case.format,
                "level": case.level,
            }
            print(json.dumps(job, default=str), file=lines)
    answers = {result["source"]: result for result in results("enqueue", "sign", "--list", jobs)}
    signed = []
    for name, case in planned.items():
        error = answers.get(name, {"error": {"code": "no result"}}).get("error")
        if case.corpus and error and error["code"] in RIGHT_REFUSALS:
            table.skip(case, "enqueue", f"refused with {error['code']}")
        elif table.record(case, "enqueue", error and str(error)):
            signed.append(case)
    return signed + chain(stack, table, signed) + additions(stack, table) + archive(stack, table)


def chain(stack: Stack, table: Table, signed: list[Case]) -> list[Case]:
    chained = []
    for inner in signed:
        if inner.format == "jws" and inner.algorithm in SCHEMES:
            to = stack.work / "ours/chain" / inner.algorithm
            options = ["--payload", str(inner.source), "--trust", "all", "--profile", inner.algorithm.lower()]
            (result,) = results("enqueue", "chain", inner.file, "--to", to, *options)
            case = replace(inner, row="chain", format="chain", file=Path(result.get("output", to)), detached=False)
            if table.record(case, "enqueue", result.get("error") and str(result["error"])):
                chained.append(case)
    return chained


def additions(stack: Stack, table: Table) -> list[Case]:
    """Has second signers join, and extends and renews. The container is a folder with awkward names."""
    folder = stack.work / "sources/contract"
    (folder / "annexes").mkdir(parents=True)
    for name in ("terms.txt", "annexes/a+b & 50% õ.txt"):
        # The contents differ, or DSS would check a changed file's reference against the other file.
        (folder / name).write_text(f"{name}: pay 100.00\n")
    first, second = ["sign", "--profile", "rs256"], ["sign", "--profile", "es256"]
    container: list[Step] = [
        ("folder", "RS256", "B-LT", first),
        ("joined", "ES256", "B-B", second),
        ("extended", "ES256", "B-LTA", ["extend"]),
    ]
    p7m: list[Step] = [
        ("first", "RS256", "B-LTA", first),
        ("joined", "ES256", "B-LTA", second),
        ("renewed", "RS256", "B-LTA", ["extend"]),
    ]
    jades: list[Step] = [("first", "RS256", "B-B", first), ("extended", "RS256", "B-T", ["extend"])]
    return [
        *in_steps(stack, table, "asic-e", folder, container),
        *in_steps(stack, table, "cades-attached", SAMPLES / "invoice.json", p7m),
        *in_steps(stack, table, "jades-attached", SAMPLES / "invoice.json", jades),
    ]


def in_steps(stack: Stack, table: Table, format: str, document: Path, steps: list[Step]) -> list[Case]:
    """Runs each step's command on the output of the step before it."""
    source = document
    cases = []
    for variant, algorithm, level, command in steps:
        case = new_case(stack, "ours", stack.work / "ours", (format, algorithm, level), document, variant)
        joining = format.replace("cades-attached", "cades-parallel")
        options = ["--format", joining] if command[0] == "sign" else []
        (result,) = results("enqueue", *command, *options, source, "--to", case.file.parent, "--level", level)
        if table.record(case, "enqueue", result.get("error") and str(result["error"])):
            cases.append(case)
        source = case.file
    return cases


def archive(stack: Stack, table: Table) -> list[Case]:
    """Puts five files under one timestamp, so that the tree is not a full one."""
    sources, to = stack.work / "sources/archive", stack.work / "ours/ers"
    sources.mkdir()
    for number in range(5):
        (sources / f"{number}.txt").write_text(f"invoice {number}: 100.00\n")
        upload(sources / f"{number}.txt", "documents/archive/")
    answer = results("enqueue", "archive", "s3://documents/archive/", "--to", to)
    cases = [
        Case("ers", "ers", "ES256", "", to / f"{s.name}.ers", s, True, stack.root) for s in sorted(sources.iterdir())
    ]
    return [c for c in cases if table.record(c, "enqueue", None if c.file.exists() else f"no record: {answer}")]


def upload(file: Path, prefix: str) -> None:
    """Puts a file into the development stack's S3 server."""
    env = os.environ
    run(
        *("curl", "-fsS", "--noproxy", "*", "--aws-sigv4", f"aws:amz:{env['AWS_REGION']}:s3"),
        *("--user", f"{env['AWS_ACCESS_KEY_ID']}:{env['AWS_SECRET_ACCESS_KEY']}"),
        *("-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD", "-T", str(file), f"{env['AWS_ENDPOINT_URL']}/{prefix}"),
    )


def verify(stack: Stack, cases: list[Case]) -> dict[Case, str | None]:
    """Returns Signmill's objection to each file, or None where it accepts."""
    for case in cases:
        if case.detached and case.source.parent != case.file.parent:
            shutil.copy(case.source, case.file.parent)
    reports = {r["file"]: r for r in results("verify", "doc", "--trust", stack.trust, *(case.file for case in cases))}

    def objection(case: Case) -> str | None:
        report = reports[str(case.file)]
        if report["verdict"] != "accepted":
            return f"{report['verdict']}: {report['message']} [{report['code']}]"
        found = [(case.level and s.get("level"), s["algorithm"]) for s in report["signatures"]]
        if case.format != "ers" and found != [(case.level, case.algorithm)]:
            return f"read as {found}"
        return None

    return {case: objection(case) for case in cases}
