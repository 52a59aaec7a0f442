package jobs

import (
	"fmt"
	"slices"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/rangetable"
)

// CatalogueDue reports whether the region has yet to commit that generation of the
// catalogue, and why it cannot now.
func CatalogueDue(s *fsm.State, view View, generation uint64) (due bool, err error) {
	for _, row := range s.Owned() {
		// A range whose new epoch no majority can take would stop, for every table.
		if due = due || row.Catalogue < generation; row.Catalogue < generation && !view.Majority(row.Drives) {
			return true, fmt.Errorf("too few drives of range %v are up", row.Span)
		}
	}
	return due || s.Catalogue < generation, nil
}

// Fenced returns the owned ranges that no client with an older catalogue can use.
func Fenced(s *fsm.State, view View, args api.CatalogueArgs) (result api.CatalogueResult) {
	for _, row := range s.Owned() {
		// A tail that is not fenced may still be read under the old mode's leases.
		leased := row.Tail != rangetable.NoTail && !view.reached(*row.Last(), row.Epoch)
		if args.Settled && (leased || (row.Needs.Has(rangetable.NeedSettling) && s.Notes(row.Span.Start).Settled < args.Generation)) {
			result.Settling = append(result.Settling, row.Span)
			continue
		}
		// A majority stops quorums. The others that are up must follow too, or they
		// would go on serving nearest reads.
		all := row.All()
		lagging := slices.ContainsFunc(all, func(ref rangetable.Drive) bool { return view.Up(ref) && !view.reached(ref, row.Epoch) })
		quorum := row.Quorum(func(id rangetable.DriveID) bool { return view.reached(all[rangetable.Index(all, id)], row.Epoch) })
		if row.Catalogue >= args.Generation && !lagging && quorum {
			result.Fenced = append(result.Fenced, row.Span)
		}
	}
	return result
}
