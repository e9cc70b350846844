import java.io.*;
import java.nio.charset.StandardCharsets;
import java.nio.file.Path;
import java.security.Security;
import java.util.*;
import org.bouncycastle.jce.provider.BouncyCastleProvider;

/** Answers the requests of validators/jvm.py, one a line, until its input ends. */
public class Interop {
    interface Validator {
        /** Returns if the file is accepted, and throws otherwise. */
        void check(Case c) throws Exception;

        default void sign(Case c) throws Exception {
            throw new UnsupportedOperationException();
        }
    }

    public static void main(String[] args) throws Exception {
        var answers = new PrintStream(System.out, true, StandardCharsets.UTF_8);
        System.setOut(System.err);
        Security.addProvider(new BouncyCastleProvider());
        var stack = new Stack(args[0], Path.of(args[1]));
        Map<String, Validator> validators = Map.of(
            "PDFBox", new PdfBox(), "veraPDF", new VeraPdf(), "Santuario", new Santuario(),
            "BC", new BouncyCastle(stack), "DSS", new Dss(stack), "DSS lists", new DssLists());

        var requests = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String line; (line = requests.readLine()) != null; ) {
            String[] f = line.split("\t");
            var c = new Case(f[2], f[3], f[4], Path.of(f[5]), Path.of(f[6]), Boolean.parseBoolean(f[7]), Path.of(f[8]), Path.of(f[9]));
            try {
                if (f[1].equals("sign")) {
                    validators.get(f[0]).sign(c);
                } else {
                    validators.get(f[0]).check(c);
                }
                answers.println("ok");
            } catch (Exception e) {
                e.printStackTrace();
                answers.println(e.toString().replaceAll("\\s+", " "));
            }
        }
        System.exit(0); // DSS's list loader leaves threads behind
    }

    static void require(boolean condition, String otherwise) {
        if (!condition) {
            throw new IllegalStateException(otherwise);
        }
    }
}
