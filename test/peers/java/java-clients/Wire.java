import com.google.gson.FieldNamingPolicy;
import com.google.gson.Gson;
import com.google.gson.GsonBuilder;
import com.google.gson.annotations.SerializedName;
import java.io.IOException;
import java.io.InputStream;
import java.net.URI;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.security.GeneralSecurityException;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import java.util.Map;
import java.util.function.Consumer;
import java.util.regex.Matcher;
import java.util.regex.Pattern;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;

/** The lines of JSON between a test and a driver. The Go types of the same names explain them. */
final class Wire {
    static final Gson JSON = new GsonBuilder().setFieldNamingPolicy(FieldNamingPolicy.UPPER_CAMEL_CASE).create();

    private Wire() {}

    record Command(String op, Dial dial, String address, Message message, Source source, Node node, Binding binding) {}

    record Reply(String fault, Failure failure, String address, Message message) {
        static final Reply DONE = new Reply(null, null, null, null);

        static Reply of(String address) {
            return new Reply(null, null, address, null);
        }

        static Reply of(Message message) {
            return new Reply(null, null, null, message);
        }
    }

    record Failure(String condition, String description) {
        private static final Pattern CONDITION = Pattern.compile(" \\[condition = (\\S+)]");

        /** Reads the text in which Qpid's libraries put a peer's error. */
        static Failure parse(String text) {
            Matcher condition = CONDITION.matcher(text);
            return condition.find() ? new Failure(condition.group(1), condition.replaceAll("")) : new Failure(null, text);
        }
    }

    record Dial(
            @SerializedName("URL") URI url, @SerializedName("CAFile") String caFile,
            String user, String password, String hostname, @SerializedName("ContainerID") String containerId) {
        boolean tls() {
            return url.getScheme().equals("amqps");
        }

        SSLContext sslContext() throws GeneralSecurityException, IOException {
            var roots = KeyStore.getInstance(KeyStore.getDefaultType());
            roots.load(null, null);
            try (InputStream pem = Files.newInputStream(Path.of(caFile))) {
                roots.setCertificateEntry("ca", CertificateFactory.getInstance("X.509").generateCertificate(pem));
            }
            var trust = TrustManagerFactory.getInstance(TrustManagerFactory.getDefaultAlgorithm());
            trust.init(roots);
            var context = SSLContext.getInstance("TLS");
            context.init(null, trust.getTrustManagers(), null);
            return context;
        }
    }

    record Message(
            String body, boolean binary, String to, String subject, String replyTo,
            @SerializedName("MessageID") String messageId, @SerializedName("CorrelationID") String correlationId,
            @SerializedName("UserID") String userId, Map<String, String> properties) {
        Message {
            properties = properties == null ? Map.of() : properties;
        }
    }

    record Source(boolean topic, String subscription, boolean durable, boolean shared, String selector, boolean browse, Long offset) {
        static final Source PLAIN = new Source(false, "", false, false, "", false, null);
    }

    record Node(String name, String type, boolean exclusive, String deadLetterExchange) {}

    record Binding(String exchange, String queue, String key) {}

    /** Go writes a string that is not set as an empty one. */
    static String orNull(String text) {
        return text.isEmpty() ? null : text;
    }

    static void ifSet(String text, Consumer<String> setter) {
        if (!text.isEmpty()) {
            setter.accept(text);
        }
    }

    static byte[] bytes(String text) {
        return text.getBytes(StandardCharsets.UTF_8);
    }

    static String text(Object value) {
        if (value instanceof byte[] bytes) {
            return new String(bytes, StandardCharsets.UTF_8);
        }
        return value == null ? null : value.toString();
    }
}
