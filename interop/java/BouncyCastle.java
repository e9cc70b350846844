import java.nio.file.Files;
import java.util.*;
import org.bouncycastle.asn1.nist.NISTObjectIdentifiers;
import org.bouncycastle.asn1.x509.AlgorithmIdentifier;
import org.bouncycastle.cert.jcajce.JcaCertStore;
import org.bouncycastle.cms.*;
import org.bouncycastle.cms.jcajce.*;
import org.bouncycastle.operator.DigestCalculatorProvider;
import org.bouncycastle.operator.jcajce.JcaDigestCalculatorProviderBuilder;
import org.bouncycastle.tsp.*;
import org.bouncycastle.tsp.ers.*;

/** CMS signatures and RFC 4998 evidence records. */
record BouncyCastle(Stack stack) implements Interop.Validator {
    public void check(Case c) throws Exception {
        byte[] signed = Files.readAllBytes(c.file()), document = Files.readAllBytes(c.source());
        if (c.format().equals("ers")) {
            var record = new ERSEvidenceRecord(signed, digests());
            record.validatePresent(new ERSByteData(document), new Date());
            record.validate(new JcaSimpleSignerInfoVerifierBuilder().setProvider("BC").build(record.getSigningCertificate()));
        } else {
            checkCms(c, c.detached() ? new CMSSignedData(new CMSProcessableByteArray(document), signed) : new CMSSignedData(signed));
        }
    }

    static void checkCms(Case c, CMSSignedData cms) throws Exception {
        var signer = cms.getSignerInfos().get(new JcaSignerId(c.leaf()));
        Interop.require(signer.verify(new JcaSimpleSignerInfoVerifierBuilder().setProvider("BC").build(c.leaf())), "the signature does not verify");
    }

    public void sign(Case c) throws Exception {
        byte[] document = Files.readAllBytes(c.source());
        Files.write(c.file(), c.format().equals("ers") ? archive(document) : signCms(c, document, !c.detached()).getEncoded());
    }

    static CMSSignedData signCms(Case c, byte[] content, boolean attached) throws Exception {
        var generator = new CMSSignedDataGenerator();
        generator.addSignerInfoGenerator(new JcaSimpleSignerInfoGeneratorBuilder().setProvider("BC").build(c.javaName(), c.key(), c.leaf()));
        generator.addCertificates(new JcaCertStore(c.chain()));
        return generator.generate(new CMSProcessableByteArray(content), attached);
    }

    /** Makes a record in a tree of five, and renews first its timestamp and then its hash. */
    private byte[] archive(byte[] document) throws Exception {
        var data = new ERSByteData(document);
        var tree = new ERSArchiveTimeStampGenerator(digests().get(new AlgorithmIdentifier(NISTObjectIdentifiers.id_sha256)));
        tree.addData(data);
        for (byte other = 0; other < 4; other++) {
            tree.addData(new ERSByteData(new byte[] {other}));
        }
        var requests = new TimeStampRequestGenerator();
        requests.setCertReq(true);
        var record = new ERSEvidenceRecordGenerator(digests()).generate(tree.generateArchiveTimeStamps(ask(tree.generateTimeStampRequest(requests)))).get(0);
        record = record.renewTimeStamp(ask(record.generateTimeStampRenewalRequest(requests)));
        var sha512 = digests().get(new AlgorithmIdentifier(NISTObjectIdentifiers.id_sha512));
        return record.renewHash(sha512, data, ask(record.generateHashRenewalRequest(sha512, data, requests))).getEncoded();
    }

    private TimeStampResponse ask(TimeStampRequest request) throws Exception {
        return new TimeStampResponse(stack.post(stack.tsa(), request.getEncoded()));
    }

    private static DigestCalculatorProvider digests() throws Exception {
        return new JcaDigestCalculatorProviderBuilder().build();
    }
}
