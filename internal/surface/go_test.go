package surface

import (
	"fmt"
	"go/types"
	"slices"
	"strings"
	"testing"
)

func TestBaselineOfGoAPI(t *testing.T) {
	r, api := newTree(t), goAPI{seen: map[*types.TypeName]bool{}}
	for full, p := range r.packages {
		path, ours := strings.CutPrefix(full, module)
		if !ours || p.Name == "main" || isInternal(full) {
			continue
		}
		scope := r.exports(path).Scope()
		for _, name := range scope.Names() {
			if object := scope.Lookup(name); object.Exported() {
				api.declare(object)
			}
		}
	}
	Check(t, "go", api.lines)
}

func isInternal(path string) bool {
	return strings.HasPrefix(path, module) && slices.Contains(strings.Split(path, "/"), "internal")
}

// goAPI lists declarations, and with them the hidden types that a user can reach through them.
type goAPI struct {
	lines []string
	seen  map[*types.TypeName]bool
}

func qualifier(p *types.Package) string { return strings.TrimPrefix(p.Path(), module) }

func (a *goAPI) addf(of types.Object, format string, args ...any) {
	a.lines = append(a.lines, qualifier(of.Pkg())+"."+of.Name()+fmt.Sprintf(format, args...))
}

func (a *goAPI) declare(object types.Object) {
	switch o := object.(type) {
	case *types.Const:
		a.addf(o, " const %s = %s", a.spell(o.Type()), o.Val().ExactString())
	case *types.Var:
		a.addf(o, " var %s", a.spell(o.Type()))
	case *types.Func:
		a.addf(o, " %s", a.spell(o.Type()))
	case *types.TypeName:
		if !a.seen[o] {
			a.seen[o] = true
			a.declareType(o)
		}
	}
}

func (a *goAPI) declareType(o *types.TypeName) {
	if o.IsAlias() {
		a.addf(o, " = %s", a.spell(types.Unalias(o.Type())))
		return
	}
	switch under := o.Type().Underlying().(type) {
	case *types.Interface:
		a.declareInterface(o, under)
		return
	case *types.Struct:
		a.addf(o, " struct")
		a.declareFields(o, under)
	default:
		a.addf(o, " type %s", a.spell(under))
	}
	if types.Comparable(o.Type()) {
		a.addf(o, " is comparable")
	}
	byValue := types.NewMethodSet(o.Type())
	for selection := range types.NewMethodSet(types.NewPointer(o.Type())).Methods() {
		if method := selection.Obj(); method.Exported() && byValue.Lookup(method.Pkg(), method.Name()) != nil {
			a.addf(o, ".%s method %s", method.Name(), a.spell(method.Type()))
		} else if method.Exported() {
			a.addf(o, ".%s pointer method %s", method.Name(), a.spell(method.Type()))
		}
	}
}

func (a *goAPI) declareFields(o *types.TypeName, s *types.Struct) {
	for field := range s.Fields() {
		if field.Exported() {
			a.addf(o, ".%s field %s", field.Name(), a.spell(field.Type()))
		} else if inner, ok := elem(field.Type()).Underlying().(*types.Struct); ok && field.Embedded() {
			a.declareFields(o, inner)
		}
	}
}

// declareInterface names all methods on one line, since adding one breaks those who
// implement it. Nobody else can implement a sealed one.
func (a *goAPI) declareInterface(o *types.TypeName, i *types.Interface) {
	var names []string
	for method := range i.Methods() {
		if method.Exported() {
			names = append(names, method.Name())
			a.addf(o, ".%s method %s", method.Name(), a.spell(method.Type()))
		}
	}
	if len(names) < i.NumMethods() {
		a.addf(o, " sealed interface")
	} else {
		a.addf(o, " interface { %s }", strings.Join(names, ", "))
	}
}

// spell leaves out the names of parameters, which callers do not depend on.
func (a *goAPI) spell(t types.Type) string {
	a.reach(t)
	if s, ok := t.(*types.Signature); ok && s.TypeParams() == nil {
		t = types.NewSignatureType(nil, nil, nil, nameless(s.Params()), nameless(s.Results()), s.Variadic())
	}
	return types.TypeString(t, qualifier)
}

func nameless(tuple *types.Tuple) *types.Tuple {
	var vars []*types.Var
	for v := range tuple.Variables() {
		vars = append(vars, types.NewParam(v.Pos(), nil, "", v.Type()))
	}
	return types.NewTuple(vars...)
}

// reach declares the module's types that t mentions.
func (a *goAPI) reach(t types.Type) {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		if p := t.Obj().Pkg(); p != nil && strings.HasPrefix(p.Path(), module) {
			a.declare(t.Obj())
		}
		for argument := range t.TypeArgs().Types() {
			a.reach(argument)
		}
	case *types.Signature:
		a.reach(t.Params())
		a.reach(t.Results())
	case *types.Tuple:
		for v := range t.Variables() {
			a.reach(v.Type())
		}
	case *types.Map:
		a.reach(t.Key())
		a.reach(t.Elem())
	case interface{ Elem() types.Type }:
		a.reach(t.Elem())
	}
}

// elem looks through pointers and lists.
func elem(t types.Type) types.Type {
	switch t := t.(type) {
	case *types.Pointer:
		return elem(t.Elem())
	case *types.Slice:
		return elem(t.Elem())
	}
	return t
}
