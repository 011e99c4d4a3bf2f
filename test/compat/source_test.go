//go:build unix

package compat

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// source is what only the source can tell, because a binary lists neither its routes nor its log lines.
type source struct {
	routes facts            // The patterns of HTTP routes.
	logs   map[string]facts // For each msg, the fields that its calls name in place.
}

var routePattern = regexp.MustCompile(`^(GET|POST|PUT|PATCH|DELETE) /\S*$`)

func scanSource(t *testing.T, dir string) source {
	t.Helper()
	s, tree := source{facts{}, map[string]facts{}}, os.DirFS(dir)
	must(t, fs.WalkDir(tree, ".", func(path string, _ fs.DirEntry, err error) error {
		if path == "test" {
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		text, err := fs.ReadFile(tree, path)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), path, text, parser.SkipObjectResolution)
		if err == nil {
			s.scanFile(file)
		}
		return err
	}))
	return s
}

func (s source) scanFile(file *ast.File) {
	for node := range ast.Preorder(file) {
		_, method, args := selectorCall(node)
		if method == "Log" && len(args) > 0 {
			args = args[1:] // The level comes first.
		}
		text, ok := firstString(args)
		switch {
		case !ok:
		case routePattern.MatchString(text):
			s.routes.add(text)
		case slices.Contains([]string{"Debug", "Info", "Warn", "Error", "Log"}, method):
			s.addLog(text, node)
		}
	}
}

func (s source) addLog(msg string, call ast.Node) {
	if s.logs[msg] == nil {
		s.logs[msg] = facts{}
	}
	for node := range ast.Preorder(call) {
		if from, function, args := selectorCall(node); from == "zap" {
			if name, ok := firstString(args); ok {
				s.logs[msg].add(name)
			} else if function == "Error" {
				s.logs[msg].add("error")
			}
		}
	}
}

// selectorCall takes from.name(args) apart. From is empty unless it is a plain name.
func selectorCall(node ast.Node) (from, name string, args []ast.Expr) {
	call, ok := node.(*ast.CallExpr)
	if !ok {
		return "", "", nil
	}
	selector, ok := call.Fun.(*ast.SelectorExpr)
	if !ok {
		return "", "", nil
	}
	if ident, ok := selector.X.(*ast.Ident); ok {
		from = ident.Name
	}
	return from, selector.Sel.Name, call.Args
}

func firstString(args []ast.Expr) (text string, ok bool) {
	if len(args) == 0 {
		return "", false
	}
	literal, ok := args[0].(*ast.BasicLit)
	if !ok {
		return "", false
	}
	text, err := strconv.Unquote(literal.Value)
	return text, err == nil
}

// rareLogs are the lines that take a bug, a broken system or the default admin port to provoke.
var rareLogs = []string{
	"panic",
	"the admin port has failed",
	"going on without an admin port; set ADMIN to a free address, or to off",
	"cannot accept; raise the file limit or lower MAX_CONNECTIONS",
	"cannot accept a SACRED connection",
	"not ready",
}

func observeRareLogs(t *testing.T, _ release) facts {
	f, logs := facts{}, scanSource(t, sourceDir).logs
	for _, msg := range rareLogs {
		if fields, ok := logs[msg]; ok {
			f.addLogLine(msg, append(fields.sorted(), "msg"))
		}
	}
	return f
}

// unobservedLogs returns the source's log lines that no fact speaks of.
func unobservedLogs(s source, observed facts) (msgs []string) {
	for msg := range s.logs {
		if !observed[logFact(msg, "msg")] {
			msgs = append(msgs, msg)
		}
	}
	return msgs
}
