import eu.europa.esig.dss.model.FileDocument;
import eu.europa.esig.dss.model.x509.CertificateToken;
import eu.europa.esig.dss.spi.client.http.DSSFileLoader;
import eu.europa.esig.dss.spi.tsl.TrustedListsCertificateSource;
import eu.europa.esig.dss.spi.validation.CommonCertificateVerifier;
import eu.europa.esig.dss.spi.x509.CommonCertificateSource;
import eu.europa.esig.dss.tsl.job.TLValidationJob;
import eu.europa.esig.dss.tsl.source.TLSource;
import eu.europa.esig.dss.validation.SignedDocumentValidator;

/** EU DSS must give a signature the expected qualification. See qualification.py for what a case holds here. */
record DssLists() implements Interop.Validator {
    public void check(Case c) throws Exception {
        var signers = new CommonCertificateSource();
        signers.addCertificate(new CertificateToken(c.leaf()));
        var list = new TLSource();
        list.setUrl(c.source().toUri().toString());
        list.setCertificateSource(signers);

        var trusted = new TrustedListsCertificateSource();
        DSSFileLoader loader = url -> new FileDocument(c.source().toFile());
        var job = new TLValidationJob();
        job.setOfflineDataLoader(loader);
        job.setTrustedListSources(list);
        job.setTrustedListCertificateSource(trusted);
        job.offlineRefresh();

        var verifier = new CommonCertificateVerifier();
        verifier.setTrustedCertSources(trusted);
        verifier.setAIASource(null);
        var validator = SignedDocumentValidator.fromDocument(new FileDocument(c.file().toFile()));
        validator.setCertificateVerifier(verifier);
        var report = validator.validateDocument().getSimpleReport();
        String id = report.getFirstSignatureId();
        String found = report.getSignatureQualification(id).getReadable();
        Interop.require(found.equals(c.level()), "it is " + found + " " + report.getSubIndication(id));
    }
}
