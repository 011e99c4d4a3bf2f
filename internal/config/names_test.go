package config

import (
	"go/ast"
	goparser "go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func isSetting(name string) bool {
	_, known := allSettings[strings.TrimPrefix(name, Prefix)]
	return known
}

// literals returns the string literals of a Go file, struct tags included.
func literals(t *testing.T, path string) (texts []string) {
	file, err := goparser.ParseFile(token.NewFileSet(), path, nil, 0)
	if err != nil {
		t.Fatal(err)
	}
	for node := range ast.Preorder(file) {
		if literal, ok := node.(*ast.BasicLit); ok && literal.Kind == token.STRING {
			texts = append(texts, literal.Value)
		}
	}
	return texts
}

func TestEveryNameAndDependencyIsASetting(t *testing.T) {
	files, err := filepath.Glob("setting/*.go")
	if err != nil || len(files) == 0 {
		t.Fatalf("package setting has no files: %v", err)
	}
	for _, file := range files {
		for _, name := range literals(t, file) {
			if !isSetting(strings.Trim(name, `"`)) {
				t.Errorf("%s names %s, which is no setting", file, name)
			}
		}
	}
	for name, definition := range allSettings {
		if _, ofRoutes := routeSettings[name]; definition.needs != "" && (!ofRoutes || !isSetting(definition.needs)) {
			t.Errorf("%s needs %s, and both must be settings of a route", name, definition.needs)
		}
	}
}

func TestMessagesNameOnlySettingsThatExist(t *testing.T) {
	word := regexp.MustCompile(`\b[A-Z]+(_[A-Z]+)+\b`)
	ofTheSystem := []string{"CAP_NET_BIND_SERVICE", "HEALTHCHECK_SOCKET", "STATE_DIRECTORY", "XDG_STATE_HOME"}
	for _, root := range []string{"../../internal", "../../cmd"} {
		err := filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			for _, name := range word.FindAllString(strings.Join(literals(t, path), " "), -1) {
				if !isSetting(name) && !slices.Contains(ofTheSystem, name) {
					t.Errorf("%s speaks of %s, which is no setting", path, name)
				}
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}
