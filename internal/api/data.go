package api

import "time"

// The data methods, which a server runs on the caller's behalf.
const (
	Get         Method[GetArgs, GetResult]         = "get"
	GetNext     Method[GetArgs, Item]              = "get_next"
	GetPrevious Method[GetArgs, Item]              = "get_previous"
	Put         Method[PutArgs, PutResult]         = "put"
	Delete      Method[DeleteArgs, Empty]          = "delete"
	Scan        Method[ScanArgs, ScanResult]       = "scan"
	TableCreate Method[TableCreateArgs, TableInfo] = "table_create"
	TableList   Method[DataArgs, TableListResult]  = "table_list"
	TableAlter  Method[TableAlterArgs, TableInfo]  = "table_alter"
	TableDrop   Method[TableDropArgs, Empty]       = "table_drop"
)

// DataArgs is what every data method takes.
type DataArgs struct {
	TimeoutMS uint32 `msgpack:"timeout_ms,omitempty"`
}

// Timeout is 0 for the client's default.
func (a DataArgs) Timeout() time.Duration { return time.Duration(a.TimeoutMS) * time.Millisecond }

// GetArgs is a read of, or next to, one key.
type GetArgs struct {
	DataArgs
	Table       string `msgpack:"table,omitempty"`
	Key         []byte `msgpack:"key"`
	Consistency string `msgpack:"consistency,omitempty"`
}

// GetResult is a key's value.
type GetResult struct {
	Value   []byte `msgpack:"value"`
	Version string `msgpack:"version"`
	// ExpiresMS is a Unix time in milliseconds, or 0 for never.
	ExpiresMS uint64 `msgpack:"expires_ms,omitempty"`
}

// Item is a key with its value, which is nil in a scan of keys only.
type Item struct {
	Key       []byte `msgpack:"key"`
	Value     []byte `msgpack:"value"`
	Version   string `msgpack:"version"`
	ExpiresMS uint64 `msgpack:"expires_ms,omitempty"`
}

// DeleteArgs is a write without a value.
type DeleteArgs struct {
	DataArgs
	Table     string  `msgpack:"table,omitempty"`
	Key       []byte  `msgpack:"key"`
	IfVersion *string `msgpack:"if_version,omitempty"`
	WaitAll   bool    `msgpack:"wait_all,omitempty"`
}

// PutArgs is a write. Value is a pointer so that leaving it out is an error.
type PutArgs struct {
	DeleteArgs
	Value    *[]byte `msgpack:"value"`
	IfAbsent bool    `msgpack:"if_absent,omitempty"`
	// TTLMS is nil for the table's time to live, and 0 for none.
	TTLMS *uint64 `msgpack:"ttl_ms,omitempty"`
}

// PutResult is the version that a put stored.
type PutResult struct {
	Version string `msgpack:"version"`
}

// ScanArgs asks for one page of a scan.
type ScanArgs struct {
	DataArgs
	Table       string `msgpack:"table,omitempty"`
	Prefix      []byte `msgpack:"prefix,omitempty"`
	Start       []byte `msgpack:"start,omitempty"`
	End         []byte `msgpack:"end,omitempty"`
	After       []byte `msgpack:"after,omitempty"`
	Reverse     bool   `msgpack:"reverse,omitempty"`
	Limit       uint32 `msgpack:"limit,omitempty"`
	KeysOnly    bool   `msgpack:"keys_only,omitempty"`
	Consistency string `msgpack:"consistency,omitempty"`
}

// ScanResult is a page. With More, ask again with the last key as After.
type ScanResult struct {
	Items []Item `msgpack:"items"`
	More  bool   `msgpack:"more"`
}

// TableCreateArgs describes a new table.
type TableCreateArgs struct {
	DataArgs
	Name   string `msgpack:"name"`
	Hashed bool   `msgpack:"hashed,omitempty"`
	Mode   string `msgpack:"mode,omitempty"`
	TTLMS  uint64 `msgpack:"ttl_ms,omitempty"`
}

// TableAlterArgs changes a table. What is nil stays as it is.
type TableAlterArgs struct {
	DataArgs
	Name  string  `msgpack:"name"`
	Mode  *string `msgpack:"mode,omitempty"`
	TTLMS *uint64 `msgpack:"ttl_ms,omitempty"`
}

// TableDropArgs names the table to drop.
type TableDropArgs struct {
	DataArgs
	Name string `msgpack:"name"`
}

// TableInfo describes a table.
type TableInfo struct {
	Name     string `msgpack:"name"`
	ID       uint32 `msgpack:"id"`
	Hashed   bool   `msgpack:"hashed"`
	Mode     string `msgpack:"mode"`
	NextMode string `msgpack:"next_mode,omitempty"`
	TTLMS    uint64 `msgpack:"ttl_ms"`
	Dropping bool   `msgpack:"dropping"`
}

// TableListResult is every table, by name.
type TableListResult struct {
	Tables []TableInfo `msgpack:"tables"`
}
