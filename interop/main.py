"""Runs both directions and prints their tables. The script "run" starts it inside a development stack."""

import logging
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import signmill
from judges import jose, jvm, openssl, pdf, schemas, xmldsig
from model import Case, Judge
from qualification import Qualification
from stack import Stack
from table import Table


def attempt(action: Callable[[Case], None], case: Case) -> str | None:
    """Returns what went wrong. Libraries reject a file with exceptions of every kind."""
    try:
        action(case)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def they_check(judge: Judge, cases: dict[Case, Case | None], table: Table) -> None:
    for case, twin in cases.items():
        if not judge.concerns(case):
            continue
        if reason := judge.absent() or judge.unable(case):
            table.skip(case, judge.name, reason)
            continue
        problem = attempt(judge.check, case)
        if not problem and twin and not attempt(judge.check, twin):
            problem = "it accepts a tampered copy too, so its word proves nothing"
        table.record(case, judge.name, problem)


def we_check(judge: Judge, stack: Stack, table: Table) -> None:
    twins = {}
    for kind in judge.makes:
        case = signmill.new_case(stack, "theirs", stack.work / "theirs" / judge.name, kind)
        if reason := judge.absent():
            table.skip(case, judge.name, reason)
        elif problem := attempt(judge.sign, case):
            table.record(case, judge.name, f"it cannot sign: {problem}")
        else:
            twins[case] = case.tampered()
    objections = signmill.verify(stack, [*twins, *twins.values()]) if twins else {}
    for case, twin in twins.items():
        caught = (objections[twin] or "").startswith("rejected")
        table.record(case, judge.name, objections[case] or (None if caught else "a tampered copy is not rejected"))


def qualify(stack: Stack, machine: jvm.Machine) -> Table:
    table = Table("Both qualify a signature by a trusted list", ["DSS", "Signmill"])
    check = Qualification(stack, machine)
    for case in check.cases:
        table.record(case, "DSS", attempt(check.ask_dss, case))
        table.record(case, "Signmill", attempt(check.ask_signmill, case))
    return table


def main(work: Path, names: list[str]) -> int:
    logging.disable()  # pyHanko logs each rejection, the wanted ones too
    stack, start = Stack(work), time.monotonic()
    with jvm.Machine(stack) as machine:
        judges = [
            *(pdf.PyHanko(stack), pdf.Pdfsig(), jvm.PDFBox(machine), jvm.VeraPDF(machine)),
            *(xmldsig.Xmlsec(), xmldsig.SignXML(), jvm.Santuario(machine), jvm.DSS(machine)),
            schemas.RecipientSchema(),
            *(jvm.BouncyCastle(machine), openssl.OpenSSL(stack), jose.JWCrypto()),
        ]
        columns = [judge.name for judge in judges]
        if unknown := set(names) - set(columns):
            print(f"interop: no validator is named {unknown.pop()}; choose from {', '.join(columns)}", file=sys.stderr)
            return 2
        judges = [judge for judge in judges if judge.name in (names or columns)]
        ours = Table("Signmill signs, they check", ["enqueue", *columns])
        theirs = Table("They sign, Signmill checks", columns)

        print("interop: signing", file=sys.stderr)
        signed = signmill.sign(stack, ours)
        signed += openssl.timestamps(stack, signed)
        cases = {case: None if case.corpus else case.tampered() for case in signed}
        print(f"interop: checking {len(cases)} files, and making others", file=sys.stderr)

        def both_ways(judge: Judge) -> None:
            they_check(judge, cases, ours)
            we_check(judge, stack, theirs)
            print(f"interop: {judge.name} is done after {time.monotonic() - start:.0f} s", file=sys.stderr)

        with ThreadPoolExecutor(len(judges)) as pool:
            list(pool.map(both_ways, judges))
        tables = [ours, theirs]
        if machine.process and "DSS" in (names or columns):
            tables.append(qualify(stack, machine))

    print(*tables, sep="\n")
    passed, failed, skipped = (sum(t.total(o) for t in tables) for o in ("passed", "failed", "not run"))
    print(f"interop: {passed} passed, {failed} failed, {skipped} skipped")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
