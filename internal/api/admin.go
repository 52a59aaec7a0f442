package api

import (
	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/rangetable"
)

// The operator's methods. Status and Jobs cover the whole cluster. The others
// act in Header.Region, or for a key in the region that owns it.
const (
	Status       Method[Header, StatusResult]    = "status"
	Ranges       Method[Header, RangesResult]    = "ranges"
	Jobs         Method[Header, JobsResult]      = "jobs"
	JobControl   Method[JobControlArgs, Empty]   = "job_control"
	RangeSplit   Method[RangeArgs, Plan]         = "range_split"
	RangeScrub   Method[RangeArgs, Plan]         = "range_scrub"
	RangeHand    Method[RangeArgs, Plan]         = "range_handover"
	DriveAdd     Method[DriveAddArgs, DriveInfo] = "drive_add"
	DriveDrain   Method[DriveDrainArgs, Plan]    = "drive_drain"
	RegionRetire Method[RegionRetireArgs, Plan]  = "region_retire"
	RegionEvict  Method[RegionEvictArgs, Plan]   = "region_evict"
)

// StatusResult is the cluster as the regions that answered see it.
type StatusResult struct {
	Cluster string `msgpack:"cluster" json:"cluster"`
	// Healthy means that Problems is empty.
	Healthy bool `msgpack:"healthy" json:"healthy"`
	Ranges  int  `msgpack:"ranges" json:"ranges"`
	// UnderReplicated ranges have fewer than three current copies on drives known
	// to be up; Unavailable ones have no majority.
	UnderReplicated int `msgpack:"under_replicated" json:"under_replicated"`
	Unavailable     int `msgpack:"unavailable" json:"unavailable"`
	Jobs            int `msgpack:"jobs" json:"jobs"`
	// Leaders leaves out regions that have none.
	Leaders  map[string]string `msgpack:"leaders" json:"leaders"`
	Regions  []RegionInfo      `msgpack:"regions" json:"regions"`
	Problems []string          `msgpack:"problems" json:"problems"`
	Warnings []string          `msgpack:"warnings" json:"warnings"`
}

// RegionInfo is one region's part of the status.
type RegionInfo struct {
	Name      string  `msgpack:"name" json:"name"`
	Latitude  float64 `msgpack:"latitude" json:"latitude"`
	Longitude float64 `msgpack:"longitude" json:"longitude"`
	Standing  string  `msgpack:"standing" json:"standing"`
	// Reachable means that its leader answered. Without that, Drives is empty.
	Reachable bool         `msgpack:"reachable" json:"reachable"`
	Ranges    int          `msgpack:"ranges" json:"ranges"` // that it owns
	Servers   []ServerInfo `msgpack:"servers" json:"servers"`
	Drives    []DriveInfo  `msgpack:"drives" json:"drives"`
}

// ServerInfo is a metadata server. Role is leader, voter, joining or unknown.
type ServerInfo struct {
	Name  string `msgpack:"name" json:"name"`
	Addr  string `msgpack:"addr" json:"addr"`
	Role  string `msgpack:"role" json:"role"`
	Alive bool   `msgpack:"alive" json:"alive"`
	// Behind is how many entries of its leader's log it lacks.
	Behind uint64 `msgpack:"behind" json:"behind"`
	Error  string `msgpack:"error,omitempty" json:"error,omitempty"` // what is wrong with its disk
}

// DriveInfo is a drive. Use is pending (not enrolled), emptying, spare, reserved,
// holding, shelved or held; Health is up, silent, dead, wiped or unknown.
type DriveInfo struct {
	Name     string `msgpack:"name" json:"name"`
	Region   string `msgpack:"region" json:"region"`
	Addr     string `msgpack:"addr" json:"addr"`
	WWN      string `msgpack:"wwn" json:"wwn"`
	Use      string `msgpack:"use" json:"use"`
	Health   string `msgpack:"health" json:"health"`
	Draining bool   `msgpack:"draining" json:"draining"`
	Used     uint64 `msgpack:"used" json:"used"`
	Capacity uint64 `msgpack:"capacity" json:"capacity"`
	Error    string `msgpack:"error,omitempty" json:"error,omitempty"` // why it is not up or not enrolled
	// Engine is empty for hardware, and until the drive has answered the present leader.
	Engine string `msgpack:"engine" json:"engine"`
	// Durable is false for a volatile drive, and for one that is not enrolled.
	Durable bool `msgpack:"durable" json:"durable"`
}

// RangesResult is every range that a reachable region knows, in key order.
type RangesResult struct {
	Ranges []RangeInfo `msgpack:"ranges"`
}

// RangeInfo is a row with what is known of its copies.
type RangeInfo struct {
	Row *rangetable.Row `msgpack:"row"`
	// Copies counts those that are current and on drives known to be up.
	Copies int `msgpack:"copies"`
	// Used and Capacity are the fullest copy's.
	Used     uint64 `msgpack:"used"`
	Capacity uint64 `msgpack:"capacity"`
}

// JobsResult is the running jobs, then the last that ended.
type JobsResult struct {
	Jobs        []JobInfo `msgpack:"jobs"`
	Unreachable []string  `msgpack:"unreachable"` // regions whose jobs are missing
}

// JobInfo is a job. Its region and id name it.
type JobInfo struct {
	Region string    `msgpack:"region" json:"region"`
	ID     fsm.JobID `msgpack:"id" json:"id"`
	Kind   fsm.Kind  `msgpack:"kind" json:"kind"`
	Step   fsm.Step  `msgpack:"step" json:"step"`
	// Range is left to whoever prints JSON, since its keys need not be text.
	Range  rangetable.Span `msgpack:"range" json:"-"`
	Reason string          `msgpack:"reason" json:"reason"`
	// Progress estimates how much of the job is done, from 0 to 1.
	Progress  float64 `msgpack:"progress" json:"progress"`
	Copied    uint64  `msgpack:"copied" json:"copied"`         // bytes
	Rate      uint64  `msgpack:"rate" json:"rate"`             // bytes a second, lately
	RateLimit uint64  `msgpack:"rate_limit" json:"rate_limit"` // 0: none
	Paused    bool    `msgpack:"paused" json:"paused"`
	Waiting   string  `msgpack:"waiting" json:"waiting"` // what holds it up, if anything
	Outcome   string  `msgpack:"outcome" json:"outcome"`
	Started   int64   `msgpack:"started" json:"started"` // Unix seconds
	Ended     int64   `msgpack:"ended" json:"ended"`     // 0 while it runs
}

// JobControlArgs pauses, resumes, limits or cancels a job.
type JobControlArgs struct {
	Header
	Job       fsm.JobID `msgpack:"job"`
	Paused    *bool     `msgpack:"paused,omitempty"`
	RateLimit *uint64   `msgpack:"rate_limit,omitempty"` // bytes a second; 0 is the server's setting
	Cancel    bool      `msgpack:"cancel,omitempty"`
	DryRun    bool      `msgpack:"dry_run,omitempty"`
}

// RangeArgs names the range that holds a routing key. A split cuts at that key.
type RangeArgs struct {
	KeyArgs
	To     string `msgpack:"to,omitempty"` // the new owner, in a handover
	DryRun bool   `msgpack:"dry_run,omitempty"`
}

// Plan says what a command set going or, in a dry run, would.
type Plan struct {
	Steps []string `msgpack:"steps" json:"steps"`
	// Region and Job name the job, if the command started just one.
	Region string    `msgpack:"region,omitempty" json:"region,omitempty"`
	Job    fsm.JobID `msgpack:"job,omitempty" json:"job,omitempty"`
}

// DriveAddArgs adds a drive, or gives a known name a new address. Name defaults
// to that of the drive already enrolled from there, or else to the address.
type DriveAddArgs struct {
	Header
	fsm.Slot
	// Rejoin is set by a drive that announces itself. It undoes no drain.
	Rejoin bool `msgpack:"rejoin,omitempty"`
}

// DriveDrainArgs names a drive to empty and forget.
type DriveDrainArgs struct {
	Header
	Name   string `msgpack:"name"`
	DryRun bool   `msgpack:"dry_run,omitempty"`
}

// RegionRetireArgs retires Header.Region.
type RegionRetireArgs struct {
	Header
	DryRun bool `msgpack:"dry_run,omitempty"`
}

// RegionEvictArgs evicts lost regions, with Header.Region as their heir.
type RegionEvictArgs struct {
	Header
	Lost   []string `msgpack:"lost"`
	DryRun bool     `msgpack:"dry_run,omitempty"`
}
