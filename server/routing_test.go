package server_test

import (
	"fmt"
	"reflect"
	"slices"
	"testing"

	"github.com/kinetickv/kinetickv/fsm"
	"github.com/kinetickv/kinetickv/internal/api"
	"github.com/kinetickv/kinetickv/internal/dev"
	"github.com/kinetickv/kinetickv/internal/rpc"
	"github.com/kinetickv/kinetickv/internal/testutil"
	"github.com/kinetickv/kinetickv/rangetable"
)

func rows(t *testing.T, addr string) (rows []*rangetable.Row) {
	t.Helper()
	result, err := ask(t, addr, api.Ranges, api.Header{})
	must(t, err)
	for _, info := range result.Ranges {
		rows = append(rows, info.Row)
	}
	return rows
}

func kindOfLookup(row *rangetable.Row, region string) string {
	switch {
	case row.Owner == region:
		return api.Original
	case row.Involves(region):
		return api.Backup
	}
	return api.Referral
}

func checkLookup(found api.LookupResult, kind string, row *rangetable.Row) error {
	switch {
	case found.Kind != kind:
		return fmt.Errorf("got %q, want %q", found.Kind, kind)
	case kind != api.Referral && (found.Row == nil || found.Row.Span != row.Span || found.Row.Owner != row.Owner || len(found.Row.Drives) != 3):
		return fmt.Errorf("got the row %+v, want %+v", found.Row, row)
	case kind == api.Referral && (found.Row != nil || found.Owner == nil || found.Owner.Name != row.Owner || len(found.Owner.Servers) != 3):
		return fmt.Errorf("got the row %+v and a referral to %+v, want one to %s", found.Row, found.Owner, row.Owner)
	}
	return nil
}

func TestTheThreeLookups(t *testing.T) {
	servers, kinds := members(shared, dev.Server), map[string]int{}
	for _, row := range rows(t, servers[0].Addr) {
		for _, s := range servers {
			kind := kindOfLookup(row, s.Region)
			kinds[kind]++
			for _, p := range []rangetable.Position{{Key: row.Span.Start}, {Key: row.Span.End, Before: true}} {
				testutil.Eventually(t, patience, fmt.Sprintf("%s places %+v", s.Name, p), func() error {
					found, err := ask(t, s.Addr, api.Lookup, api.LookupArgs{Position: p})
					if err != nil {
						return err
					}
					return checkLookup(found, kind, row)
				})
			}
		}
	}
	if want := map[string]int{api.Original: 12, api.Backup: 24, api.Referral: 12}; !reflect.DeepEqual(kinds, want) {
		t.Errorf("the lookups were %v, want %v", kinds, want)
	}
}

// Most of these need a leader, and another region's at that.
func TestAnyNodeTakesAnyRequest(t *testing.T) {
	servers := members(shared, dev.Server)
	row := rows(t, servers[0].Addr)[1]
	owner, key := api.Header{Region: row.Owner}, row.Span.Start+"key"
	for _, s := range servers {
		t.Run(s.Name, func(t *testing.T) {
			hello, err := ask(t, s.Addr, api.Hello, api.Header{})
			if must(t, err); hello.Server != s.Name || hello.Region != s.Region || len(hello.Regions) != 4 {
				t.Errorf("hello: %+v", hello)
			}
			found, err := ask(t, s.Addr, api.Lookup, api.LookupArgs{Header: owner, Position: rangetable.Position{Key: key}, Current: true})
			must(t, err)
			if must(t, checkLookup(found, api.Original, row)); found.Notes == nil {
				t.Error("a current lookup has no notes")
			}
			plan, err := ask(t, s.Addr, api.RangeScrub, api.RangeArgs{KeyArgs: api.KeyArgs{Key: key}, DryRun: true})
			if must(t, err); len(plan.Steps) == 0 || plan.Job != 0 {
				t.Errorf("a dry run gave %+v", plan)
			}
			_, err = ask(t, s.Addr, api.JobControl, api.JobControlArgs{Header: owner, Job: 1 << 40, Cancel: true})
			if refused(t, err, "region "+row.Owner+" has no running job"); rpc.CodeOf(err) != rpc.CodeNotFound {
				t.Errorf("its code is %q", rpc.CodeOf(err))
			}
			status, err := ask(t, s.Addr, api.Status, api.Header{})
			if must(t, err); status.Ranges != 4 || len(status.Regions) != 4 || status.Cluster != hello.Cluster {
				t.Errorf("status: %+v", status)
			}
			name := unique("any")
			dial(t, s.Addr).call("put", dict{"key": name, "value": s.Name})
			same(t, dial(t, servers[0].Addr).call("get", dict{"key": name})["value"], []byte(s.Name))
		})
	}
}

func TestMisdirectedCalls(t *testing.T) {
	servers := members(shared, dev.Server)
	w, far := dial(t, servers[0].Addr), servers[len(servers)-1].Region
	w.fails("hello", dict{"cluster": "other"}, "denied", `not "other"`)
	w.fails("lookup", dict{"region": "mars"}, "invalid", `"mars"`)
	for _, hops := range []int64{3, -2, 1<<63 - 1} {
		w.fails("lookup", dict{"region": far, "hops": hops}, "unavailable", "passed on")
	}
	same(t, w.call("hello", dict{"region": far})["region"], far)
}

func TestJoiningUnseatsNobody(t *testing.T) {
	servers := members(shared, dev.Server)[:3]
	for _, s := range servers {
		_, err := ask(t, servers[0].Addr, api.RaftJoin, api.JoinArgs{Server: fsm.Server{Name: s.Name, Addr: s.Addr}, Blank: true})
		refused(t, err, "is not blank")
	}
	_, err := ask(t, servers[0].Addr, api.RaftJoin, api.JoinArgs{Server: fsm.Server{Name: "stranger", Addr: servers[1].Addr}, Blank: true})
	refused(t, err, `no server named "stranger"`)
	must(t, allVote(t, servers[0]))
}

// allVote fails unless a server's region has a leader and two more voters.
func allVote(t *testing.T, s dev.Member) error {
	status, err := ask(t, s.Addr, api.Status, api.Header{})
	var roles []string
	for _, region := range status.Regions {
		for _, server := range region.Servers {
			if region.Name == s.Region {
				roles = append(roles, server.Role)
			}
		}
	}
	if slices.Sort(roles); err == nil && !slices.Equal(roles, []string{"leader", "voter", "voter"}) {
		return fmt.Errorf("the roles in %s are %v", s.Region, roles)
	}
	return err
}
