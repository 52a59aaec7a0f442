package main

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kinetickv/kinetickv/internal/surface"
)

// A flag's name is also its key in a config file, and gives its variable.
func TestBaselineOfFlags(t *testing.T) { surface.Check(t, "flags", flagLines(newRootCommand())) }

func flagLines(cmd *cobra.Command) []string {
	path := cmd.CommandPath()
	lines := []string{path}
	for _, alias := range cmd.Aliases {
		lines = append(lines, path+", also "+alias)
	}
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		// Every client command accepts these two, though it shows them only where they matter.
		if flag.Hidden && flag.Name != "table" && flag.Name != "consistency" {
			return
		}
		lines = append(lines, fmt.Sprintf("%s --%s, default %q", path, flag.Name, flag.DefValue))
		for value := range strings.SplitSeq(flag.Value.Type(), "|") { // so that one more choice is no break
			lines = append(lines, fmt.Sprintf("%s --%s takes %s", path, flag.Name, value))
		}
		if flag.Shorthand != "" {
			lines = append(lines, fmt.Sprintf("%s --%s, also -%s", path, flag.Name, flag.Shorthand))
		}
	})
	for _, child := range cmd.Commands() {
		lines = append(lines, flagLines(child)...)
	}
	return lines
}
