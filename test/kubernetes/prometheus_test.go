package kubernetes

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

type prometheus struct {
	*peers.Process
	t       *testing.T
	address string
}

type series struct {
	Metric map[string]string
	Value  [2]json.RawMessage
}

// startPrometheus loads the release's rules, and returns once it has scraped every pod and one other gateway.
// It has no admin token.
func startPrometheus(t *testing.T, c *cluster, other string) *prometheus {
	folder := t.TempDir()
	config := "global: {scrape_interval: 1s, evaluation_interval: 1s}\nrule_files: [rules.yaml]\nscrape_configs:\n"
	targets, err := c.scrapeTargets()
	must(t, err)
	for _, target := range targets {
		// The operator gives a target these labels, and the Service's name as its job.
		config += fmt.Sprintf("  - {job_name: %s, metrics_path: %s, static_configs: [{targets: [%q], labels: {namespace: %s, service: %[1]s}}]}\n",
			target.service, target.path, c.resolve(target.service, target.port.Port), namespace)
	}
	config += fmt.Sprintf("  - {job_name: other, static_configs: [{targets: [%q]}]}\n", other)
	write(t, folder+"/prometheus.yaml", config)
	write(t, folder+"/rules.yaml", ruleFile(t, c.objects))
	p := &prometheus{t: t, address: peers.FreeAddress(t)}
	p.Process = peers.Start(t, exec.Command(peers.Need(t, "prometheus"), "--config.file="+folder+"/prometheus.yaml",
		"--storage.tsdb.path="+folder+"/data", "--web.listen-address="+p.address))
	p.waitFor(fmt.Sprintf("count(amqp_gw_build_info) == %d", len(targets)+1))
	return p
}

func (p *prometheus) query(query string) ([]series, error) {
	response, err := http.PostForm("http://"+p.address+"/api/v1/query", url.Values{"query": {query}})
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	var answer struct {
		Error string
		Data  struct{ Result []series }
	}
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil {
		return nil, err
	}
	if answer.Error != "" {
		return nil, fmt.Errorf("%s: %s", query, answer.Error)
	}
	return answer.Data.Result, nil
}

// seen returns the series that a selector has matched lately, so that one slow scrape hides none.
func (p *prometheus) seen(selector string) []series {
	result, _ := p.query("last_over_time(" + selector + "[10m])") // The caller reports a selector that finds nothing.
	return result
}

// waitFor returns a query's result once that has a number.
func (p *prometheus) waitFor(query string) (result []series) {
	p.t.Helper()
	p.WaitUntil(p.t, "data for "+query, func() bool {
		result, _ = p.query(query) // It fails until the server is ready.
		return slices.ContainsFunc(result, func(s series) bool { return string(s.Value[1]) != `"NaN"` })
	})
	return result
}

var (
	selector = regexp.MustCompile(`\b(up|(?:amqp|process|go)_\w+)\b(?:\{([^}]*)\})?`)
	matcher  = regexp.MustCompile(`(\w+)(=~|!~|!=|=)"([^"]*)"`)
	grouping = regexp.MustCompile(`\b(?:by|without|on|ignoring) \(([^)]*)\)`)
)

// unknownNames reports a query that does not parse, or has a metric, label or label value that no scrape has shown.
// A query for a fault finds nothing in a healthy release, so its result alone would prove little.
func (p *prometheus) unknownNames(query string) error {
	_, err := p.query(query)
	found := []error{err}
	var all []series
	for _, s := range selector.FindAllStringSubmatch(query, -1) {
		matched := p.seen(s[0])
		if len(matched) == 0 {
			found = append(found, fmt.Errorf("%s matches nothing", s[0]))
		}
		all = append(all, matched...)
		for _, m := range matcher.FindAllStringSubmatch(s[2], -1) {
			for value := range strings.SplitSeq(m[3], "|") {
				test := fmt.Sprintf(`%s{%s!="", %[2]s=~"%s"}`, s[1], m[1], value)
				if len(p.seen(test)) == 0 {
					found = append(found, fmt.Errorf("%s matches nothing", test))
				}
			}
		}
	}
	for _, g := range grouping.FindAllStringSubmatch(query, -1) {
		for label := range strings.SplitSeq(g[1], ", ") {
			if !slices.ContainsFunc(all, func(s series) bool { return s.Metric[label] != "" }) {
				found = append(found, fmt.Errorf("no series of %s has the label %s", query, label))
			}
		}
	}
	return errors.Join(found...)
}
