//go:build unix

package compat

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

// documentedSettings reads the manual, which another test holds to exactly the settings that exist.
func documentedSettings(t *testing.T) (names []string) {
	page := readFile(t, filepath.Join(sourceDir, "docs", "settings.md"))
	setting := regexp.MustCompile("`([A-Z0-9_]+)`( †)?")
	for _, cell := range regexp.MustCompile("(?m)^\\| `[^|]+").FindAllString(page, -1) {
		for _, match := range setting.FindAllStringSubmatch(cell, -1) {
			names = append(names, match[1])
			if isSecret := match[2] != ""; isSecret {
				names = append(names, match[1]+"_FILE")
			}
		}
	}
	slices.Sort(names)
	return names
}

// madeUpSetting is the control. If check's words change, it passes for a setting and the observer says so.
const madeUpSetting = "NO_SUCH_SETTING"

var (
	unknownSetting = regexp.MustCompile(`AMQP_GW_(\w+) is not a setting|unknown key "(\w+)"|(\w+) holds for the whole gateway`)
	settingChoices = regexp.MustCompile(`AMQP_GW_(\w+): "\?" is not one of (.+)`)
)

// observeSettings gives check every setting in each of its forms, with a value that is good for none.
func observeSettings(t *testing.T, r release) facts {
	names := append(r.lines(t, "names", "settings"), madeUpSetting)
	environment, top, route := peers.Settings{}, "", "routes:\n  - name: a\n"
	for _, name := range names {
		environment[name] = "?"
		if name != "CONFIG" { // A file cannot name another.
			top += strings.ToLower(name) + ": '?'\n"
			route += "    " + strings.ToLower(name) + ": '?'\n"
		}
	}
	f := facts{}
	for form, settings := range map[string]peers.Settings{
		"in the environment": environment,
		"in the file":        {"CONFIG": peers.WriteFile(t, "gw.yaml", top)},
		"in a route":         {"CONFIG": peers.WriteFile(t, "gw.yaml", route)},
	} {
		known := knownSettings(names, peers.Run(t, settings, "", "check").Stderr)
		if slices.Contains(known, madeUpSetting) || (form == "in a route" && slices.Contains(known, "LISTEN")) {
			t.Fatalf("check seems to take anything %s; if its words have changed, change unknownSetting", form)
		}
		for _, name := range known {
			if name != "CONFIG" || form == "in the environment" {
				f.add(name, form)
			}
		}
	}
	for _, match := range settingChoices.FindAllStringSubmatch(peers.Run(t, environment, "", "check").Stderr, -1) {
		for choice := range strings.SplitSeq(match[2], ", ") {
			f.add(match[1], "may be", choice)
		}
	}
	return f
}

// knownSettings returns the names that check's report does not call unknown or misplaced.
func knownSettings(names []string, report string) []string {
	unknown := map[string]bool{}
	for _, match := range unknownSetting.FindAllStringSubmatch(report, -1) {
		unknown[strings.ToUpper(strings.Join(match[1:], ""))] = true
	}
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return unknown[name] })
}
