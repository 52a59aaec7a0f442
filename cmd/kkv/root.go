package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
)

func init() { cobra.EnableCommandSorting = false } // help lists commands in the order of use

// run executes one command line and returns its exit code.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(append([]string{}, args...)) // cobra takes nil to mean os.Args
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	root.InitDefaultCompletionCmd()
	started := false
	prepare(root, &started)

	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitOK
	}
	fmt.Fprintln(stderr, "kkv:", show.Lines(err.Error()))
	if started {
		return exitCode(err)
	}
	// Whatever stops a command before it starts is a fault in how it was called.
	if _, inConfig := errors.AsType[*config.Error](err); !inConfig {
		fmt.Fprintf(stderr, "See '%s --help'.\n", cmd.CommandPath())
	}
	return exitUsage
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "kkv",
		Short: "A key-value store that spans regions, on Kinetic drives",
		Long: `Kinetic KV is a key-value store that spans regions, on Kinetic drives.

Every flag can also be set by a variable (--drive-capacity by KKV_DRIVE_CAPACITY) or by
a key in the YAML file that --config names. A flag beats a variable, which beats the file.
A few that could harm data, such as --ttl, count only on the command line.

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 not found, 4 condition failed,
5 outcome unknown.`,
		Example: `  kkv dev &                   # a whole cluster on this machine
  kkv put greeting hello
  kkv get greeting
  kkv status`,
		Version:       buildVersion().Version,
		SilenceErrors: true,
		SilenceUsage:  true,
		// Subcommands must not set this hook: theirs would replace it.
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.HasParent() || cmd.Name() == "help" || cmd.Name() == cobra.ShellCompRequestCmd {
				return nil
			}
			return config.Bind(cmd)
		},
	}
	root.PersistentFlags().String(config.FileFlag, "", "YAML `file` of settings, keyed by flag name")
	root.SetFlagErrorFunc(explainFlagError)
	root.SetVersionTemplate("kkv {{.Version}}\n")
	root.SetHelpCommand(newHelpCommand())
	addGroup(root, "Run a cluster:", newDevCommand(), newInitCommand(), withServerAdmin(newServerCommand()), withDriveAdmin(newDriveCommand()))
	addGroup(root, "Read and write:", newPutCommand(), newGetCommand(), newDelCommand(), newScanCommand(), newTableCommand(),
		newExportCommand(), newImportCommand())
	addGroup(root, "Store objects:", newBucketCommand(), newObjectCommand(), newS3Command(), newMountCommand())
	addGroup(root, "Operate a cluster:", newStatusCommand(), newLocateCommand(), newJobsCommand(), newRangeCommand(), newRegionCommand(),
		newHealthCommand(), newCredentialCommand(), newCertCommand(), newSnapshotCommand())
	root.AddCommand(newBenchCommand(), newDrillCommand(), newSimCommand(), newVersionCommand())
	return root
}

// newHelpCommand differs from cobra's in that it fails on an unknown topic.
func newHelpCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "help [COMMAND]",
		Short:   "Explain a command",
		Example: "  kkv help table create",
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, rest, _ := cmd.Root().Find(args)
			if err := noSuchCommand(topic, rest); err != nil {
				return usageError("%w", err)
			}
			topic.InitDefaultHelpFlag()
			return topic.Help()
		},
	}
}

func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// prepare makes cmd and all below it refuse unknown subcommands, which cobra would
// answer with help and success, and note when they start to run.
func prepare(cmd *cobra.Command, started *bool) {
	if !cmd.Runnable() {
		cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
		cmd.Args = nil
	}
	if cmd.HasSubCommands() {
		cmd.Args = noSuchCommand
	}
	if body := cmd.RunE; body != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return body(cmd, args)
		}
	}
	for _, child := range cmd.Commands() {
		prepare(child, started)
	}
}

func noSuchCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	var names []string
	for _, child := range cmd.Commands() {
		names = append(names, child.Name())
	}
	return fmt.Errorf("unknown command %q for %q%s", args[0], cmd.CommandPath(), suggest("", args[0], names))
}

// suggest returns the end of an error message that proposes a spelling, if one is close.
func suggest(prefix, word string, candidates []string) string {
	if nearest := config.Nearest(word, candidates); nearest != "" {
		return fmt.Sprintf("; did you mean %s%s?", prefix, nearest)
	}
	return ""
}

func explainFlagError(cmd *cobra.Command, err error) error {
	if bad, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		return fmt.Errorf("--%s: %w", bad.GetFlag().Name, config.Explain(bad.GetFlag(), bad.GetValue(), bad.Unwrap()))
	}
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	if unknown.GetSpecifiedShortnames() != "" {
		return fmt.Errorf("%w; put -- before arguments that start with a dash", err)
	}
	var names []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) { names = append(names, flag.Name) })
	return fmt.Errorf("%w%s", err, suggest("--", unknown.GetSpecifiedName(), names))
}

// arguments accepts from least to most arguments, or any number from least if most is negative.
func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		usage := strings.TrimSuffix(cmd.UseLine(), " [flags]")
		switch {
		case len(args) < least:
			return fmt.Errorf("too few arguments; usage: %s", usage)
		case most >= 0 && len(args) > most:
			return fmt.Errorf("unexpected argument %q; usage: %s", args[most], usage)
		}
		return nil
	}
}
