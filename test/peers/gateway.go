package peers

import (
	"encoding/json"
	"maps"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/internal/devca"
)

// Gateway is a running `amqp-gw serve`.
type Gateway struct {
	*Process
	URLs    []string // of the listeners, in the order of LISTEN
	URL     string   // the first of them
	Address string   // its host:port
	Admin   string   // host:port, if ADMIN is on

	// CA signed the gateway's certificate, unless the settings brought their own.
	CA     *devca.CA
	CAFile string
}

// StartGateway starts the gateway and waits until it is ready. Unless the settings say
// otherwise it listens with amqps:// on a free port, has a new certificate for the loopback
// names, and has no admin port. An empty value takes such a default away.
func StartGateway(t testing.TB, settings Settings) *Gateway {
	t.Helper()
	g := &Gateway{}
	all := Settings{"LISTEN": "amqps://127.0.0.1:0", "ADMIN": "off"}
	if _, own := settings["TLS_CERT"]; !own {
		g.CA = devca.New("gateway CA")
		g.CAFile = CAFile(t, g.CA)
		all["TLS_CERT"], all["TLS_KEY"] = CertFiles(t, g.CA.Server())
	}
	maps.Copy(all, settings)
	maps.DeleteFunc(all, func(_, value string) bool { return value == "" })
	g.Process = StartCommand(t, Command(t, all, "serve"))
	g.WaitLog(t, "ready")
	for _, entry := range g.Logs("listening") {
		g.URLs = append(g.URLs, entry["url"])
	}
	for _, entry := range g.Logs("admin listening") {
		g.Admin = entry["address"]
	}
	g.URL, g.Address = g.URLs[0], HostPort(t, g.URLs[0])
	return g
}

// Dial returns the way to the first listener as a user.
func (g *Gateway) Dial(user, password string) Dial {
	return Dial{URL: g.URL, CAFile: g.CAFile, User: user, Password: password}
}

// HostPort returns that part of a URL.
func HostPort(t testing.TB, rawURL string) string {
	t.Helper()
	parsed, err := url.Parse(rawURL)
	if err != nil {
		t.Fatal(err)
	}
	return parsed.Host
}

// LogEntry is a line of JSON. A value that is no string stands as its JSON text.
type LogEntry map[string]string

// Logs returns the lines so far with this msg, whose fields have the given names and values.
func (p *Process) Logs(msg string, namesAndValues ...string) []LogEntry {
	var entries []LogEntry
	for line := range strings.Lines(p.Output()) {
		entry := parseLogEntry(line)
		matches := entry["msg"] == msg
		for pair := range slices.Chunk(namesAndValues, 2) {
			matches = matches && entry[pair[0]] == pair[1]
		}
		if matches {
			entries = append(entries, entry)
		}
	}
	return entries
}

// WaitLog returns the first of Logs, once there is one.
func (p *Process) WaitLog(t testing.TB, msg string, namesAndValues ...string) LogEntry {
	t.Helper()
	p.WaitUntil(t, "the log line "+msg+" "+strings.Join(namesAndValues, " "), func() bool {
		return len(p.Logs(msg, namesAndValues...)) > 0
	})
	return p.Logs(msg, namesAndValues...)[0]
}

func parseLogEntry(line string) LogEntry {
	var fields map[string]json.RawMessage
	if json.Unmarshal([]byte(line), &fields) != nil {
		return nil
	}
	entry := LogEntry{}
	for name, raw := range fields {
		var text string
		if json.Unmarshal(raw, &text) != nil {
			text = string(raw)
		}
		entry[name] = text
	}
	return entry
}
