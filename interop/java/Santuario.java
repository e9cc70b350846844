import java.nio.file.*;
import org.apache.xml.security.Init;
import org.apache.xml.security.algorithms.MessageDigestAlgorithm;
import org.apache.xml.security.signature.*;
import org.apache.xml.security.transforms.Transforms;
import org.apache.xml.security.utils.*;
import org.apache.xml.security.utils.resolver.*;
import org.w3c.dom.*;

/** It checks the newest signature, and follows no reference out of the document but to the payload. */
class Santuario implements Interop.Validator {
    public void check(Case c) throws Exception {
        Document document = read(c.file());
        NodeList all = document.getElementsByTagNameNS(Constants.SignatureSpecNS, "Signature");
        var element = (Element) all.item(all.getLength() - 1);
        NodeList parts = document.getElementsByTagName("*");
        for (int i = 0; i < parts.getLength(); i++) {
            NamedNodeMap attributes = parts.item(i).getAttributes();
            for (int j = 0; j < attributes.getLength(); j++) {
                if (attributes.item(j) instanceof Attr id && "id".equalsIgnoreCase(id.getLocalName())) {
                    id.getOwnerElement().setIdAttributeNode(id, true);
                }
            }
        }
        var signature = new XMLSignature(element, "", true);
        byte[] payload = Files.readAllBytes(c.source());
        signature.addResourceResolver(new ResourceResolverSpi() {
            public boolean engineCanResolveURI(ResourceResolverContext context) {
                return c.detached() && c.source().getFileName().toString().equals(context.uriToResolve);
            }

            public XMLSignatureInput engineResolveURI(ResourceResolverContext context) {
                return new XMLSignatureInput(payload);
            }
        });
        Interop.require(signature.checkSignatureValue(c.leaf()), "the signature does not verify");
    }

    public void sign(Case c) throws Exception {
        Document document = read(c.source());
        String method = Dss.algorithm(c).getUri();
        var signature = new XMLSignature(document, "", method, Transforms.TRANSFORM_C14N11_OMIT_COMMENTS);
        document.getDocumentElement().appendChild(signature.getElement());
        var transforms = new Transforms(document);
        transforms.addTransform(Transforms.TRANSFORM_ENVELOPED_SIGNATURE);
        transforms.addTransform(Transforms.TRANSFORM_C14N_EXCL_OMIT_COMMENTS);
        signature.addDocument("", transforms, MessageDigestAlgorithm.ALGO_ID_DIGEST_SHA256);
        signature.addKeyInfo(c.leaf());
        signature.sign(c.key());
        try (var out = Files.newOutputStream(c.file())) {
            XMLUtils.outputDOM(document, out);
        }
    }

    private static Document read(Path file) throws Exception {
        Init.init();
        try (var in = Files.newInputStream(file)) {
            return XMLUtils.read(in, true);
        }
    }
}
