package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/cli/show"
	"github.com/kinetickv/kinetickv/rangetable"
)

// rowJSON says where a range is. Targets is empty unless it is moving, and Tail
// unless the writes of chain tables end on one of its drives.
type rowJSON struct {
	Range   spanJSON         `json:"range"`
	Epoch   rangetable.Epoch `json:"epoch"`
	Owner   string           `json:"owner"`
	Drives  []copyJSON       `json:"drives"`
	Targets []copyJSON       `json:"targets"`
	Tail    string           `json:"tail,omitempty"`
}

// spanJSON has an empty end if it is unbounded.
type spanJSON struct {
	Start       *string `json:"start,omitempty"`
	StartBase64 []byte  `json:"start_base64,omitempty"`
	End         *string `json:"end,omitempty"`
	EndBase64   []byte  `json:"end_base64,omitempty"`
}

func newSpanJSON(span rangetable.Span) (j spanJSON) {
	j.Start, j.StartBase64 = lossless(span.Start)
	j.End, j.EndBase64 = lossless(span.End)
	return j
}

type copyJSON struct {
	Name   string `json:"name"`
	Region string `json:"region"`
	Addr   string `json:"addr"`
	WWN    string `json:"wwn"`
	State  string `json:"state"`
}

type locationJSON struct {
	rowJSON
	Current bool         `json:"current"`
	Why     string       `json:"why"`
	Demand  []demandJSON `json:"demand"`
}

type demandJSON struct {
	Region  string `json:"region"`
	Nearest uint64 `json:"nearest"`
	Strong  uint64 `json:"strong"`
	Writes  uint64 `json:"writes"`
}

func newRowJSON(row *rangetable.Row) rowJSON {
	j := rowJSON{Range: newSpanJSON(row.Span), Epoch: row.Epoch, Owner: row.Owner, Drives: copiesJSON(row.Drives), Targets: copiesJSON(row.Targets)}
	if row.Tail != rangetable.NoTail {
		j.Tail = row.Last().Name
	}
	return j
}

func copiesJSON(drives []rangetable.Drive) []copyJSON {
	copies := make([]copyJSON, len(drives))
	for i, d := range drives {
		copies[i] = copyJSON{Name: d.Name, Region: d.Region, Addr: d.Addr, WWN: d.WWN, State: copyState(d)}
	}
	return copies
}

func copyState(d rangetable.Drive) string {
	switch {
	case d.Lost:
		return "lost"
	case d.Behind:
		return "behind"
	}
	return "current"
}

// copyNames lists drives in one cell, and marks those that are not current.
func copyNames(drives []rangetable.Drive) string {
	names := make([]string, len(drives))
	for i, d := range drives {
		if names[i] = d.Name; d.Lost || d.Behind {
			names[i] += " (" + copyState(d) + ")"
		}
	}
	return strings.Join(names, ", ")
}

func newLocateCommand() *cobra.Command {
	return keyCommand(&cobra.Command{
		Use:   "locate KEY",
		Short: "Show which drives hold a key, and why",
		Long: `Show a key's range, the drives that hold it (the original first), their tail if it has one,
why it is there, and which regions have used it lately. The key need not exist.`,
		Example: `  kkv locate greeting
  kkv locate greeting -o json | jq -r '.drives[].addr'`,
		Args: arguments(1, 1),
	}, func(ctx context.Context, s *session, args []string) error {
		at, err := s.locate(ctx, args[0])
		if err != nil {
			return err
		}
		j := locationJSON{rowJSON: newRowJSON(at.Row), Current: at.Current, Why: at.Why, Demand: []demandJSON{}}
		for _, d := range at.Demand {
			j.Demand = append(j.Demand, demandJSON(d))
		}
		return s.result(j, func() { s.printLocation(at) })
	})
}

func (s *session) locate(ctx context.Context, argument string) (client.Location, error) {
	table, key, err := s.openKey(ctx, argument)
	if err != nil {
		return client.Location{}, err
	}
	return table.Locate(ctx, key)
}

func (s *session) printLocation(at client.Location) {
	facts := show.NewTable(s.out)
	facts.Row("Range:", at.Row.Span.String())
	facts.Row("Owner:", at.Row.Owner)
	facts.Row("Epoch:", at.Row.Epoch.String())
	switch at.Row.Tail {
	case rangetable.NoTail:
	case rangetable.TailJoining:
		facts.Row("Tail:", at.Row.Last().Name+", for chain tables, once it has caught up")
	case rangetable.TailLeased:
		facts.Row("Tail:", at.Row.Last().Name+", for chain tables")
	case rangetable.TailLeaving:
		facts.Row("Tail:", at.Row.Last().Name+", for chain tables, until its leases have run out")
	}
	if at.Why != "" {
		facts.Row("Why:", at.Why)
	}
	if at.Row.SplitAt != "" {
		facts.Row("Splitting at:", fmt.Sprintf("%+q", string(at.Row.SplitAt)))
	}
	if !at.Current {
		facts.Row("Note:", "the owner did not answer, so this may be out of date")
	}
	facts.Flush()

	s.linef("")
	copies, role := show.NewTable(s.out, "COPY", "DRIVE", "REGION", "ADDRESS", "STATE"), "original"
	for _, d := range at.Row.Drives {
		copies.Row(role, d.Name, d.Region, d.Addr, copyState(d))
		role = "backup"
	}
	for _, d := range at.Row.Targets {
		copies.Row("target", d.Name, d.Region, d.Addr, "moving in")
	}
	copies.Flush()

	if len(at.Demand) > 0 {
		s.linef("")
		demand := show.NewTable(s.out, "USED FROM", "NEAREST READS", "STRONG READS", "WRITES")
		for _, d := range at.Demand {
			demand.Row(d.Region, fmt.Sprint(d.Nearest), fmt.Sprint(d.Strong), fmt.Sprint(d.Writes))
		}
		demand.Flush()
	}
}
