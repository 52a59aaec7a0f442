package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/internal/config"
)

// completionTimeout bounds how long a press of Tab can hang the shell.
const completionTimeout = 2 * time.Second

const argumentAnnotation = "kkv_argument"

// nameSource asks the cluster for the names of one kind of thing.
type nameSource func(context.Context, *session) ([]string, error)

// completes is the annotation of a client command whose arguments name a table, a
// region, a drive, a job or a credential.
func completes(kind string) map[string]string { return map[string]string{argumentAnnotation: kind} }

func completeFlag(cmd *cobra.Command, name string, complete cobra.CompletionFunc) {
	if err := cmd.RegisterFlagCompletionFunc(name, complete); err != nil {
		panic(err) // there is no such flag
	}
}

// regionFlag adds a flag to a client command, which completes as its --region does.
func regionFlag(cmd *cobra.Command, value *string, name, usage string) {
	cmd.Flags().StringVar(value, name, "", usage)
	complete, _ := cmd.GetFlagCompletionFunc("region")
	completeFlag(cmd, name, complete)
}

func (s *session) argumentCompleter() cobra.CompletionFunc {
	sources := map[string]nameSource{"table": tableNames, "region": regionNames, "drive": driveNames, "job": jobNames, "credential": credentialNames}
	source := sources[s.cmd.Annotations[argumentAnnotation]]
	return func(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		if source == nil || (len(args) > 0 && !strings.Contains(cmd.Use, "...")) {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return s.completer(source)(cmd, args, typed)
	}
}

// completer offers a source's names. If anything goes wrong it offers none.
func (s *session) completer(source nameSource) cobra.CompletionFunc {
	return func(cmd *cobra.Command, _ []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
		if config.Bind(cmd) != nil {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), completionTimeout)
		defer cancel()
		defer s.close(false)
		names, _ := source(ctx, s)
		names = slices.DeleteFunc(names, func(name string) bool { return !strings.HasPrefix(name, typed) || show.Text(name) != name })
		slices.Sort(names)
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}

func tableNames(ctx context.Context, s *session) (names []string, err error) {
	tables, err := s.tables(ctx)
	for _, table := range tables {
		names = append(names, table.Name)
	}
	return names, err
}

func regionNames(ctx context.Context, s *session) ([]string, error) {
	op, err := s.dial(ctx)
	if err != nil {
		return nil, err
	}
	return op.regions, nil
}

func driveNames(ctx context.Context, s *session) (names []string, err error) {
	status, err := dialAndSurvey(ctx, s, api.Status)
	drives, _ := drivesOf(status)
	for _, drive := range drives {
		names = append(names, drive.Name)
	}
	return names, err
}

func jobNames(ctx context.Context, s *session) (names []string, err error) {
	list, err := dialAndSurvey(ctx, s, api.Jobs)
	for _, job := range slices.DeleteFunc(list.Jobs, hasEnded) {
		names = append(names, jobName(job.Region, job.ID))
	}
	return names, err
}
