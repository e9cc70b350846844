"""jwcrypto."""

import base64
import json

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from jwcrypto import jwk, jws

from model import JADES, Case, Validator, kinds, require


class JWCrypto(Validator):
    name = "jwcrypto"
    formats = ("jws", "chain", *JADES)
    makes = kinds(["jws", "jws-attached"])

    def check(self, case: Case) -> None:
        key = jwk.JWK.from_pyca(x509.load_pem_x509_certificate(case.certificate.read_bytes()).public_key())
        token = jws.JWS()
        token.deserialize(case.file.read_text())
        if case.format == "jades-attached":
            token.verify(key, case.algorithm)
            require(token.payload == case.source.read_bytes(), "the payload is not the document")
            return
        if case.format == "chain":  # here one key signs both layers
            token.verify(key, case.algorithm)
            inner = json.loads(token.payload)["jws"]
            token = jws.JWS()
            token.deserialize(inner)
        token.verify(key, case.algorithm, detached_payload=case.source.read_bytes())
        require(token.jose_header["b64"] is False, "the payload is encoded")

    def sign(self, case: Case) -> None:
        chain = x509.load_pem_x509_certificates(case.certificate.read_bytes())
        header = {
            "alg": case.algorithm,
            "x5c": [base64.b64encode(c.public_bytes(Encoding.DER)).decode() for c in chain],
        }
        token = jws.JWS(case.source.read_bytes())
        unencoded = {"b64": False, "crit": ["b64"]} if case.detached else {}
        token.add_signature(jwk.JWK.from_pem(case.key.read_bytes()), protected=json.dumps(header | unencoded))
        if case.detached:
            token.detach_payload()
        case.file.write_text(token.serialize(compact=True))
