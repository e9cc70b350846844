"""The Java implementations, which share one virtual machine. Their work is done in the folder "java"."""

import subprocess
from pathlib import Path
from threading import Lock
from typing import Self

from model import ALGORITHMS, JADES, LEVELS, NO_LEVEL, SCHEMES, TWO_SCHEMES, Case, Rejected, Validator, kinds
from stack import Stack
from validators.pdf import late_header


class Machine:
    """Sends a request as a line of fields, and gets a line back: "ok", or the reason why not."""

    def __init__(self, stack: Stack) -> None:
        tools = stack.work.parent
        self.process, self.lock = None, Lock()
        if (tools / "classes/stamp").exists():
            options = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", f"-Dpdfbox.fontcache={tools}"]
            # DSS would spend a third of its time testing the same RSA moduli and searching the jars for this class.
            options += [
                "-Dorg.bouncycastle.rsa.max_mr_tests=0",
                "-Djavax.xml.transform.TransformerFactory=com.sun.org.apache.xalan.internal.xsltc.trax.TransformerFactoryImpl",
            ]
            command = [
                "java",
                *options,
                "-cp",
                f"{tools}/classes:{tools}/jars/*",
                "Interop",
                stack.url,
                str(stack.root),
            ]
            with (stack.work / "java.log").open("w") as log:
                pipe = subprocess.PIPE
                self.process = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, encoding="utf-8")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.process:
            self.process.communicate()

    def ask(self, validator: str, action: str, case: Case) -> None:
        assert self.process and self.process.stdin and self.process.stdout
        fields: list[str | Path | bool] = [
            validator,
            action,
            case.format,
            case.algorithm,
            case.level,
            case.file,
            case.source,
        ]
        with self.lock:
            print(*fields, case.detached, case.certificate, case.key, sep="\t", file=self.process.stdin, flush=True)
            answer = self.process.stdout.readline().strip()
        if answer != "ok":
            raise Rejected(answer or "the Java machine has stopped; see java.log")


class JavaValidator(Validator):
    def __init__(self, machine: Machine) -> None:
        self.machine = machine

    def absent(self) -> str | None:
        return None if self.machine.process else "Java, Maven or a library is not installed"

    def check(self, case: Case) -> None:
        self.machine.ask(self.name, "check", case)

    def sign(self, case: Case) -> None:
        self.machine.ask(self.name, "sign", case)


class PDFBox(JavaValidator):
    name = "PDFBox"
    formats = ("pades",)
    makes = kinds(formats, levels=NO_LEVEL)


class VeraPDF(JavaValidator):
    name = "veraPDF"

    def concerns(self, case: Case) -> bool:
        return case.format == "pades" and any(claim in case.source.read_bytes() for claim in (b"pdfaid:", b"pdfuaid:"))


class Santuario(JavaValidator):
    name = "Santuario"
    formats = ("xades", "xades-detached")
    makes = kinds(["xades"], levels=NO_LEVEL)


class BouncyCastle(JavaValidator):
    name = "BC"
    formats = ("cades", "cades-attached", "ers")
    makes = [*kinds(["cades", "cades-attached"], levels=NO_LEVEL), ("ers", "ES256", "")]


class DSS(JavaValidator):
    name = "DSS"
    formats = ("pades", "xades", "xades-detached", "cades", "cades-attached", "ers", "asic-e", "asic-s", *JADES)
    makes = (
        kinds(formats[:5], ALGORITHMS, LEVELS)
        + kinds(["jades-attached"], SCHEMES, LEVELS)
        + kinds(["jades", "jades-by-uri", "jades-by-hash"], TWO_SCHEMES, ("B-B", "B-LTA"))
        + kinds(["asic-e", "asic-s", "asic-e-cades", "asic-s-cades"], TWO_SCHEMES, LEVELS)
    )

    def concerns(self, case: Case) -> bool:
        return super().concerns(case) and (case.format != "xades" or bool(case.level))  # plain XML-DSig is no AdES

    def unable(self, case: Case) -> str | None:
        return late_header(case)
