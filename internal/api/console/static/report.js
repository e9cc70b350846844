// What a job has to say of its document: warnings and, after verifying, each signature.

import { facts, notice } from './parts.js';
import { capital, formatOf, moment } from './words.js';

export function findings({ report = {}, verdict, warnings }) {
  return [
    report.message && notice(verdict === 'rejected' ? 'bad' : 'warn', report),
    (warnings ?? report.warnings)?.map((message) => notice('warn', { message: capital(message) })),
    report.signatures?.map((s) => facts({
      Signer: s.subject ?? (s.claimed_subject && `${s.claimed_subject} (its own claim)`),
      'Trusted by': s.basis,
      Qualification: s.qualification,
      Format: [formatOf({ format: report.format, level: s.level }), s.algorithm].filter(Boolean).join(', '),
      Signed: s.proven_time ? `${moment(s.proven_time)}, by a trusted timestamp` : s.claimed_time && `${moment(s.claimed_time)}, by the signer’s clock`,
      Covers: s.covers,
      'Changed since': s.changes?.join('; '),
      Warnings: s.warnings?.join('; '),
      Problem: s.message !== report.message && s.message,
    })),
  ];
}
