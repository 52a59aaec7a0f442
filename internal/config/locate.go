package config

import (
	"errors"
	"slices"

	"go.yaml.in/yaml/v3"
)

// placed is an error about one item of a list.
type placed struct {
	error
	list  string
	index int
}

func (p placed) Unwrap() error { return p.error }

// InItem marks err as being about an item of the list under a key, for Locate. Marks
// nest as the lists do. It returns nil for nil.
func InItem(list string, index int, err error) error {
	if err == nil {
		return nil
	}
	return placed{err, list, index}
}

// Locate makes an *Error of a fault that was found after ReadYAML had read path. It has
// the line of the innermost item that InItem marked.
func Locate(path string, fault error) error {
	located := &Error{Source: path, Err: fault}
	node, _ := parseFile(path) // without it there is no line to give
	for mark, ok := errors.AsType[placed](fault); ok && node != nil; mark, ok = errors.AsType[placed](mark.error) {
		if node = itemOf(resolve(node), mark); node != nil {
			located.Line = node.Line
		}
	}
	return located
}

func itemOf(mapping *yaml.Node, mark placed) *yaml.Node {
	if mapping.Kind != yaml.MappingNode {
		return nil
	}
	for pair := range slices.Chunk(mapping.Content, 2) {
		if items := resolve(pair[1]).Content; pair[0].Value == mark.list && mark.index < len(items) {
			return items[mark.index]
		}
	}
	return nil
}
