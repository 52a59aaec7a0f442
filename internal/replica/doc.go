// Package replica keeps a key's copies consistent from the client's side, with
// nothing but standard Kinetic commands. There is no data leader.
//
// Every record on a drive obeys one rule: the higher version wins. Two steps
// are built on it:
//
//   - collect reads a quorum and takes the highest version.
//   - raise makes a quorum hold a record or a higher one.
//
// Quorums intersect, so a collect that starts after a raise has finished sees
// that record or a higher one. A write collects, picks a higher stamp once, and
// raises. A strong read collects, and raises what it found unless a quorum
// holds it already, so no later read can see less. Clocks only seed stamps;
// order never depends on them.
//
// All replies of one step carry the epoch of one row, and a drive serves one
// epoch at a time. A move fences its drives before it copies them, so a step
// either finished before the fence, and is copied, or fails and is repeated
// with the new row. Steps of one operation may therefore use different rows.
//
// A table's Rules vary whom those steps wait for: see chain.go and weak.go.
//
// The package touches the world only through Env and Router, so the same code
// runs against real drives and in a deterministic simulation.
package replica
