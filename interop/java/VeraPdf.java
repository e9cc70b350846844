import java.nio.file.*;
import java.util.*;
import org.verapdf.gf.foundry.VeraGreenfieldFoundryProvider;
import org.verapdf.pdfa.Foundries;
import org.verapdf.pdfa.flavours.PDFAFlavour;

/** Signing must break no rule of the PDF/A or PDF/UA parts that the source claims. */
class VeraPdf implements Interop.Validator {
    private final Map<String, Set<String>> inSources = new HashMap<>();

    VeraPdf() {
        VeraGreenfieldFoundryProvider.initialise();
    }

    public void check(Case c) throws Exception {
        List<PDFAFlavour> claimed;
        try (var parser = Foundries.defaultInstance().createParser(c.source().toFile())) {
            claimed = parser.getFlavours();
        }
        Interop.require(!claimed.isEmpty(), "the source claims no conformance");
        for (var flavour : claimed) {
            String name = flavour + " " + c.source();
            if (!inSources.containsKey(name)) {
                inSources.put(name, broken(c.source(), flavour));
                System.err.println(name + " already breaks " + inSources.get(name));
            }
            var rules = broken(c.file(), flavour);
            rules.removeAll(inSources.get(name));
            Interop.require(rules.isEmpty(), "it now breaks " + rules);
        }
    }

    private static Set<String> broken(Path file, PDFAFlavour flavour) throws Exception {
        var foundry = Foundries.defaultInstance();
        try (var parser = foundry.createParser(file.toFile(), flavour); var validator = foundry.createValidator(flavour, false)) {
            var rules = new TreeSet<String>();
            validator.validate(parser).getFailedChecks().keySet().forEach(r -> rules.add(flavour + " " + r.getClause() + "-" + r.getTestNumber()));
            return rules;
        }
    }
}
