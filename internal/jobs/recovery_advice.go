package jobs

import (
	"fmt"
	"strings"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// This file tells an operator why a recovery holds a span back.

// explain names the drives that fail to bear a row out.
func (e Evidence) explain(s *fsm.State, row *rangetable.Row) string {
	var doubts []string
	for _, ref := range row.All() {
		switch {
		case ref.Lost || e.holds(ref, row):
		case e.heard(s, ref):
			doubts = append(doubts, fmt.Sprintf("drive %s has moved on", ref.Name))
		default:
			doubts = append(doubts, fmt.Sprintf("drive %s does not answer at %s", ref.Name, ref.Addr))
		}
	}
	why := strings.Join(append([]string{"too few drives bear out its last known row"}, doubts...), ", ") + advice(s)
	if e.looksAborted(s, row) {
		why += fmt.Sprintf("; if there are none, a move was being aborted, so run `kkv server resume --region %s --undo-moves`", s.Region)
	}
	return why
}

func (e Evidence) explainGap(s *fsm.State, gap rangetable.Span) string {
	for _, row := range s.Recovery.Hints {
		if row.Span.Overlaps(gap) {
			return e.explain(s, row)
		}
	}
	return "no drive or region that answers has a row for it" + advice(s)
}

func advice(s *fsm.State) string {
	return fmt.Sprintf("; start the drives that are down, and name any that were added or moved since with `kkv drive add ADDR --region %s`", s.Region)
}

// RecoveryConcerns says what a restored region still holds back, and what to do.
func RecoveryConcerns(s *fsm.State) (problems []string) {
	if !s.Recovering() {
		return nil
	}
	for _, u := range s.Recovery.Unsettled {
		problems = append(problems, fmt.Sprintf("region %s was restored, and leaves %v and its held drives untouched: %s", s.Region, u.Span, u.Why))
	}
	return problems
}
