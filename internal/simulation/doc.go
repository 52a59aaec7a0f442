// Package simulation runs the real replica, jobs and fsm code on a virtual clock,
// under faults that one seed decides, and checks what the clients saw.
//
// A run has three parts. The cluster is founded; clients work while drives,
// leaders, clocks and the network fail and an operator rearranges the ranges; then
// the faults stop, and the cluster must repair itself. Every key's history, with a
// last read, must be linearizable on versions as well as values. While a table's mode
// is weak its copies must converge instead, on nothing below an acknowledged write.
//
// Raft, sockets and disks are modelled. So are the loops of packages leader and
// client, which use real timers: leader.go, tend.go, peers.go, modes.go and router.go
// follow them, and have to change when they do.
//
// Only one coroutine runs at a time, and all chance comes from the seed, so a run
// can be replayed. Nothing here may range over a map or read the real clock.
package simulation
