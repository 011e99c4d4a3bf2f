package test

import (
	"go/ast"
	"go/doc"
	"go/parser"
	"go/token"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

func TestPublicPackagesStandAlone(t *testing.T) {
	for _, name := range []string{"header", "saslframe", "tlslayer", "policy", "beepbridge"} {
		sources, err := filepath.Glob(filepath.Join(peers.Root(t), name, "*.go"))
		if err != nil {
			t.Fatal(err)
		}
		var examples []*doc.Example
		for _, source := range sources {
			file, err := parser.ParseFile(token.NewFileSet(), source, nil, parser.ParseComments)
			if err != nil {
				t.Fatal(err)
			}
			if strings.HasSuffix(source, "_test.go") {
				examples = append(examples, doc.Examples(file)...)
			} else if shown := internalNamesShown(file); len(shown) > 0 {
				t.Errorf("%s shows %v in what it exports", source, shown)
			}
		}
		if len(examples) == 0 || slices.ContainsFunc(examples, func(e *doc.Example) bool { return e.Output == "" }) {
			t.Errorf("%s needs examples, each with an output that go test checks", name)
		}
	}
}

func TestInternalNamesAreFoundWhereUsersWouldSeeThem(t *testing.T) {
	file, err := parser.ParseFile(token.NewFileSet(), "", `package p
		import ("io"; "m/internal/a"; b "m/internal/other")
		type T struct { Field []a.Field; *a.Embedded; hidden a.Hidden; R io.Reader }
		type Alias = b.Aliased
		type I interface { M(func(a.Callback)); m(a.Hidden) }
		var V = a.Value
		func F(a.Parameter) map[string]b.Result { return a.Hidden }
		func (*T) M() a.Method
		func (*hidden) M() a.Hidden
		func f(a.Hidden)`, 0)
	if err != nil {
		t.Fatal(err)
	}
	want := []string{"a.Field", "a.Embedded", "b.Aliased", "a.Callback", "a.Value", "a.Parameter", "b.Result", "a.Method"}
	if got := internalNamesShown(file); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// internalNamesShown returns what a file's exported declarations name of internal packages.
func internalNamesShown(file *ast.File) (shown []string) {
	internal := map[string]bool{}
	for _, imported := range file.Imports {
		importPath := strings.Trim(imported.Path.Value, `"`)
		name := path.Base(importPath)
		if imported.Name != nil {
			name = imported.Name.Name
		}
		internal[name] = strings.Contains(importPath, "/internal/")
	}
	ast.FileExports(file)
	ast.Inspect(file, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.FuncDecl:
			return node.Recv == nil || namesExported(node.Recv.List[0].Type)
		case *ast.BlockStmt:
			return false
		case *ast.SelectorExpr:
			if from, ok := node.X.(*ast.Ident); ok && internal[from.Name] {
				shown = append(shown, from.Name+"."+node.Sel.Name)
			}
		}
		return true
	})
	return shown
}

func namesExported(receiver ast.Expr) bool {
	for node := range ast.Preorder(receiver) {
		if name, ok := node.(*ast.Ident); ok {
			return name.IsExported()
		}
	}
	return false
}
