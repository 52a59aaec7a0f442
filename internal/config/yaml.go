package config

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxKeys bounds one mapping: the library compares every pair of keys.
const maxKeys = 4096

// ReadYAML decodes a user's YAML file into the struct that into points to. It
// refuses unknown and duplicate keys and a second document. An empty file leaves
// the struct as it is. Its errors are of type *Error.
func ReadYAML(path string, into any) error {
	root, err := parseFile(path)
	if err != nil || root == nil {
		return err
	}
	shapes := shapeChecker{path: path, seen: map[typedNode]bool{}}
	if err := shapes.check(root, reflect.TypeOf(into), "the file"); err != nil {
		return err
	}
	if err := root.Decode(into); err != nil {
		return libraryError(path, err)
	}
	return nil
}

// parseFile returns the file's only document, or nil if it has none.
func parseFile(path string) (*yaml.Node, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	}
	text = blankLine.ReplaceAll(text, nil)
	if at := falseSpace.FindIndex(text); at != nil {
		line := 1 + bytes.Count(text[:at[0]], []byte("\n"))
		return nil, errorAt(path, line, "this line has a no-break or wide space where YAML needs a plain one")
	}
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	var root *yaml.Node
	for {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return root, checkKeys(path, root)
		case err != nil:
			return nil, libraryError(path, err)
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case root != nil:
			return nil, errorAt(path, document.Line, "a second YAML document starts here; the file may hold only one")
		default:
			root = document.Content[0]
		}
	}
}

var (
	// blankLine matches white space that editors hide and YAML trips over, such as a lone tab.
	blankLine = regexp.MustCompile(`(?m)^[\t\p{Zs}]+$`)
	// falseSpace matches what pasting from a web page leaves in an indent or around a key.
	falseSpace   = regexp.MustCompile(`(?m)^[ -]*(?:[\w-]+:)?[^\P{Zs} ]|^[ -]*[\w-]+[^\P{Zs} ]+:`)
	quotedNumber = regexp.MustCompile(`^[-+]?\d+(\.\d+)?$`)
	libraryLine  = regexp.MustCompile(`(?s)^line (\d+): (.*)`)
)

// libraryError restates the YAML library's first complaint as file:line.
func libraryError(path string, err error) error {
	message, line := strings.TrimPrefix(err.Error(), "yaml: "), 0
	if typeErr, ok := errors.AsType[*yaml.TypeError](err); ok && len(typeErr.Errors) > 0 {
		message = typeErr.Errors[0]
	}
	if match := libraryLine.FindStringSubmatch(message); match != nil {
		line, _ = strconv.Atoi(match[1])
		message = match[2]
	}
	if strings.Contains(message, "cannot start any token") {
		line = max(line, 1) // the library leaves out the number of the first line
		message += " (indent with spaces, not tabs; quote a value that starts with @, % or `)"
	}
	return errorAt(path, line, "%s", message)
}

func isNull(node *yaml.Node) bool { return node.ShortTag() == "!!null" }

func resolve(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

// checkKeys refuses duplicate keys at any depth. The parser has bounded the depth.
func checkKeys(path string, node *yaml.Node) error {
	if node == nil {
		return nil
	}
	if node.Kind == yaml.MappingNode {
		if len(node.Content) > 2*maxKeys {
			return errorAt(path, node.Line, "more than %d keys", maxKeys)
		}
		lines := map[string]int{}
		for pair := range slices.Chunk(node.Content, 2) {
			key := resolve(pair[0]).Value
			if first, ok := lines[key]; ok {
				return errorAt(path, pair[0].Line, "duplicate key %q, first given on line %d", key, first)
			}
			lines[key] = pair[0].Line
		}
	}
	for _, child := range node.Content {
		if err := checkKeys(path, child); err != nil {
			return err
		}
	}
	return nil
}

type typedNode struct {
	node *yaml.Node
	typ  reflect.Type
}

// shapeChecker compares a document with the type it is to fill, so that errors speak
// of keys, lists and numbers rather than of Go types.
type shapeChecker struct {
	path string
	seen map[typedNode]bool // aliases can reach a node many times
}

func (c shapeChecker) check(node *yaml.Node, typ reflect.Type, name string) error {
	for node = resolve(node); typ.Kind() == reflect.Pointer; {
		typ = typ.Elem()
	}
	if isNull(node) || c.seen[typedNode{node, typ}] {
		return nil
	}
	c.seen[typedNode{node, typ}] = true
	switch target := reflect.New(typ).Interface().(type) {
	case yaml.Unmarshaler, *yaml.Node:
		return nil
	case interface{ UnmarshalText([]byte) error }:
		if err := target.UnmarshalText([]byte(node.Value)); err != nil {
			return errorAt(c.path, node.Line, "%s: %w", name, err)
		}
		return nil
	}
	switch typ.Kind() {
	case reflect.Struct, reflect.Map:
		return c.checkMapping(node, typ, name)
	case reflect.Slice, reflect.Array:
		return c.checkList(node, typ.Elem(), name)
	}
	return c.checkScalar(node, typ, name)
}

func (c shapeChecker) checkList(node *yaml.Node, element reflect.Type, name string) error {
	if node.Kind != yaml.SequenceNode {
		return errorAt(c.path, node.Line, "%s must be a list", name)
	}
	for _, item := range node.Content {
		if err := c.check(item, element, "an item of "+name); err != nil {
			return err
		}
	}
	return nil
}

func (c shapeChecker) checkScalar(node *yaml.Node, typ reflect.Type, name string) error {
	zero, want := reflect.Zero(typ), "a single value"
	whole := zero.CanInt() || zero.CanUint()
	switch {
	case typ.Kind() == reflect.Interface:
		return nil
	case whole:
		want = "a whole number in range"
	case zero.CanFloat():
		want = "a number such as 12.5"
	case typ.Kind() == reflect.Bool:
		want = "true or false"
	}
	if node.Kind != yaml.ScalarNode {
		return errorAt(c.path, node.Line, "%s must be %s", name, want)
	}
	if whole || zero.CanFloat() {
		if leadingZero.MatchString(node.Value) {
			return errorAt(c.path, node.Line, "%s: "+octalOrDecimal, name, node.Value)
		}
		if quotedNumber.MatchString(node.Value) {
			node.Tag, node.Style = "", 0 // templates quote numbers, and only one reading is possible
		}
	}
	// The library would drop a fraction silently.
	if whole && node.ShortTag() == "!!float" || node.Decode(reflect.New(typ).Interface()) != nil {
		return errorAt(c.path, node.Line, "%s must be %s, not %q%s", name, want, node.Value, commaHint(node.Value))
	}
	return nil
}

func (c shapeChecker) checkMapping(node *yaml.Node, typ reflect.Type, name string) error {
	if node.Kind != yaml.MappingNode {
		return errorAt(c.path, node.Line, "%s must hold lines of the form `key: value`", name)
	}
	fields := fieldsOf(typ)
	for pair := range slices.Chunk(node.Content, 2) {
		key, value := resolve(pair[0]), resolve(pair[1])
		field, known := fields[key.Value]
		switch {
		case key.ShortTag() == "!!merge" && value.Kind == yaml.SequenceNode:
			field = reflect.SliceOf(typ)
		case key.ShortTag() == "!!merge":
			field = typ
		case typ.Kind() == reflect.Map:
			field = typ.Elem()
		case !known:
			return unknownKey(c.path, key, slices.Sorted(maps.Keys(fields)))
		}
		if err := c.check(value, field, key.Value); err != nil {
			return err
		}
	}
	return nil
}

// fieldsOf maps a struct's YAML keys to their types.
func fieldsOf(typ reflect.Type) map[string]reflect.Type {
	fields := map[string]reflect.Type{}
	if typ.Kind() != reflect.Struct {
		return fields
	}
	for field := range typ.Fields() {
		name, options, _ := strings.Cut(field.Tag.Get("yaml"), ",")
		switch {
		case strings.Contains(options, "inline"):
			maps.Copy(fields, fieldsOf(field.Type))
		case !field.IsExported() || name == "-":
		case name == "":
			fields[strings.ToLower(field.Name)] = field.Type
		default:
			fields[name] = field.Type
		}
	}
	return fields
}

func unknownKey(path string, key *yaml.Node, known []string) error {
	if nearest := Nearest(key.Value, known); nearest != "" {
		return errorAt(path, key.Line, "unknown key %q; did you mean %q?", key.Value, nearest)
	}
	return errorAt(path, key.Line, "unknown key %q", key.Value)
}
