"""Signs a PDF with the client that openapi-python-client generates: sign.py FILE.

It writes direct.pdf, job.pdf with its proof, and evidence.zip.
"""

import json
import os
import sys
from io import BytesIO
from pathlib import Path
from typing import TypeVar

from signmill_client import AuthenticatedClient, models
from signmill_client.api.default import (
    get_artifact,
    get_batch,
    get_evidence,
    get_proof,
    list_jobs,
    sign_document,
    submit_batch,
    upload,
    verify_document,
)
from signmill_client.types import File

T = TypeVar("T")


def expect(kind: type[T], answer: object) -> T:
    if not isinstance(answer, kind):
        sys.exit(f"wanted {kind.__name__}, and got {answer}")
    return answer


def main(document: bytes) -> None:
    client = AuthenticatedClient(os.environ["SIGNMILL_API"], os.environ["SIGNMILL_TOKEN"])

    signed = expect(File, sign_document.sync(client=client, body=File(BytesIO(document)), name="a.pdf")).payload.read()
    Path("direct.pdf").write_bytes(signed)
    verified = expect(models.Result, verify_document.sync(client=client, body=File(BytesIO(signed))))
    if verified.verdict != "accepted":
        sys.exit(f"the verdict is {verified.verdict}")

    uploaded = expect(models.Uploaded, upload.sync(client=client, body=File(BytesIO(document)), name="a.pdf"))
    source = models.SourceOptions(source=uploaded.source, reference="from Python")
    request = models.BatchRequest(operation=models.BatchRequestOperation.SIGN, sources=[source])
    batch = expect(models.Accepted, submit_batch.sync(client=client, body=request))
    get_batch.sync(batch.id, client=client, wait="2m")
    job = expect(models.JobPage, list_jobs.sync(client=client, reference="from Python")).jobs[0]
    Path("job.pdf").write_bytes(expect(File, get_artifact.sync(job.id, client=client)).payload.read())
    Path("job.pdf.proof").write_text(json.dumps(expect(models.Proof, get_proof.sync(job.id, client=client)).to_dict()))
    Path("evidence.zip").write_bytes(expect(File, get_evidence.sync(job.id, client=client)).payload.read())


if __name__ == "__main__":
    main(Path(sys.argv[1]).read_bytes())
