import eu.europa.esig.dss.asic.cades.ASiCWithCAdESSignatureParameters;
import eu.europa.esig.dss.asic.cades.signature.ASiCWithCAdESService;
import eu.europa.esig.dss.asic.xades.ASiCWithXAdESSignatureParameters;
import eu.europa.esig.dss.asic.xades.signature.ASiCWithXAdESService;
import eu.europa.esig.dss.cades.CAdESSignatureParameters;
import eu.europa.esig.dss.cades.signature.CAdESService;
import eu.europa.esig.dss.enumerations.*;
import eu.europa.esig.dss.evidencerecord.common.validation.DefaultEvidenceRecordValidator;
import eu.europa.esig.dss.jades.JAdESSignatureParameters;
import eu.europa.esig.dss.jades.signature.JAdESService;
import eu.europa.esig.dss.jaxb.object.Message;
import eu.europa.esig.dss.model.*;
import eu.europa.esig.dss.model.policy.ValidationPolicy;
import eu.europa.esig.dss.model.x509.CertificateToken;
import eu.europa.esig.dss.pades.PAdESSignatureParameters;
import eu.europa.esig.dss.pades.signature.PAdESService;
import eu.europa.esig.dss.service.crl.OnlineCRLSource;
import eu.europa.esig.dss.service.ocsp.OnlineOCSPSource;
import eu.europa.esig.dss.service.tsp.OnlineTSPSource;
import eu.europa.esig.dss.signature.*;
import eu.europa.esig.dss.spi.DSSUtils;
import eu.europa.esig.dss.spi.policy.SignaturePolicyProvider;
import eu.europa.esig.dss.spi.validation.*;
import eu.europa.esig.dss.spi.x509.*;
import eu.europa.esig.dss.validation.SignedDocumentValidator;
import eu.europa.esig.dss.validation.policy.ValidationPolicyLoader;
import eu.europa.esig.dss.xades.XAdESSignatureParameters;
import eu.europa.esig.dss.xades.signature.XAdESService;
import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.security.Signature;
import java.util.*;

/**
 * The European Commission's library, under its default validation policy. It must find the signature
 * TOTAL_PASSED at the claimed baseline level, and from B-LT with no source of revocation data but the file.
 */
record Dss(Stack stack, ValidationPolicy policy) implements Interop.Validator {
    Dss(Stack stack) throws IOException {
        this(stack, defaultPolicyWithEdDsa());
    }

    /** The default policy has EdDSA only in comments, although ETSI TS 119 312 recommends it. */
    private static ValidationPolicy defaultPolicyWithEdDsa() throws IOException {
        try (var in = Dss.class.getResourceAsStream("/policy/constraint.xml")) {
            String text = new String(in.readAllBytes(), StandardCharsets.UTF_8)
                .replaceAll("<!--\\s*(<Algo[^>]*>EdDSA</Algo>)[^>]*-->", "$1")
                .replace("</AlgoExpirationDate>", "<Algo Size=\"24\">EdDSA</Algo></AlgoExpirationDate>");
            return ValidationPolicyLoader.fromValidationPolicy(new InMemoryDocument(text.getBytes(StandardCharsets.UTF_8))).create();
        }
    }

    private static List<String> texts(List<Message> messages) {
        return messages.stream().map(Message::getValue).toList();
    }

    public void check(Case c) throws Exception {
        var file = new FileDocument(c.file().toFile());
        List<DSSDocument> payload = c.detached() ? List.of(new FileDocument(c.source().toFile())) : List.of();
        if (c.format().equals("ers")) {
            var validator = DefaultEvidenceRecordValidator.fromDocument(file);
            validator.setCertificateVerifier(verifier(true));
            validator.setDetachedContents(payload);
            var report = validator.validateDocument(policy).getSimpleReport();
            String id = report.getFirstEvidenceRecordId();
            Interop.require(report.getIndication(id) == Indication.PASSED, report.getSubIndication(id) + " " + texts(report.getAdESValidationErrors(id)));
            return;
        }
        var validator = SignedDocumentValidator.fromDocument(file);
        var verifier = verifier(!c.level().startsWith("B-LT"));
        if (c.format().equals("xades") && c.level().equals("B-B")) {
            // A recipient that wants the signer's certificate alone knows the issuers itself.
            var issuers = new CommonCertificateSource();
            c.chain().stream().skip(1).map(CertificateToken::new).forEach(issuers::addCertificate);
            verifier.setAdjunctCertSources(issuers);
        }
        validator.setCertificateVerifier(verifier);
        validator.setSignaturePolicyProvider(new SignaturePolicyProvider()); // the default one would fetch
        validator.setDetachedContents(payload);
        var reports = validator.validateDocument(policy);
        String signer = new CertificateToken(c.leaf()).getDSSIdAsString();
        String id = reports.getDiagnosticData().getSignatures().stream()
            .filter(s -> s.getSigningCertificate() != null && s.getSigningCertificate().getId().equals(signer))
            .findFirst().orElseThrow().getId();
        var report = reports.getSimpleReport();
        System.err.println(c.file() + " warnings: " + texts(report.getAdESValidationWarnings(id)));
        Interop.require(report.getIndication(id) == Indication.TOTAL_PASSED, report.getSubIndication(id) + " " + texts(report.getAdESValidationErrors(id)));
        Interop.require(report.getSignatureFormat(id) == level(c), "its level is " + report.getSignatureFormat(id));
        if (c.format().startsWith("asic-")) {
            var container = reports.getDiagnosticData().getContainerType();
            Interop.require(container.toString().equalsIgnoreCase(c.format()), "its container is " + container);
        }
        for (var stamp : reports.getDiagnosticData().getSignatureById(id).getTimestampList()) {
            Interop.require(stamp.isMessageImprintDataIntact() && stamp.isSignatureValid(), "a " + stamp.getType() + " is broken");
        }
    }

    public void sign(Case c) throws Exception {
        switch (c.format().substring(0, 5)) {
            case "pades" -> sign(c, new PAdESService(verifier(true)), new PAdESSignatureParameters(), SignaturePackaging.ENVELOPED);
            case "xades" -> sign(c, new XAdESService(verifier(true)), new XAdESSignatureParameters(), SignaturePackaging.ENVELOPED);
            case "jades" -> signJson(c);
            case "asic-" -> signContainer(c);
            default -> sign(c, new CAdESService(verifier(true)), new CAdESSignatureParameters(), SignaturePackaging.ENVELOPING);
        }
    }

    /** Between them, the formats and levels use every serialization and every way to detach a file. */
    private void signJson(Case c) throws Exception {
        var parameters = new JAdESSignatureParameters();
        parameters.setJwsSerializationType(switch (c.level()) {
            case "B-B" -> JWSSerializationType.COMPACT_SERIALIZATION;
            case "B-T" -> JWSSerializationType.FLATTENED_JSON_SERIALIZATION;
            default -> JWSSerializationType.JSON_SERIALIZATION;
        });
        switch (c.format()) {
            case "jades" -> parameters.setSigDMechanism(SigDMechanism.NO_SIG_D);
            case "jades-by-uri" -> parameters.setSigDMechanism(SigDMechanism.OBJECT_ID_BY_URI);
            case "jades-by-hash" -> parameters.setSigDMechanism(SigDMechanism.OBJECT_ID_BY_URI_HASH);
        }
        parameters.setBase64UrlEncodedPayload(!c.detached() || c.algorithm().startsWith("RS"));
        sign(c, new JAdESService(verifier(true)), parameters, SignaturePackaging.ENVELOPING);
    }

    private void signContainer(Case c) throws Exception {
        var kind = c.format().startsWith("asic-e") ? ASiCContainerType.ASiC_E : ASiCContainerType.ASiC_S;
        if (c.format().endsWith("-cades")) {
            var parameters = new ASiCWithCAdESSignatureParameters();
            parameters.aSiC().setContainerType(kind);
            sign(c, new ASiCWithCAdESService(verifier(true)), parameters, SignaturePackaging.DETACHED);
        } else {
            var parameters = new ASiCWithXAdESSignatureParameters();
            parameters.aSiC().setContainerType(kind);
            sign(c, new ASiCWithXAdESService(verifier(true)), parameters, SignaturePackaging.DETACHED);
        }
    }

    private <P extends AbstractSignatureParameters<?>> void sign(Case c, DocumentSignatureService<P, ?> service, P parameters, SignaturePackaging attached) throws Exception {
        service.setTspSource(new OnlineTSPSource(stack.tsa(), stack));
        parameters.setSignatureLevel(level(c));
        parameters.setSignaturePackaging(c.detached() ? SignaturePackaging.DETACHED : attached);
        parameters.setSigningCertificate(new CertificateToken(c.leaf()));
        parameters.setCertificateChain(c.chain().stream().map(CertificateToken::new).toList());
        parameters.setDigestAlgorithm(DigestAlgorithm.valueOf(c.hash()));
        parameters.setEncryptionAlgorithm(algorithm(c).getEncryptionAlgorithm());
        var document = new FileDocument(c.source().toFile());
        if (c.level().equals("B-LTA") && c.format().matches("[cj]ades.*")) {
            parameters.setContentTimestamps(List.of(service.getContentTimestamp(document, parameters)));
        }
        var signer = Signature.getInstance(c.javaName(), "BC");
        signer.initSign(c.key());
        signer.update(service.getDataToSign(document, parameters).getBytes());
        service.signDocument(document, parameters, new SignatureValue(algorithm(c), signer.sign())).save(c.file().toString());
    }

    static SignatureAlgorithm algorithm(Case c) {
        return SignatureAlgorithm.forJAVA(c.javaName());
    }

    private static SignatureLevel level(Case c) {
        String format = c.format();
        if (format.startsWith("asic-")) {
            format = format.endsWith("-cades") ? "cades" : "xades";
        }
        return SignatureLevel.valueOf(format.substring(0, 1).toUpperCase() + "AdES_BASELINE_" + c.level().substring(2));
    }

    private CertificateVerifier verifier(boolean askTheStack) {
        var roots = new CommonTrustedCertificateSource();
        roots.addCertificate(DSSUtils.loadCertificate(stack.root().toFile()));
        var verifier = new CommonCertificateVerifier();
        verifier.setTrustedCertSources(roots);
        verifier.setAIASource(null);
        if (askTheStack) {
            verifier.setOcspSource(new OnlineOCSPSource(stack));
            verifier.setCrlSource(new OnlineCRLSource(stack));
        }
        return verifier;
    }
}
