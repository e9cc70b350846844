import eu.europa.esig.dss.enumerations.*;
import eu.europa.esig.dss.model.*;
import eu.europa.esig.dss.model.policy.ValidationPolicy;
import eu.europa.esig.dss.model.x509.CertificateToken;
import eu.europa.esig.dss.pades.PAdESSignatureParameters;
import eu.europa.esig.dss.pades.signature.PAdESService;
import eu.europa.esig.dss.pades.validation.PDFDocumentValidator;
import eu.europa.esig.dss.spi.DSSUtils;
import eu.europa.esig.dss.spi.validation.CommonCertificateVerifier;
import eu.europa.esig.dss.spi.x509.CommonTrustedCertificateSource;
import eu.europa.esig.dss.validation.policy.ValidationPolicyLoader;
import java.io.*;
import java.lang.management.ManagementFactory;
import java.nio.file.*;
import java.security.*;
import java.security.cert.CertificateFactory;
import java.security.cert.X509Certificate;
import java.security.spec.*;
import java.util.*;
import java.util.concurrent.*;
import org.apache.pdfbox.Loader;
import org.apache.pdfbox.pdmodel.interactive.digitalsignature.PDSignature;
import org.bouncycastle.asn1.nist.NISTObjectIdentifiers;
import org.bouncycastle.asn1.x509.AlgorithmIdentifier;
import org.bouncycastle.cert.jcajce.*;
import org.bouncycastle.cms.*;
import org.bouncycastle.cms.jcajce.*;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.operator.*;
import org.bouncycastle.operator.jcajce.*;

/**
 * Times a Java peer: java Peers.java dss|pdfbox THREADS LONGEST_WARM_UP.
 *
 * <p>Each line of the input is "sign SECONDS" or "verify SECONDS", and is answered with documents a
 * second over all threads. The working directory holds unsigned.pdf, signed.pdf and its signer.pem,
 * and gets the last result as output. Keys, certificates and policies are loaded outside the timing.
 */
public class Peers {
    static final String PS256 = "SHA256withRSASSA-PSS";

    final Provider token = Security.getProvider("SunPKCS11")
        .configure("--name=token\nslotListIndex=0\nlibrary=" + System.getenv("PKCS11_MODULE"));
    final byte[] unsigned = Files.readAllBytes(Path.of("unsigned.pdf"));
    final byte[] signed = Files.readAllBytes(Path.of("signed.pdf"));
    final X509Certificate pinned = certificates("signer.pem").get(0);
    final List<X509Certificate> chain = certificates(System.getenv("TOKEN_CERTIFICATE"));
    final PrivateKey key;

    Peers() throws Exception {
        var store = KeyStore.getInstance("PKCS11", token);
        store.load(null, Files.readString(Path.of(System.getenv("SIGNMILL_PIN_FILE"))).strip().toCharArray());
        key = (PrivateKey) store.getKey(store.getCertificateAlias(chain.get(0)), null);
    }

    static List<X509Certificate> certificates(String file) throws Exception {
        try (var in = new FileInputStream(file)) {
            return CertificateFactory.getInstance("X.509").generateCertificates(in).stream().map(X509Certificate.class::cast).toList();
        }
    }

    byte[] signInToken(byte[] data) throws GeneralSecurityException {
        var signature = Signature.getInstance(PS256, token);
        signature.setParameter(new PSSParameterSpec("SHA-256", "MGF1", MGF1ParameterSpec.SHA256, 32, 1));
        signature.initSign(key);
        signature.update(data);
        return signature.sign();
    }

    Callable<byte[]> dssSign() {
        var tokens = chain.stream().map(CertificateToken::new).toList();
        var verifier = new CommonCertificateVerifier();
        verifier.setAIASource(null);
        var service = new PAdESService(verifier);
        return () -> {
            var parameters = new PAdESSignatureParameters();
            parameters.setSignatureLevel(SignatureLevel.PAdES_BASELINE_B);
            parameters.setSigningCertificate(tokens.get(0));
            parameters.setCertificateChain(tokens);
            parameters.setDigestAlgorithm(DigestAlgorithm.SHA256);
            parameters.setEncryptionAlgorithm(EncryptionAlgorithm.RSASSA_PSS);
            var document = new InMemoryDocument(unsigned);
            var value = new SignatureValue(parameters.getSignatureAlgorithm(), signInToken(service.getDataToSign(document, parameters).getBytes()));
            return DSSUtils.toByteArray(service.signDocument(document, parameters, value));
        };
    }

    Callable<byte[]> dssVerify() {
        var trusted = new CommonTrustedCertificateSource();
        trusted.addCertificate(new CertificateToken(pinned));
        var verifier = new CommonCertificateVerifier();
        verifier.setAIASource(null);
        verifier.setTrustedCertSources(trusted);
        ValidationPolicy policy = ValidationPolicyLoader.fromDefaultValidationPolicy().create();
        return () -> {
            var validator = new PDFDocumentValidator(new InMemoryDocument(signed));
            validator.setCertificateVerifier(verifier);
            validator.setEnableEtsiValidationReport(false);
            var report = validator.validateDocument(policy).getSimpleReport();
            return accepted(report.getIndication(report.getFirstSignatureId()) == Indication.TOTAL_PASSED);
        };
    }

    /** Makes a plain CMS signature, as PDFBox's own example does. That is less work than PAdES. */
    Callable<byte[]> pdfBoxSign() throws Exception {
        var leaf = new JcaX509CertificateHolder(chain.get(0));
        var store = new JcaCertStore(chain);
        var digests = new JcaDigestCalculatorProviderBuilder().build();
        var algorithm = new DefaultSignatureAlgorithmIdentifierFinder().find("SHA256withRSAandMGF1");
        return () -> {
            try (var document = Loader.loadPDF(unsigned)) {
                var dictionary = new PDSignature();
                dictionary.setFilter(PDSignature.FILTER_ADOBE_PPKLITE);
                dictionary.setSubFilter(PDSignature.SUBFILTER_ADBE_PKCS7_DETACHED);
                dictionary.setSignDate(Calendar.getInstance());
                document.addSignature(dictionary, content -> {
                    try {
                        var generator = new CMSSignedDataGenerator();
                        generator.addSignerInfoGenerator(new SignerInfoGeneratorBuilder(digests)
                            .setContentDigest(new AlgorithmIdentifier(NISTObjectIdentifiers.id_sha256)).build(contentSigner(algorithm), leaf));
                        generator.addCertificates(store);
                        return generator.generate(new CMSProcessableByteArray(content.readAllBytes())).getEncoded();
                    } catch (CMSException | OperatorCreationException e) {
                        throw new IOException(e);
                    }
                });
                var output = new ByteArrayOutputStream(unsigned.length + 32_768);
                document.saveIncremental(output);
                return output.toByteArray();
            }
        };
    }

    ContentSigner contentSigner(AlgorithmIdentifier algorithm) {
        var attributes = new ByteArrayOutputStream();
        return new ContentSigner() {
            public AlgorithmIdentifier getAlgorithmIdentifier() {
                return algorithm;
            }

            public OutputStream getOutputStream() {
                return attributes;
            }

            public byte[] getSignature() {
                try {
                    return signInToken(attributes.toByteArray());
                } catch (GeneralSecurityException e) {
                    throw new IllegalStateException(e);
                }
            }
        };
    }

    /** Checks the signature with the pinned key, and nothing about the PDF, which is less work than validating it. */
    Callable<byte[]> pdfBoxVerify() throws Exception {
        var verifier = new SignerInformationVerifier(new DefaultCMSSignatureAlgorithmNameGenerator(), new DefaultSignatureAlgorithmIdentifierFinder(),
            new JcaContentVerifierProviderBuilder().setProvider(new BouncyCastleProvider()).build(pinned),
            new JcaDigestCalculatorProviderBuilder().build()); // the JDK's SHA-256 is the faster
        return () -> {
            try (var document = Loader.loadPDF(signed)) {
                var dictionary = document.getLastSignatureDictionary();
                var cms = new CMSSignedData(new CMSProcessableByteArray(dictionary.getSignedContent(signed)), new ByteArrayInputStream(dictionary.getContents()));
                return accepted(cms.getSignerInfos().iterator().next().verify(verifier));
            }
        };
    }

    static byte[] accepted(boolean verdict) throws SignatureException {
        if (!verdict) {
            throw new SignatureException("signed.pdf is not accepted");
        }
        return new byte[0];
    }

    /** Repeats work on some threads for a time, and returns its rate. */
    static double measure(Callable<byte[]> work, int threads, double seconds) throws Exception {
        long began = System.nanoTime();
        Callable<Integer> loop = () -> {
            int count = 0;
            do {
                work.call();
                count++;
            } while (System.nanoTime() - began < seconds * 1e9);
            return count;
        };
        var pool = Executors.newFixedThreadPool(threads);
        try {
            int count = 0;
            for (var done : pool.invokeAll(Collections.nCopies(threads, loop))) {
                count += done.get();
            }
            return count * 1e9 / (System.nanoTime() - began);
        } finally {
            pool.shutdown();
        }
    }

    /** Works on one thread, which leaves a core to the compiler, until that is idle for 95% of five seconds. */
    static void warmUp(String name, Callable<byte[]> work, double longest) throws Exception {
        var compiler = ManagementFactory.getCompilationMXBean();
        double step = Math.min(5, longest);
        double spent = 0;
        double busy = 1;
        while (spent < longest && busy > 0.05) {
            long before = compiler.getTotalCompilationTime();
            measure(work, 1, step);
            spent += step;
            busy = (compiler.getTotalCompilationTime() - before) / (1000 * step);
        }
        System.err.printf("  %s has warmed up for %.0f s, and its compiler is %.0f%% busy%n", name, spent, 100 * busy);
    }

    public static void main(String[] args) throws Exception {
        var peers = new Peers();
        var tasks = args[0].equals("dss")
            ? Map.of("sign", peers.dssSign(), "verify", peers.dssVerify())
            : Map.of("sign", peers.pdfBoxSign(), "verify", peers.pdfBoxVerify());
        var warm = new HashSet<String>();
        for (var requests = new Scanner(System.in); requests.hasNext(); ) {
            String task = requests.next();
            double seconds = Double.parseDouble(requests.next());
            if (warm.add(task)) {
                warmUp(args[0] + " " + task, tasks.get(task), Double.parseDouble(args[2]));
            }
            double rate = measure(tasks.get(task), Integer.parseInt(args[1]), seconds);
            Files.write(Path.of("output"), tasks.get(task).call());
            System.out.println(rate);
        }
    }
}
