"""Runs both directions and prints their tables. The script "run" starts it inside a development stack."""

import logging
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import signmill
from model import Case, Validator
from qualification import Qualification
from stack import Stack
from table import Table
from validators import jose, jvm, openssl, pdf, schemas, xmldsig


def attempt(action: Callable[[Case], None], case: Case) -> str | None:
    """Returns what went wrong. Libraries reject a file with exceptions of every kind."""
    try:
        action(case)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def they_check(validator: Validator, cases: dict[Case, Case | None], table: Table) -> None:
    for case, twin in cases.items():
        if not validator.concerns(case):
            continue
        if reason := validator.absent() or validator.unable(case):
            table.skip(case, validator.name, reason)
            continue
        problem = attempt(validator.check, case)
        if not problem and twin and not attempt(validator.check, twin):
            problem = "it accepts a tampered copy too, so its word proves nothing"
        table.record(case, validator.name, problem)


def we_check(validator: Validator, stack: Stack, table: Table) -> None:
    twins = {}
    for kind in validator.makes:
        case = signmill.new_case(stack, "theirs", stack.work / "theirs" / validator.name, kind)
        if reason := validator.absent():
            table.skip(case, validator.name, reason)
        elif problem := attempt(validator.sign, case):
            table.record(case, validator.name, f"it cannot sign: {problem}")
        else:
            twins[case] = case.tampered()
    objections = signmill.verify(stack, [*twins, *twins.values()]) if twins else {}
    for case, twin in twins.items():
        caught = (objections[twin] or "").startswith("rejected")
        table.record(case, validator.name, objections[case] or (None if caught else "a tampered copy is not rejected"))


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
        validators = [
            *(pdf.PyHanko(stack), pdf.Pdfsig(), jvm.PDFBox(machine), jvm.VeraPDF(machine)),
            *(xmldsig.Xmlsec(), xmldsig.SignXML(), jvm.Santuario(machine), jvm.DSS(machine)),
            schemas.RecipientSchema(),
            *(jvm.BouncyCastle(machine), openssl.OpenSSL(stack), jose.JWCrypto()),
        ]
        columns = [validator.name for validator in validators]
        if unknown := set(names) - set(columns):
            print(f"interop: no validator is named {unknown.pop()}; choose from {', '.join(columns)}", file=sys.stderr)
            return 2
        validators = [validator for validator in validators if validator.name in (names or columns)]
        ours = Table("Signmill signs, they check", ["enqueue", *columns])
        theirs = Table("They sign, Signmill checks", columns)

        print("interop: signing", file=sys.stderr)
        signed = signmill.sign(stack, ours)
        signed += openssl.timestamps(stack, signed)
        cases = {case: None if case.corpus else case.tampered() for case in signed}
        print(f"interop: checking {len(cases)} files, and making others", file=sys.stderr)

        def both_ways(validator: Validator) -> None:
            they_check(validator, cases, ours)
            we_check(validator, stack, theirs)
            print(f"interop: {validator.name} is done after {time.monotonic() - start:.0f} s", file=sys.stderr)

        with ThreadPoolExecutor(len(validators)) as pool:
            list(pool.map(both_ways, validators))
        tables = [ours, theirs]
        if machine.process and "DSS" in (names or columns):
            tables.append(qualify(stack, machine))

    print(*tables, sep="\n")
    passed, failed, skipped = (sum(t.total(o) for t in tables) for o in ("passed", "failed", "not run"))
    print(f"interop: {passed} passed, {failed} failed, {skipped} skipped")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2:]))
