package layout

import (
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"strings"
	"testing"

	"goifd/internal/rig/testutil"
)

func TestExportedNamesAreThoseReleased(t *testing.T) {
	exports := map[string]string{}
	var public []string
	for _, line := range goList(t, "-deps", "-export", "-f", "{{.ImportPath}} {{.Name}} {{.Export}}", "./...") {
		field := strings.SplitN(line+" ", " ", 3)
		exports[field[0]] = strings.TrimSpace(field[2])
		if dir, ours := folder(field[0]); ours && field[1] != "main" && !within(dir, "internal") && !within(dir, "test") {
			public = append(public, field[0])
		}
	}
	load := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	a := api{names: map[*types.TypeName]string{}}
	var packages []*types.Package
	for _, path := range public {
		p, err := load.Import(path)
		testutil.Must(t, err)
		packages = append(packages, p)
		a.learnAliases(p)
	}
	for _, p := range packages {
		for _, name := range p.Scope().Names() {
			if token.IsExported(name) {
				a.describe(p.Name()+"."+name, p.Scope().Lookup(name))
			}
		}
	}
	testutil.Released(t, "testdata/names.txt", a.lines)
}

// api words each name as a program outside the module sees it, so that a move behind an alias changes no line.
type api struct {
	names map[*types.TypeName]string // the public name of a type that lies in internal/
	lines []string
}

func isInternal(p *types.Package) bool {
	return p != nil && strings.HasPrefix(p.Path(), "goifd/internal/")
}

func (a *api) learnAliases(p *types.Package) {
	for _, name := range p.Scope().Names() {
		if alias, ok := p.Scope().Lookup(name).(*types.TypeName); ok && alias.Exported() {
			if named, ok := types.Unalias(alias.Type()).(*types.Named); ok && isInternal(named.Obj().Pkg()) {
				a.names[named.Obj()] = p.Name() + "." + name
			}
		}
	}
}

func (a *api) add(format string, args ...any) {
	a.lines = append(a.lines, fmt.Sprintf(format, args...))
}

func (a *api) describe(name string, object types.Object) {
	switch object := object.(type) {
	case *types.Const:
		a.add("%s const %s = %s", name, a.word(object.Type()), object.Val().ExactString())
	case *types.Var:
		a.add("%s var %s", name, a.word(object.Type()))
	case *types.Func:
		a.add("%s %s", name, a.word(object.Type()))
	case *types.TypeName:
		a.describeType(name, object.Type())
	}
}

func (a *api) describeType(name string, t types.Type) {
	receiver := types.Type(types.NewPointer(t))
	switch under := t.Underlying().(type) {
	case *types.Struct:
		a.add("%s struct", name)
		for field := range under.Fields() {
			if field.Exported() {
				a.add("%s.%s field %s", name, field.Name(), a.word(field.Type()))
			}
		}
	case *types.Interface:
		// One more method would break those who implement it.
		a.add("%s interface of %d", name, under.NumMethods())
		receiver = t
	default:
		a.add("%s type %s", name, a.word(under))
	}
	for method := range types.NewMethodSet(receiver).Methods() {
		if method.Obj().Exported() {
			a.add("%s.%s %s", name, method.Obj().Name(), a.word(method.Type()))
		}
	}
}

func (a *api) word(t types.Type) string {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		if name, ok := a.names[t.Obj()]; ok {
			return name
		} else if isInternal(t.Obj().Pkg()) {
			return "internal." + t.Obj().Name()
		}
	case *types.Pointer:
		return "*" + a.word(t.Elem())
	case *types.Slice:
		return "[]" + a.word(t.Elem())
	case *types.Signature:
		params := a.list(t.Params())
		if t.Variadic() {
			params += "..."
		}
		return strings.TrimSpace("func(" + params + ") " + a.list(t.Results()))
	}
	return types.TypeString(types.Unalias(t), (*types.Package).Name)
}

func (a *api) list(tuple *types.Tuple) string {
	var words []string
	for v := range tuple.Variables() {
		words = append(words, a.word(v.Type()))
	}
	return strings.Join(words, ", ")
}
