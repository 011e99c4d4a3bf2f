package config

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/amqp-gw/amqp-gw/internal/config/setting"
)

// An unknownVariable looks like ours, and is no setting.
type unknownVariable struct {
	key   string
	empty bool
	meant suggestion
}

// serviceLink matches what Kubernetes injects for each Service, such as amqp-gw or amqp-gw-redis.
var serviceLink = regexp.MustCompile(`^(PORT|SERVICE_)|^\w+_(SERVICE_(HOST|PORT)\w*=|PORT_\d+_(TCP|UDP|SCTP)\w*=|PORT=(tcp|udp|sctp)://)`)

func readEnvironment(environ []string) (entries map[string]entry, unknown []unknownVariable) {
	entries = map[string]entry{}
	for _, variable := range slices.Sorted(slices.Values(environ)) {
		key, value, _ := strings.Cut(variable, "=")
		name, ours := strings.CutPrefix(key, Prefix)
		known := allSettings.has(name) || isOfIssuer(name) && !serviceLink.MatchString(name+"="+value)
		switch {
		case !ours:
			if meant := suggestForWrongPrefix(key); meant.nearMiss {
				unknown = append(unknown, unknownVariable{key, value == "", meant})
			}
		case known && value != "":
			entries[name] = entry{items: []string{value}, where: key, quoted: isQuoted(value)}
		case !known && !serviceLink.MatchString(name+"="+value):
			unknown = append(unknown, unknownVariable{key, value == "", suggest(name, allSettings.names())})
		}
	}
	return entries, unknown
}

// suggestForWrongPrefix finds the setting in a name such as AMQPGW_POLICY_FILE or amqp_gw_policy_file.
func suggestForWrongPrefix(key string) suggestion {
	words := wordsOf(key)
	for length := min(2, len(words)-1); length > 0; length-- {
		if isTypo(words[:length], wordsOf(Prefix)) {
			return suggest(strings.Join(words[length:], "_"), allSettings.names())
		}
	}
	return suggestion{}
}

// judgeUnknown stops a start where a misspelt name would leave a protection off. Any other unknown name is a warning.
func (l *loader) judgeUnknown(v unknownVariable, given map[string]entry) {
	isSet := func(name string) bool {
		_, direct := given[secretOf(name)]
		_, fromFile := given[secretOf(name)+fileSuffix]
		return direct || fromFile
	}
	protects := func(name string) bool { return allSettings[secretOf(name)].protects }
	if v.meant.nearMiss && !v.empty && slices.ContainsFunc(v.meant.names, protects) && !slices.ContainsFunc(v.meant.names, isSet) {
		l.problems = append(l.problems, errors.New(v.key+" is not a setting"+v.meant.hint(Prefix)+
			", which is not set, and the gateway would be less safe without it; correct the name, or remove the variable"))
		return
	}
	l.warnings = append(l.warnings, v.key+" is not a setting and is ignored"+v.meant.hint(Prefix))
}

var quotedValue = regexp.MustCompile(`(?s)^\s*(\[\s*)?(".*"|'.*'|“.*”|‘.*’)(\s*\])?\s*$`)

// isQuoted also finds a list in which each item has quotes, with or without JSON's brackets.
func isQuoted(value string) bool { return quotedValue.MatchString(value) }

const quotesProblem = "the value is in quotes, which count as part of it, as they do in a file for docker --env-file; remove them"

// mayHaveQuotes reports whether a value can work with its quotes: a secret may have been
// chosen so, and a SACRED store may have been filled under such a file name, realm or selector.
func mayHaveQuotes(name, value string) bool {
	isURL := allSettings[name].list || strings.HasSuffix(name, "_URL") || name == setting.SacredStore.String() && strings.Contains(value, "://")
	return allSettings[name].secret && !isURL || name == setting.SacredRealm.String() || name == setting.SacredSelector.String()
}

func (l *loader) judgeQuotes(entries map[string]entry) {
	for _, name := range (Origin{given: entries}).names() {
		switch e := entries[name]; {
		case !e.quoted:
		case mayHaveQuotes(name, e.items[0]):
			l.warnings = append(l.warnings, e.where+": the value is in quotes, which count as part of it")
		default:
			l.problem(e.where, quotesProblem)
			e.broken = true
			entries[name] = e
		}
	}
}
