package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

// FileFlag is the flag that names the YAML file.
const FileFlag = "config"

const (
	pathAnnotation     = "kkv_path"
	explicitAnnotation = "kkv_explicit"
)

// MarkPath says that the named flags hold paths: one given in a file is relative to
// that file. The flags must exist.
func MarkPath(flags *pflag.FlagSet, names ...string) { mark(flags, pathAnnotation, names) }

// MarkExplicit says that the named flags count only on the command line, because a
// setting that was meant for another command would destroy data. The flags must exist.
func MarkExplicit(flags *pflag.FlagSet, names ...string) { mark(flags, explicitAnnotation, names) }

func mark(flags *pflag.FlagSet, annotation string, names []string) {
	for _, name := range names {
		if err := flags.SetAnnotation(name, annotation, nil); err != nil {
			panic(err)
		}
	}
}

// passOver reports whether flag takes no setting from source, and then tells the user.
func passOver(cmd *cobra.Command, flag *pflag.Flag, source string) bool {
	_, explicit := flag.Annotations[explicitAnnotation]
	if explicit {
		cmd.PrintErrf("%s: ignoring %s: --%s counts only on the command line\n", cmd.Root().Name(), source, flag.Name)
	}
	return explicit
}

// Variable returns the name of a flag's environment variable.
func Variable(flag string) string {
	return "KKV_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// Bind sets the flags of cmd that its command line left out: from their variables,
// or else from the file that FileFlag names. An empty variable counts as absent. A
// flag so set counts as changed. Errors are of type *Error.
func Bind(cmd *cobra.Command) error {
	flags := cmd.Flags()
	var failure error
	flags.VisitAll(func(flag *pflag.Flag) {
		value := os.Getenv(Variable(flag.Name))
		if failure != nil || value == "" || flag.Changed || flag.Name == "help" || passOver(cmd, flag, Variable(flag.Name)) {
			return
		}
		if err := set(flag, value); err != nil {
			failure = &Error{Source: Variable(flag.Name), Err: err}
		}
	})
	if file := flags.Lookup(FileFlag); failure == nil && file != nil && file.Value.String() != "" {
		return BindFile(cmd, file.Value.String())
	}
	return failure
}

// BindFile sets the flags of cmd that are still unset from a YAML file. Keys that
// belong to other commands of the same program are ignored.
func BindFile(cmd *cobra.Command, path string) error {
	root, err := parseFile(path)
	if err != nil || root == nil {
		return err
	}
	if root.Kind != yaml.MappingNode {
		return errorAt(path, root.Line, "the file must hold lines of the form `key: value`")
	}
	known := keysOf(cmd.Root())
	for pair := range slices.Chunk(root.Content, 2) {
		key, value := resolve(pair[0]), resolve(pair[1])
		if key.Value == FileFlag {
			return errorAt(path, key.Line, "one configuration file cannot name another")
		}
		if !slices.Contains(known, key.Value) {
			return unknownKey(path, key, known)
		}
		flag := cmd.Flags().Lookup(key.Value)
		if flag == nil || flag.Changed || isNull(value) || passOver(cmd, flag, fmt.Sprintf("line %d of %q", key.Line, path)) {
			continue
		}
		if err := setFromNode(flag, value, filepath.Dir(path)); err != nil {
			return errorAt(path, key.Line, "%s: %w", key.Value, err)
		}
	}
	return nil
}

// keysOf lists the flags of a command and of all below it, sorted.
func keysOf(cmd *cobra.Command) []string {
	var keys []string
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if flag.Name != "help" && flag.Name != FileFlag {
			keys = append(keys, flag.Name)
		}
	})
	for _, child := range cmd.Commands() {
		keys = append(keys, keysOf(child)...)
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

func setFromNode(flag *pflag.Flag, node *yaml.Node, dir string) error {
	items := []*yaml.Node{node}
	if _, list := flag.Value.(pflag.SliceValue); list && node.Kind == yaml.SequenceNode {
		items = node.Content
	}
	_, isPath := flag.Annotations[pathAnnotation]
	for _, item := range items {
		if item = resolve(item); item.Kind != yaml.ScalarNode {
			return errors.New("expected a single value, not a list or `key: value`")
		}
		if isNull(item) {
			continue
		}
		value := item.Value
		if isPath {
			value = relativeTo(dir, value)
		}
		if err := set(flag, value); err != nil {
			return err
		}
	}
	return nil
}

// relativeTo also expands ~, as the shell would have on a command line.
func relativeTo(dir, path string) string {
	if home, err := os.UserHomeDir(); err == nil && (path == "~" || strings.HasPrefix(path, "~/")) {
		return filepath.Join(home, path[1:])
	}
	if path == "" || path == "-" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

func set(flag *pflag.Flag, value string) error {
	switch kind := flag.Value.Type(); {
	case strings.HasPrefix(kind, "int"), strings.HasPrefix(kind, "uint"):
		if value = strings.TrimSpace(value); leadingZero.MatchString(value) {
			return fmt.Errorf(octalOrDecimal, value)
		}
	case kind == "bool":
		switch value = strings.ToLower(strings.TrimSpace(value)); value {
		case "yes", "y", "on":
			value = "true"
		case "no", "n", "off":
			value = "false"
		}
	}
	if err := flag.Value.Set(value); err != nil {
		return Explain(flag, value, err)
	}
	flag.Changed = true
	return nil
}

// Explain restates the error of a flag's Set without the names of Go's parsers.
func Explain(flag *pflag.Flag, value string, err error) error {
	switch kind := flag.Value.Type(); {
	case kind == "bool":
		return fmt.Errorf("%q is neither true nor false", value)
	case strings.HasPrefix(kind, "int"):
		return fmt.Errorf("%q is not a whole number in range%s", value, commaHint(value))
	case strings.HasPrefix(kind, "uint"):
		return fmt.Errorf("%q is not a whole number from 0 up", value)
	case strings.HasPrefix(kind, "float"):
		return fmt.Errorf("%q is not a number such as 1.5%s", value, commaHint(value))
	}
	return err
}
