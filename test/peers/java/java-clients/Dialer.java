import jakarta.jms.Connection;
import jakarta.jms.JMSException;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.nio.charset.StandardCharsets;
import org.apache.qpid.jms.JmsConnectionFactory;

/**
 * Connects with Qpid JMS to the URL on each line of its input, so that a test can choose any
 * transport option, and answers "ok" or the failure. See ../../dialers.go.
 */
final class Dialer {
    private Dialer() {}

    public static void main(String[] args) throws IOException {
        var input = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
        for (String url = input.readLine(); url != null; url = input.readLine()) {
            System.out.println(dial(url));
        }
    }

    private static String dial(String url) {
        try (Connection connection = new JmsConnectionFactory(url).createConnection()) {
            connection.start();
            return "ok";
        } catch (JMSException e) {
            return e.toString().replace('\n', ' ');
        }
    }
}
