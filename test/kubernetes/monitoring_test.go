package kubernetes

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	"sigs.k8s.io/yaml"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

const alertTests = repository + "deploy/prometheus/alerts_test.yaml"

func promtool(t *testing.T, args ...string) {
	t.Helper()
	mustOutput(t, exec.Command(peers.Need(t, "promtool"), args...))
}

func alerts(t *testing.T) []monitoring.Rule {
	var file monitoring.PrometheusRuleSpec
	must(t, yaml.UnmarshalStrict([]byte(read(t, alertsFile)), &file))
	if len(file.Groups) != 1 {
		t.Fatal("the chart takes one group of alerts")
	}
	return file.Groups[0].Rules
}

// unitTests is what matters here of promtool's format.
type unitTests struct {
	Tests []struct {
		Series []struct{ Series string } `json:"input_series"`
		Cases  []struct {
			Alertname string
			Firing    []json.RawMessage `json:"exp_alerts"`
		} `json:"alert_rule_test"`
	}
}

func readUnitTests(t *testing.T) (file unitTests) {
	must(t, yaml.Unmarshal([]byte(read(t, alertTests)), &file))
	return file
}

func TestAlertsFireAndKeepQuiet(t *testing.T) {
	t.Parallel()
	promtool(t, "check", "rules", "--lint-fatal", alertsFile)
	promtool(t, "test", "rules", alertTests)
	fires, quiet := map[string]bool{}, map[string]bool{}
	for _, test := range readUnitTests(t).Tests {
		for _, c := range test.Cases {
			fires[c.Alertname] = fires[c.Alertname] || len(c.Firing) > 0
			quiet[c.Alertname] = quiet[c.Alertname] || len(c.Firing) == 0
		}
	}
	for _, rule := range alerts(t) {
		if !fires[rule.Alert] || !quiet[rule.Alert] {
			t.Errorf("%s needs a unit test in which it fires, and one in which it does not", rule.Alert)
		}
	}
}

func ruleFile(t *testing.T, o *objects) string {
	text, err := yaml.Marshal(o.rules["amqp-gw"].Spec)
	must(t, err)
	return string(text)
}

// The same unit tests run on the chart's rules, with the labels of this release and then of others.
func TestChartsAlertsWatchOneRelease(t *testing.T) {
	t.Parallel()
	folder := t.TempDir()
	write(t, folder+"/alerts.yaml", ruleFile(t, render(t, read(t, examples+"sacred.yaml"), "prometheusRule: {alertLabels: {team: a}}")))
	promtool(t, "check", "rules", "--lint-fatal", folder+"/alerts.yaml")
	expected := regexp.MustCompile(`exp_alerts:(\n {10}.*)+`)
	for _, c := range []struct {
		namespace, service string
		ours               bool
	}{{namespace, "amqp-gw-metrics", true}, {"other", "amqp-gw-metrics", false}, {namespace, "other-amqp-gw-metrics", false}} {
		tests := strings.NewReplacer(
			"}', values:", fmt.Sprintf(", namespace=%q, service=%q}', values:", c.namespace, c.service),
			"exp_labels: {", fmt.Sprintf("exp_labels: {team: a, namespace: %s, service: %s, ", c.namespace, c.service),
		).Replace(read(t, alertTests))
		if !c.ours {
			tests = expected.ReplaceAllString(tests, "exp_alerts: []")
		}
		write(t, folder+"/test.yaml", tests)
		promtool(t, "test", "rules", folder+"/test.yaml")
	}
}

func TestDisabledAlertIsLeftOut(t *testing.T) {
	t.Parallel()
	o := render(t, read(t, examples+"sacred.yaml"), "prometheusRule: {disabled: [AmqpGwRedisDown]}")
	if rules := o.rules["amqp-gw"].Spec.Groups[0].Rules; len(rules) != len(alerts(t))-1 || strings.Contains(ruleFile(t, o), "AmqpGwRedisDown") {
		t.Errorf("got %s", ruleFile(t, o))
	}
}

// TestQueriesFindRealMetrics has a real Prometheus scrape the chart's pods, as their ServiceMonitor says.
func TestQueriesFindRealMetrics(t *testing.T) {
	t.Parallel()
	c, gateway, _, _ := startSacredExample(t)
	// The chart has no ACME, so a gateway beside it shows those metrics. Its CA is a loopback port at which nobody listens.
	acme := peers.StartGateway(t, peers.Settings{
		"UPSTREAM": "amqp://" + peers.FreeAddress(t), "ADMIN": "127.0.0.1:0", "TLS_CERT": "",
		"ACME_HOSTS": "amqp.example.com", "ACME_AGREE_TERMS": "true", "ACME_DIRECTORY": "https://" + peers.FreeAddress(t),
		"ACME_HTTP_LISTEN": peers.FreeAddress(t), "ACME_STORAGE": t.TempDir(),
	})
	p := startPrometheus(t, c, acme.Admin)

	// Each series that a panel hides at zero must move between two scrapes.
	conn := peers.GoAMQP.MustConnect(t, c.alice())
	conn.RoundTrip("alice.inbox", "hello")
	if conn.Send("bob.inbox", peers.Message{Body: "hello"}) == nil {
		t.Fatal("the policy is not in force")
	}
	c.failLogin()
	c.sacredClient("info")
	c.objects = render(t, read(t, examples+"sacred.yaml"), "settings: {policy_mode: audit}")
	gateway.syncVolumes()
	gateway.WaitLog(t, "reloaded")
	peers.GoAMQP.MustConnect(t, c.alice()).RoundTrip("bob.inbox", "hello")

	checkDashboard(t, p, c.configMaps["amqp-gw-dashboard"].Data["amqp-gw.json"])
	t.Run("alerts", func(t *testing.T) {
		for _, rule := range alerts(t) {
			must(t, p.unknownNames(rule.Expr.StrVal))
		}
		for _, test := range readUnitTests(t).Tests {
			for _, input := range test.Series {
				// The unit tests make up values, but their metrics and labels must be real.
				must(t, p.unknownNames(matcher.ReplaceAllString(input.Series, `$1=~".+"`)))
			}
		}
	})
	t.Run("wrong queries are caught", func(t *testing.T) {
		for _, query := range []string{
			`amqp_gw_connection`,
			`amqp_gw_connections{rout=~".*"}`,
			`amqp_gw_handshakes_total{outcome=~"capacity|identity-source"}`,
			`amqp_gw_handshakes_total{outcome!="accepted"}`,
			`sum by (kind) (amqp_gw_handshakes_total)`,
			`rate(amqp_gw_bytes_total)`,
		} {
			if p.unknownNames(query) == nil {
				t.Errorf("%s passed", query)
			}
		}
	})

	// The release's own rules stay quiet while it is well, pass over the other gateway, and see a real outage.
	if pending := p.seen(`ALERTS{alertname=~"AmqpGw(NoBroker|ReloadFailed|Acme.*|Certificate.*|Connections.*|Sacred.*)"}`); len(pending) > 0 {
		t.Errorf("a healthy release has the alerts %v", pending)
	}
	gateway.Kill()
	p.waitFor(`ALERTS{alertname="AmqpGwDown", service="amqp-gw-metrics"}`)
}

var (
	legendLabel   = regexp.MustCompile(`{{(\w+)}}`)
	variableQuery = regexp.MustCompile(`^label_values\((.*), (\w+)\)$`)
)

func checkDashboard(t *testing.T, p *prometheus, text string) {
	var board struct {
		Templating struct {
			List []struct{ Name, Type, Query string }
		}
		Panels []struct {
			Title, Type string
			Targets     []struct{ Expr, LegendFormat string }
		}
	}
	must(t, json.Unmarshal([]byte(text), &board))
	filled := []string{"$__rate_interval", "10m"}
	evaluate := func(where, query string) []series {
		query = strings.NewReplacer(filled...).Replace(query)
		if err := p.unknownNames(query); err != nil {
			t.Fatalf("%s: %v", where, err)
		}
		return p.waitFor(query)
	}
	for _, variable := range board.Templating.List {
		if variable.Type != "query" {
			continue
		}
		parts := variableQuery.FindStringSubmatch(variable.Query)
		if first := evaluate(variable.Name, parts[1])[0]; first.Metric[parts[2]] == "" {
			t.Errorf("the variable %s lists the label %s, and the series has %v", variable.Name, parts[2], first.Metric)
		}
		filled = append(filled, "$"+variable.Name, ".*")
	}
	for _, panel := range board.Panels {
		if panel.Type != "row" && len(panel.Targets) == 0 {
			t.Errorf("%s has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			for _, s := range evaluate(panel.Title, target.Expr) {
				for _, label := range legendLabel.FindAllStringSubmatch(target.LegendFormat, -1) {
					if s.Metric[label[1]] == "" {
						t.Errorf("%s: the legend has %s, and the series has %v", panel.Title, label[0], s.Metric)
					}
				}
			}
		}
	}
	if len(board.Panels) == 0 {
		t.Error("the dashboard has no panels")
	}
}
