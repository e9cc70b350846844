import eu.europa.esig.dss.spi.client.http.DataLoader;
import eu.europa.esig.dss.spi.exception.DSSExternalResourceException;
import java.io.IOException;
import java.net.*;
import java.nio.file.Path;
import java.util.List;

/** The development stack. It is the validators' only way to the network, and leads nowhere else. */
record Stack(String url, Path root) implements DataLoader {
    String tsa() {
        return url + "/tsa";
    }

    public byte[] post(String address, byte[] content) {
        if (!address.startsWith(url + "/")) {
            throw new DSSExternalResourceException(address + " is outside the development stack");
        }
        try {
            var connection = URI.create(address).toURL().openConnection(Proxy.NO_PROXY);
            if (content != null) {
                connection.setDoOutput(true);
                connection.setRequestProperty("Content-Type", address.equals(tsa()) ? "application/timestamp-query" : "application/ocsp-request");
                connection.getOutputStream().write(content);
            }
            try (var answer = connection.getInputStream()) {
                return answer.readAllBytes();
            }
        } catch (IOException e) {
            throw new DSSExternalResourceException(e);
        }
    }

    public byte[] get(String address) {
        return post(address, null);
    }

    public DataAndUrl get(List<String> addresses) {
        return new DataAndUrl(addresses.get(0), get(addresses.get(0)));
    }

    public void setContentType(String ignored) {}
}
