"""The recipients' own rules, which come with the corpus: XML schemas, and Turkey's Schematron."""

import copy
import os
from pathlib import Path
from typing import Any

from lxml import etree

from model import Case, Validator, require

# By the name of a file in the corpus's recipients/unsigned.
RULES = {
    "ticketbai": "ticketbai/ticketbaiv1-2-2.xsd",
    "verifactu": "verifactu/SuministroInformacion.xsd",
    "verifactu-event": "verifactu/EventosSIF.xsd",
    "costa-rica": "costa-rica/FacturaElectronica_V.4.2.xsd",
    "sifen": "sifen/siRecepDE_v150.xsd",
    "ubl-tr": "ubl-tr/UBL-TR_Main_Schematron.sch",
}
SIGNATURE = "{http://www.w3.org/2000/09/xmldsig#}Signature"


class LocalCopies(etree.Resolver):  # type: ignore[misc]
    """Schemas import each other by URL. Nothing is fetched: the file of that name stands in."""

    def __init__(self, rules: Path) -> None:
        self.folders = [rules.parent, rules.parent.parent / "verifactu"]  # the second has XML-DSig's schema

    def resolve(self, url: str | None, _: str | None, context: Any) -> Any:
        for folder in self.folders:
            if (local := folder / (url or "").rpartition("/")[2]).is_file():
                return self.resolve_filename(str(local), context)
        return self.resolve_string("", context)


def xsd_problems(rules: Path, document: etree._ElementTree) -> list[str]:
    parser = etree.XMLParser(no_network=True)
    parser.resolvers.add(LocalCopies(rules))
    schema = etree.XMLSchema(etree.parse(rules, parser))
    schema.validate(document)
    return [error.message for error in schema.error_log]


def schematron_problems(rules: Path, document: etree._ElementTree) -> list[str]:
    """Applies the rules about an invoice's signature. The others need XPath 2, and signing does not touch them."""
    main = etree.parse(rules)
    common = etree.parse(rules.with_name("UBL-TR_Common_Schematron.xml"))
    spaces = {ns.attrib["prefix"]: ns.attrib["uri"] for ns in main.iter("{*}ns")}
    tests = {rule.get("id"): [a.attrib["test"] for a in rule.iter("{*}assert")] for rule in common.iter("{*}rule")}
    problems, applied = [], 0
    for rule in main.iter("{*}rule"):
        context = rule.get("context", "")
        if not context.startswith("inv:Invoice/") or "ds:Signature" not in context:
            continue
        for test in (test for extends in rule.iter("{*}extends") for test in tests[extends.get("rule")]):
            applied += bool(document.xpath(f"/{context}", namespaces=spaces))
            if document.xpath(f"/{context}[not({test})]", namespaces=spaces):
                problems.append(test)
    return problems if applied else ["no signature is where the rules look for one"]


class RecipientSchema(Validator):
    name = "schema"

    def concerns(self, case: Case) -> bool:
        return case.row == "xades corpus recipients" and case.source.stem in RULES

    def check(self, case: Case) -> None:
        rules = Path(os.environ["CORPUS"], "recipients/schemas", RULES[case.source.stem])
        problems = schematron_problems if rules.suffix == ".sch" else xsd_problems
        document = etree.parse(case.file)
        # A public sample may break a rule about its own values, with or without a signature.
        known = {problem for problem in problems(rules, etree.parse(case.source)) if "[facet " in problem}
        found = set(problems(rules, document)) - known
        require(not found, "; ".join(found))

        misplaced = copy.deepcopy(document)
        misplaced.getroot().insert(0, next(misplaced.iter(SIGNATURE)))
        require(set(problems(rules, misplaced)) - known, "the rules accept a misplaced signature too")
