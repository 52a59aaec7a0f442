package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

// choiceValue is a flag that takes one of a few words.
type choiceValue struct {
	value   *string
	choices []string
}

// choiceFlag adds such a flag, with completion. Its default is what value holds.
func choiceFlag(cmd *cobra.Command, value *string, name, shorthand, usage string, choices ...string) {
	cmd.Flags().VarP(choiceValue{value, choices}, name, shorthand, usage)
	completeFlag(cmd, name, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp))
}

func (c choiceValue) Set(text string) error {
	word := strings.ToLower(strings.TrimSpace(text))
	if !slices.Contains(c.choices, word) {
		return fmt.Errorf("%q is not one of %s", text, strings.Join(c.choices, ", "))
	}
	*c.value = word
	return nil
}

func (c choiceValue) String() string { return *c.value }

func (c choiceValue) Type() string { return strings.Join(c.choices, "|") }
