package brokers

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
	"github.com/amqp-gw/amqp-gw/test/reader"
)

// programs are those of the guide to clients, by their labels in the guide to troubleshooting.
var programs = map[string]string{
	"JMS":    "java -cp '.:lib/*' Hello",
	"Go":     "./hello",
	"Python": "python3 hello.py",
	"rhea":   "node hello.cjs",
	"probe":  "bash probe.sh 5671",
}

// makeMistakes prepares wrong certificates, a wrong policy, and two folders of changed programs.
const makeMistakes = `set -e
key='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
openssl req -x509 $key -subj /CN=stranger -addext subjectAltName=DNS:localhost -keyout stranger.key -out stranger.pem
openssl req -x509 $key -subj /CN=other -addext subjectAltName=DNS:other -CA cert.pem -CAkey key.pem -keyout other.key -out other.pem
echo 'rules: [{users: bob}]' >bob.yaml
mkdir plain relay
echo 'amqp-gw probe "amqps://localhost:$1" --ca cert.pem --user alice <<<"$PASSWORD"' >probe.sh
echo 'amqp-gw probe "amqp://localhost:$1"' >plain/probe.sh
cp -P cert.pem go.* lib plain
for file in Hello.java hello.*; do
	sed 's/amqps:/amqp:/; s/transport: "tls", //; s/+ "?transport.*"//' $file >plain/$file
done
for folder in . plain; do
	(cd $folder && javac -cp 'lib/*' Hello.java && go build -o hello hello.go)
done
cp -P trust.p12 lib relay
sed 's/createProducer(queue).send(/createProducer(null).send(queue, /' Hello.java >relay/Hello.java
javac -cp 'lib/*' relay/Hello.java
`

var labelled = regexp.MustCompile(`(?m)^(\w+) +(.+)$`)

// provokeSymptoms makes each mistake of the guide to troubleshooting, after the guide to clients.
func provokeSymptoms(t *testing.T, r *reader.Reader, broker *peers.Broker) {
	r.Turn("docs/guides/troubleshooting.md")
	if err := os.WriteFile(filepath.Join(r.Dir, "mistakes.sh"), []byte(makeMistakes), 0o600); err != nil {
		t.Fatal(err)
	}
	r.Type("bash mistakes.sh")
	command, shown, _ := strings.Cut(r.Take("amqp-gw probe"), "\n")
	if got := r.Fail(strings.TrimPrefix(command, "$ ") + " <<<wrong"); !reader.Matches(shown, got) {
		t.Errorf("a wrong password gives:\n%s", got)
	}
	for _, mistake := range []struct{ symptom, atGateway, atClient string }{
		{symptom: "ECONNREFUSED", atGateway: "AMQP_GW_LISTEN=amqps://" + peers.FreeAddress(t)},
		{symptom: "header mismatch", atClient: "env -C plain"},
		{symptom: "PKIX", atGateway: "AMQP_GW_TLS_CERT=stranger.pem AMQP_GW_TLS_KEY=stranger.key"},
		{symptom: "altnames", atGateway: "AMQP_GW_TLS_CERT=other.pem AMQP_GW_TLS_KEY=other.key"},
		{symptom: "outcome auth", atClient: "export PASSWORD=wrong;"},
		{symptom: "sys-temp", atGateway: "AMQP_GW_UPSTREAM=amqp://service:secret@" + peers.FreeAddress(t)},
		{symptom: "sys-perm", atGateway: "AMQP_GW_UPSTREAM=amqp://service:wrong@" + broker.Address},
		{symptom: "does not admit", atGateway: "AMQP_GW_POLICY_FILE=bob.yaml"},
		{symptom: "payroll", atClient: "QUEUE=payroll"},
		{symptom: "anonymous-relay", atClient: "env -C relay"},
	} {
		r.Type(mistake.atGateway + " amqp-gw serve --config amqp-gw.yaml")
		for _, line := range labelled.FindAllStringSubmatch(r.Take(mistake.symptom), -1) {
			labels := []string{line[1]}
			if line[1] == "all" {
				labels = []string{"JMS", "Go", "Python", "rhea"}
			}
			for _, label := range labels {
				// The subshell keeps the mistake out of the terminal.
				if got := r.Fail("(" + mistake.atClient + " " + programs[label] + ")"); !strings.Contains(got, line[2]) {
					t.Errorf("%s must show %q, and shows:\n%s", label, line[2], got)
				}
			}
		}
	}
	r.Finish()
}
