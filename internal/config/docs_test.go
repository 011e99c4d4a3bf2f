package config

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestTheManualListsExactlyTheSettings(t *testing.T) {
	page, err := os.ReadFile("../../docs/settings.md")
	if err != nil {
		t.Fatal(err)
	}
	listed := map[string]bool{}
	for _, row := range regexp.MustCompile("(?m)^\\| `[^|]+").FindAllString(string(page), -1) {
		for _, match := range regexp.MustCompile("`([A-Z_]+)`( †)?").FindAllStringSubmatch(row, -1) {
			name, markedSecret := match[1], match[2] != ""
			listed[name] = true
			if s, exists := allSettings[name]; !exists || s.secret != markedSecret {
				t.Errorf("%s: exists %v, secret %v, marked secret %v", name, exists, s.secret, markedSecret)
			}
		}
	}
	for name := range allSettings {
		if secret, isFile := strings.CutSuffix(name, fileSuffix); !listed[name] && (!isFile || !allSettings[secret].secret) {
			t.Errorf("%s is not in the manual", name)
		}
	}
}
