import java.nio.file.Files;
import java.util.*;
import org.apache.pdfbox.Loader;
import org.apache.pdfbox.pdmodel.interactive.digitalsignature.PDSignature;
import org.bouncycastle.asn1.ASN1InputStream;
import org.bouncycastle.asn1.cms.ContentInfo;
import org.bouncycastle.cms.*;

/** PDFBox finds the newest signature and its bytes, and Bouncy Castle does the cryptographic check. */
class PdfBox implements Interop.Validator {
    public void check(Case c) throws Exception {
        byte[] file = Files.readAllBytes(c.file()), source = Files.readAllBytes(c.source());
        try (var document = Loader.loadPDF(file); var original = Loader.loadPDF(source)) {
            var signature = document.getSignatureDictionaries().stream()
                .filter(s -> "ETSI.CAdES.detached".equals(s.getSubFilter()))
                .max(Comparator.comparingInt(s -> s.getByteRange()[2])).orElseThrow();
            var content = ContentInfo.getInstance(new ASN1InputStream(signature.getContents()).readObject());
            BouncyCastle.checkCms(c, new CMSSignedData(new CMSProcessableByteArray(signature.getSignedContent(file)), content));
            Interop.require(Arrays.mismatch(file, source) == source.length, "the file does not begin with its source");
            Interop.require(document.getNumberOfPages() == original.getNumberOfPages(), "the number of pages has changed");
        }
    }

    public void sign(Case c) throws Exception {
        try (var document = Loader.loadPDF(c.source().toFile()); var out = Files.newOutputStream(c.file())) {
            var signature = new PDSignature();
            signature.setFilter(PDSignature.FILTER_ADOBE_PPKLITE);
            signature.setSubFilter(PDSignature.SUBFILTER_ADBE_PKCS7_DETACHED);
            signature.setSignDate(Calendar.getInstance());
            document.addSignature(signature);
            var gap = document.saveIncrementalForExternalSigning(out);
            gap.setSignature(BouncyCastle.signCms(c, gap.getContent().readAllBytes(), false).getEncoded());
        }
    }
}
