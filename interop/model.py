"""What every part of the check shares: a signed file, and a validator of such files."""

import io
import shutil
import subprocess
import zipfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

ALGORITHMS = ("PS256", "PS384", "PS512", "RS256", "RS384", "RS512", "ES256", "ES384", "ES512", "EdDSA")
SCHEMES = ("PS256", "RS256", "ES256", "EdDSA")  # one algorithm of each kind, for the higher levels
TWO_SCHEMES = ("RS256", "ES256")  # for containers, whose signatures have rows of their own
NO_LEVEL = ("",)  # for a signature that is no ETSI baseline one
LEVELS = ("B-B", "B-T", "B-LT", "B-LTA")
JADES = ("jades", "jades-attached")

# Every sample holds the first of these. The second also takes a PDF out of PDF/A.
CHANGES = {b"100.00": b"900.00", b"/Perceptual": b"/Imperative"}


class Rejected(Exception):
    """A validator does not accept a file."""


@dataclass(frozen=True)
class Case:
    """A signed file, and what is claimed for it."""

    row: str
    format: str
    algorithm: str
    level: str  # empty if none is claimed
    file: Path
    source: Path  # the document before it was signed
    detached: bool
    certificate: Path  # the signer's chain in PEM
    corpus: bool = False

    @property
    def hash(self) -> str:
        return "sha512" if self.algorithm == "EdDSA" else "sha" + self.algorithm[2:]

    @property
    def key(self) -> Path:
        """The private key of an outside signer. Signmill's keys stay in their token."""
        return self.certificate.with_suffix(".key")

    def tampered(self) -> "Case":
        """Makes a copy in which the signed content has been changed."""
        folder = self.file.parent / "tampered" / self.file.name
        folder.mkdir(parents=True, exist_ok=True)
        twin = replace(self, file=Path(shutil.copy(self.file, folder)))
        if self.detached:
            twin = replace(twin, source=Path(shutil.copy(self.source, folder)))
        victim = twin.source if self.detached else twin.file
        victim.write_bytes(tamper(victim.read_bytes(), self.format))
        return twin


def tamper(original: bytes, format: str) -> bytes:
    if format == "timestamp":
        return original + b"."
    if format.startswith("asic-"):
        return tamper_container(original)
    if format in ("jws-attached", "jades-attached", "chain"):  # another letter, well inside the payload
        at = original.index(b'"payload":"' if original.startswith(b"{") else b".") + 21
        return original[:at] + (b"B" if original[at : at + 1] == b"A" else b"A") + original[at + 1 :]
    changed = original
    for old, new in CHANGES.items():
        changed = changed.replace(old, new, 1)
    if changed == original:
        raise ValueError(f"nothing to change in a {format} file")
    return changed


def tamper_container(original: bytes) -> bytes:
    """Changes the last document in a container, and keeps it a sound ZIP file."""
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(original)) as source, zipfile.ZipFile(changed, "w") as copy:
        documents = [name for name in source.namelist() if name != "mimetype" and not name.startswith("META-INF/")]
        for entry in source.infolist():
            copy.writestr(entry, source.read(entry) + (b"." if entry.filename == documents[-1] else b""))
    return changed.getvalue()


Kind = tuple[str, str, str]  # format, algorithm, level


def kinds(
    formats: Iterable[str], algorithms: Sequence[str] = ALGORITHMS, levels: Sequence[str] = ("B-B",)
) -> list[Kind]:
    """Every algorithm at the first level, and one of each scheme at the others."""
    return [k for k in product(formats, algorithms, levels) if k[2] == levels[0] or k[1] in SCHEMES]


class Validator:
    """An outside implementation. It checks Signmill's files, and may make some of its own."""

    name: str
    formats: Sequence[str]  # that it checks
    makes: Sequence[Kind] = ()
    program: str | None = None

    def absent(self) -> str | None:
        """Says why the validator cannot run at all."""
        return f"{self.program} is not installed" if self.program and not shutil.which(self.program) else None

    def concerns(self, case: Case) -> bool:
        return case.format in self.formats

    def unable(self, case: Case) -> str | None:
        """Says which known limit keeps it from a case. No limit is ever inferred from a failure."""
        return None

    def check(self, case: Case) -> None:
        """Returns if the validator accepts the file, and raises otherwise."""
        raise NotImplementedError

    def sign(self, case: Case) -> None:
        """Signs case.source into case.file."""
        raise NotImplementedError


def run(*args: str | Path, statuses: Sequence[int] = (0,)) -> str:
    """Returns a program's output, or raises its complaint."""
    done = subprocess.run(args, capture_output=True, text=True, errors="replace", stdin=subprocess.DEVNULL, timeout=900)
    if done.returncode not in statuses:
        raise Rejected(f"{args[0]} ends with status {done.returncode}: {(done.stderr + done.stdout).strip()[-600:]}")
    return done.stdout


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise Rejected(otherwise)
