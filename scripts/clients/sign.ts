// Signs a PDF with openapi-fetch and the types that openapi-typescript generates: sign.js FILE.
// It writes direct.pdf, job.pdf with its proof, and evidence.zip.

import { readFileSync, writeFileSync } from "node:fs";
import createClient from "openapi-fetch";
import type { paths } from "./signmill.js";

const client = createClient<paths>({
  baseUrl: process.env.SIGNMILL_API,
  headers: { Authorization: `Bearer ${process.env.SIGNMILL_TOKEN}` },
});

function dataOf<T>(answer: { data?: T; error?: unknown }): T {
  if (answer.data === undefined) {
    throw new Error(JSON.stringify(answer.error));
  }
  return answer.data;
}

// openapi-typescript types a binary body as a string, so the bytes go in through the serializer.
function sending(bytes: Uint8Array) {
  return { body: "", bodySerializer: () => bytes, headers: { "Content-Type": "application/octet-stream" } };
}

const document = readFileSync(process.argv[2]);
const named = { query: { name: "a.pdf" } };

const signed = new Uint8Array(dataOf(await client.POST("/v1/sign", { ...sending(document), params: named, parseAs: "arrayBuffer" })));
writeFileSync("direct.pdf", signed);
const verified = dataOf(await client.POST("/v1/verify", sending(signed)));
if (verified.verdict !== "accepted") {
  throw new Error(`the verdict is ${verified.verdict}`);
}

const { source } = dataOf(await client.POST("/v1/uploads", { ...sending(document), params: named }));
const { id } = dataOf(await client.POST("/v1/jobs", { body: { operation: "sign", source, reference: "from TypeScript" } }));
const params = { path: { id } };
await client.GET("/v1/jobs/{id}", { params: { ...params, query: { wait: "2m" } } });
writeFileSync("job.pdf", new Uint8Array(dataOf(await client.GET("/v1/jobs/{id}/artifact", { params, parseAs: "arrayBuffer" }))));
writeFileSync("job.pdf.proof", JSON.stringify(dataOf(await client.GET("/v1/jobs/{id}/proof", { params }))));
writeFileSync("evidence.zip", new Uint8Array(dataOf(await client.GET("/v1/jobs/{id}/evidence", { params, parseAs: "arrayBuffer" }))));
