"""The development stack. Run as a program, it adds the keys and profiles that the check needs."""

import json
import sys
from pathlib import Path

from model import ALGORITHMS, run

# A key's type, as "worker token keygen" and "openssl req -newkey" name it.
KEYS = {
    "rsa-2048": ["rsa:2048"],
    "p-256": ["ec", "-pkeyopt", "ec_paramgen_curve:P-256"],
    "p-384": ["ec", "-pkeyopt", "ec_paramgen_curve:P-384"],
    "p-521": ["ec", "-pkeyopt", "ec_paramgen_curve:P-521"],
    "ed25519": ["ed25519"],
}

# 2.999 is the arc for examples, and the digest is that of an empty policy document.
POLICY = {"id": "2.999.1", "digest": "47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU="}

# Profiles beyond one for each algorithm. All sign with RS256, which every validator knows.
VARIANTS: dict[str, dict[str, object]] = {
    "seal": {"pdf": {"seal": {}, "reason": "Geprüft (№ 7)", "location": "Αθήνα"}},
    "marks": {
        "pdf": {"seal": {"anchor": "===", "zone": "Europe/Warsaw", "date_format": "DD.MM.YYYY", "mark": {}}},
    },
    "logo": {"pdf": {"seal": {"logo_only": True}, "logo": str(Path(__file__).parent / "samples/logo.png")}},
    "policy": {"pdf": {"policy": POLICY}, "cades": {"policy": POLICY}},
    "certify": {"pdf": {"certify": 1}},
    "xpath": {"xml": {"transform": "xpath", "role": "supplier", "commitment": "origin"}},
}


def key_type(algorithm: str) -> str:
    return {"ES256": "p-256", "ES384": "p-384", "ES512": "p-521", "EdDSA": "ed25519"}.get(algorithm, "rsa-2048")


class Stack:
    def __init__(self, work: Path) -> None:
        self.work = work
        self.dir = work / "stack"
        self.root = self.dir / "root.pem"
        self.intermediate = self.dir / "ca/intermediate/ca.crt"
        self.trust = work / "trust.yaml"
        self.url: str = "http://" + json.loads((self.dir / "stack.json").read_text())["pki"]

    def certificate(self, owner: str, algorithm: str) -> Path:
        return self.work / "keys" / f"{owner}-{key_type(algorithm)}.pem"

    def provision(self) -> None:
        (self.work / "keys").mkdir()
        pin = ["--pin-file", str(self.dir / "pin")]
        for algorithm in ("RS256", "ES256", "ES384", "ES512", "EdDSA"):
            kind = key_type(algorithm)
            ours, uri = self.certificate("ours", algorithm), f"pkcs11:token=signmill-dev;object={kind}"
            run("worker", "token", "keygen", uri, "--type", kind, *pin)
            run("worker", "token", "csr", uri, "--subject", self.subject(ours), "--out", ours.with_suffix(".csr"), *pin)
            self.certify(ours)

            theirs = self.certificate("theirs", algorithm)
            files = ["-keyout", str(theirs.with_suffix(".key")), "-out", str(theirs.with_suffix(".csr"))]
            run(
                "openssl", "req", "-newkey", *KEYS[kind], "-noenc", "-subj", f"/C=DE/O=Outside/CN={theirs.stem}", *files
            )
            self.certify(theirs)

        profiles = {a.lower(): self.profile(a) for a in ALGORITHMS}
        profiles |= {name: self.profile("RS256") | settings for name, settings in VARIANTS.items()}
        (self.dir / "local.yaml").write_text(json.dumps({"profiles": profiles, "trust": {"all": str(self.trust)}}))
        signers = [{"name": c.stem, "certificate": str(c)} for c in sorted((self.work / "keys").glob("*.pem"))]
        self.trust.write_text(json.dumps({"version": 1, "signers": signers, "timestamp_authorities": [str(self.root)]}))

    @staticmethod
    def subject(certificate: Path) -> str:
        return f"CN={certificate.stem},O=Müller & Söhne,C=DE"  # a name that needs escaping and UTF-8

    def certify(self, certificate: Path) -> None:
        authority = self.intermediate.parent
        before = set(authority.glob("certs/*.pem"))
        run(
            *("ca", "sign", certificate.with_suffix(".csr"), "--data-dir", authority, "--usage", "document"),
            *("--allow-key", "ecdsa-p384,ecdsa-p521,ed25519"),
            *("--crl-url", self.url + "/intermediate.crl", "--ocsp-url", self.url + "/ocsp"),
        )
        (leaf,) = set(authority.glob("certs/*.pem")) - before
        certificate.write_bytes(leaf.read_bytes() + self.intermediate.read_bytes() + self.root.read_bytes())

    def profile(self, algorithm: str) -> dict[str, object]:
        certificate = str(self.certificate("ours", algorithm))
        key = {"token": "dev", "uri": f"pkcs11:object={key_type(algorithm)}", "certificate": certificate}
        return {"algorithm": algorithm, "keys": [key]}


if __name__ == "__main__":
    Stack(Path(sys.argv[1])).provision()
