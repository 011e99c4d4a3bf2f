package config

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// Issuers are a route's issuers of tokens beside JWT_ISSUER, in the order of their labels.
//
// Each has the settings of JWT. The YAML file nests them under issuers and a label, and the name of a variable is
// that path with underscores. Until they are decoded, both forms are entries under the variable's name.
type Issuers []Issuer

// Issuer is one of them.
type Issuer struct {
	Label  string
	Origin Origin
	JWT    JWT
}

const maxIssuers = 100

var (
	issuerSettings = schemaOf(reflect.TypeFor[JWT]())
	// A label has no underscore, so that a variable's name can be read in one way only.
	issuerLabel = regexp.MustCompile(`^[a-z][a-z0-9]{0,31}$`)
	issuersKey  = setting.Issuers.String()
)

// UnmarshalText refuses a value for the name alone.
func (*Issuers) UnmarshalText([]byte) error {
	return errors.New("takes no value itself; " + issuerVariableHint)
}

var issuerVariableHint = "write the issuer's label and then a setting, like " + Prefix + issuerPrefix("staff") + setting.JWTIssuer.String()

func issuerPrefix(label string) string { return issuersKey + "_" + strings.ToUpper(label) + "_" }

// isOfIssuer reports whether a name is meant for a further issuer's setting.
func isOfIssuer(name string) bool { return strings.HasPrefix(name, issuersKey+"_") }

// issuers reads the value of the key issuers into entries.
func (f yamlFile) issuers(entries map[string]entry, key, labels *yaml.Node) {
	refuse := func(node *yaml.Node, message string) {
		f.problem(f.at(node), message)
		entries[issuersKey] = entry{broken: true} // So that the route is not also said to lack a source.
	}
	if labels.Kind != yaml.MappingNode || len(labels.Content) == 0 {
		refuse(key, "issuers: expected a label for each issuer, such as \"staff:\", with its settings indented below")
		return
	}
	for label, settings := range f.pairs(labels) {
		switch {
		case issuerSettings.has(strings.ToUpper(label.Value)):
			refuse(label, label.Value+" needs a label above it, such as \"staff:\"")
		case !issuerLabel.MatchString(label.Value):
			refuse(label, fmt.Sprintf("the label %.64q must be 1 to 32 lower-case letters and digits, with a letter first", label.Value))
		case settings.Kind != yaml.MappingNode || len(settings.Content) == 0:
			refuse(label, label.Value+": expected the issuer's settings, such as jwt_issuer, indented below")
		default:
			own := map[string]entry{}
			for key, value := range f.pairs(settings) {
				if name := strings.ToUpper(key.Value); issuerSettings.has(name) {
					f.readSetting(own, issuerSettings, key, value)
				} else {
					refuse(key, fmt.Sprintf("%.64q is no setting of an issuer%s", key.Value, strings.ToLower(suggestForIssuer(name).hint(""))))
				}
			}
			for name, e := range own {
				entries[issuerPrefix(label.Value)+name] = e
			}
		}
	}
}

func (s schema) has(name string) bool {
	_, known := s[name]
	return known
}

func suggestForIssuer(name string) suggestion {
	if short := "JWT_" + name; issuerSettings.has(short) {
		return suggestion{names: []string{short}}
	}
	return suggest(name, issuerSettings.names())
}

// decodeIssuers replaces the further issuers' entries among a route's with one for ISSUERS. It comes
// after decode, which passes over them. An unknown name is an error, as it may be the claim that a deny relies on.
func (l *loader) decodeIssuers(r *Route) {
	given, byLabel := r.Origin.given, map[string]map[string]entry{}
	for _, key := range slices.DeleteFunc(r.Origin.names(), func(name string) bool { return !isOfIssuer(name) }) {
		e := given[key]
		delete(given, key)
		if _, marked := given[issuersKey]; !marked {
			given[issuersKey] = entry{where: e.where}
		}
		written, name, _ := strings.Cut(strings.TrimPrefix(key, issuersKey+"_"), "_")
		switch label := strings.ToLower(written); {
		case !issuerLabel.MatchString(label) || key != issuerPrefix(label)+name || issuerSettings.has(written+"_"+name):
			l.problem(e.where, "has no label of 1 to 32 capital letters and digits, with a letter first; "+issuerVariableHint)
		case !issuerSettings.has(name):
			l.problem(e.where, "is no setting of an issuer, or its label has an underscore"+suggestForIssuer(name).hint(Prefix+issuerPrefix(label)))
		case byLabel[label] == nil:
			byLabel[label] = map[string]entry{name: e}
		default:
			byLabel[label][name] = e
		}
	}
	if len(byLabel) > maxIssuers {
		l.problem(r.Origin.Name(setting.Issuers), fmt.Sprintf("the route has more than the limit of %d further issuers", maxIssuers))
		return
	}
	for _, label := range slices.Sorted(maps.Keys(byLabel)) {
		issuer := Issuer{Label: label, Origin: Origin{given: byLabel[label], prefix: issuerPrefix(label)}}
		if r.Origin.route != "" {
			issuer.Origin.route = fmt.Sprintf("%s: issuer %q", r.Origin.route, label)
		}
		decode(l, &issuer.JWT, issuer.Origin.given)
		r.Identity.Issuers = append(r.Identity.Issuers, issuer)
	}
}

func (i Issuer) validate() error {
	p := &problems{origin: i.Origin}
	if !i.Origin.Given(setting.JWTIssuer) {
		p.add(setting.JWTIssuer, "is not set; give the iss claim of this issuer's tokens")
	}
	validateKeySource(p)
	return p.err()
}
