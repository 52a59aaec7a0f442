package surface

import (
	"cmp"
	"go/ast"
	"go/constant"
	"go/types"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// document lists the fields that a codec gives a type, by path, whatever Go calls them.
type document struct {
	tag   string
	lines []string
}

func (d *document) walk(path string, t types.Type, within ...types.Type) {
	if slices.Contains(within, t) {
		return
	}
	within = append(within, t)
	switch u := t.Underlying().(type) {
	case *types.Pointer:
		d.walk(path, u.Elem(), within...)
	case *types.Slice:
		if types.Identical(u.Elem(), types.Typ[types.Byte]) {
			d.lines = append(d.lines, path+" bytes")
		} else {
			d.walk(path+"[]", u.Elem(), within...)
		}
	case *types.Map:
		d.walk(path+".*", u.Elem(), within...)
	case *types.Struct:
		d.walkFields(path, u, within)
	default:
		d.lines = append(d.lines, path+" "+types.TypeString(u, qualifier))
	}
}

func (d *document) walkFields(path string, s *types.Struct, within []types.Type) {
	for i := range s.NumFields() {
		field := s.Field(i)
		switch name, options, _ := strings.Cut(reflect.StructTag(s.Tag(i)).Get(d.tag), ","); {
		case slices.Contains(strings.Split(options, ","), "string"):
			d.lines = append(d.lines, path+"."+name+" string")
		case name == "" && field.Embedded():
			d.walk(path, field.Type(), within...)
		case name == "" && d.tag == "yaml" && field.Exported():
			d.walk(path+"."+strings.ToLower(field.Name()), field.Type(), within...)
		case name != "-" && field.Exported():
			d.walk(path+"."+cmp.Or(name, field.Name()), field.Type(), within...)
		}
	}
}

// Methods between servers count too: the two ends differ in version during an upgrade.
func TestBaselineOfMsgpackMethods(t *testing.T) {
	r, d := newTree(t), document{tag: "msgpack"}
	for _, path := range []string{"internal/api", "internal/rpc"} {
		scope := r.exports(path).Scope()
		for _, name := range scope.Names() {
			c, ok := scope.Lookup(name).(*types.Const)
			if !ok || !c.Exported() {
				continue
			}
			switch named, _ := c.Type().(*types.Named); {
			case named == nil:
			case named.Obj().Name() == "Code":
				d.lines = append(d.lines, "error "+constant.StringVal(c.Val()))
			case named.Obj().Name() == "Method":
				method := constant.StringVal(c.Val())
				d.lines = append(d.lines, method)
				d.walk(method+" args", named.TypeArgs().At(0))
				d.walk(method+" result", named.TypeArgs().At(1))
			}
		}
	}
	Check(t, "msgpack", d.lines)
}

// The keys of config files are the flags, which package main lists.
func TestBaselineOfFileKeys(t *testing.T) {
	scope, d := newTree(t).exports("internal/topology").Scope(), document{tag: "yaml"}
	d.walk("topology.yaml ", scope.Lookup("Topology").Type())
	d.walk("cluster.yaml ", scope.Lookup("Cluster").Type())
	Check(t, "files", d.lines)
}

// Each value that a command prints is listed under the name of the file that prints it.
func TestBaselineOfJSONOutput(t *testing.T) {
	r, d := newTree(t), document{tag: "json"}
	files, info := r.typed("cmd/kkv")
	for _, file := range files {
		_, source, _ := strings.Cut(r.positions.File(file.Pos()).Name(), "cmd/kkv/")
		for call, name := range calls(file) {
			if (name == "result" || name == "encodeJSON") && source != "printer.go" {
				d.walk(strings.TrimSuffix(source, ".go")+" ", info.TypeOf(call.Args[0]))
			}
		}
	}
	d.walk("members.json []", r.exports("internal/dev").Scope().Lookup("Member").Type())
	Check(t, "json", d.lines)
}

// calls returns a file's calls, with the name of what each calls.
func calls(file *ast.File) map[*ast.CallExpr]string {
	found := map[*ast.CallExpr]string{}
	for node := range ast.Preorder(file) {
		if call, ok := node.(*ast.CallExpr); ok {
			name := types.ExprString(call.Fun)
			found[call] = name[strings.LastIndexByte(name, '.')+1:]
		}
	}
	return found
}

func TestBaselineOfHTTPRoutes(t *testing.T) {
	r := newTree(t)
	var lines []string
	add := func(port string, e ast.Expr) {
		if text, err := strconv.Unquote(types.ExprString(e)); err == nil {
			lines = append(lines, port+" "+text)
		}
	}
	for _, file := range r.syntax("internal/web") {
		for call, name := range calls(file) {
			if name == "Handle" || name == "HandleFunc" {
				add("every member", call.Args[0])
			}
		}
	}
	for _, pages := range fieldValues(r.syntax("server"), "Pages") {
		for _, page := range pages.(*ast.CompositeLit).Elts {
			add("server", page.(*ast.KeyValueExpr).Key)
		}
	}
	for _, name := range fieldValues(r.syntax("internal/s3"), "name") {
		add("s3", name)
	}
	Check(t, "http", lines)
}

// fieldValues returns what literals give to fields of this name.
func fieldValues(files []*ast.File, field string) (values []ast.Expr) {
	for _, file := range files {
		for node := range ast.Preorder(file) {
			if pair, ok := node.(*ast.KeyValueExpr); ok && types.ExprString(pair.Key) == field {
				values = append(values, pair.Value)
			}
		}
	}
	return values
}
