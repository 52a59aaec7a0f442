package main

import "github.com/kinetickv/kinetickv/internal/ycsb"

// dataset is keys that several workloads share. They are loaded before the first.
type dataset struct {
	prefix    string
	valueSize int
	empty     bool // it is not loaded, as its workloads only insert
}

var (
	usual = dataset{prefix: "user", valueSize: 1 << 10}
	tiny  = dataset{prefix: "tiny", valueSize: 32}
	huge  = dataset{prefix: "huge", valueSize: 1 << 20, empty: true}
)

// workload is a row of a table.
type workload struct {
	name    string
	data    dataset
	ycsb    ycsb.Workload // unset for the load of data
	workers int           // 0 means -workers
	nearest bool
	// must is the multiple of etcd's rate that Kinetic KV has to reach, if any.
	must float64
	// extra ones run only if -workloads names them.
	extra bool
}

func (w workload) isLoad() bool { return w.ycsb == ycsb.Workload{} }

var updates = ycsb.Workload{Mix: ycsb.Mix{ycsb.Update: 100}, Distribution: ycsb.Zipfian}

// workloads run in this order. In each dataset, those that add keys come last.
var workloads = []workload{
	{name: "load", data: usual, must: 2.5},
	{name: "a", data: usual, ycsb: ycsb.Workloads["a"], must: 3},
	{name: "b", data: usual, ycsb: ycsb.Workloads["b"], must: 5},
	{name: "c", data: usual, ycsb: ycsb.Workloads["c"], must: 5},
	{name: "c-nearest", data: usual, ycsb: ycsb.Workloads["c"], nearest: true, must: 6},
	{name: "put-single", data: usual, ycsb: updates, workers: 1, must: 1},
	{name: "get-single", data: usual, ycsb: ycsb.Workloads["c"], workers: 1, must: 1},
	{name: "f", data: usual, ycsb: ycsb.Workloads["f"], extra: true},
	{name: "d", data: usual, ycsb: ycsb.Workloads["d"], extra: true},
	{name: "e", data: usual, ycsb: ycsb.Workloads["e"], must: 1.5},
	{name: "load-32b", data: tiny},
	{name: "a-32b", data: tiny, ycsb: ycsb.Workloads["a"]},
	{name: "b-32b", data: tiny, ycsb: ycsb.Workloads["b"], extra: true},
	{name: "c-32b", data: tiny, ycsb: ycsb.Workloads["c"]},
	{name: "c-nearest-32b", data: tiny, ycsb: ycsb.Workloads["c"], nearest: true, extra: true},
	{name: "e-32b", data: tiny, ycsb: ycsb.Workloads["e"], extra: true},
	{name: "put-1mib", data: huge, ycsb: ycsb.Workloads["load"], workers: 8, must: 2.5},
}
