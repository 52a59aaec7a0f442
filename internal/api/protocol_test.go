package api

import (
	"os"
	"reflect"
	"regexp"
	"strings"
	"testing"
)

func fieldNames(t reflect.Type) (names []string) {
	for _, field := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(field.Tag.Get("msgpack"), ","); name != "" {
			names = append(names, name)
		}
	}
	return names
}

// namesOf returns a method's name, and those of its arguments and results.
func namesOf[A, R any](method Method[A, R]) []string {
	return append(append([]string{string(method)}, fieldNames(reflect.TypeFor[A]())...), fieldNames(reflect.TypeFor[R]())...)
}

// Clients in other languages are written from the page, so a name that is added
// or changed here must show there.
func TestProtocolPageHasEveryName(t *testing.T) {
	page, err := os.ReadFile("../../docs/protocol.md")
	if err != nil {
		t.Fatal(err)
	}
	documented := map[string]bool{}
	prose := regexp.MustCompile("(?s)```.*?```").ReplaceAllString(string(page), "")
	for _, code := range regexp.MustCompile("`[^`]+`").FindAllString(prose, -1) {
		for _, word := range regexp.MustCompile(`\w+`).FindAllString(code, -1) {
			documented[word] = true
		}
	}
	for _, names := range [][]string{
		namesOf(Get), namesOf(GetNext), namesOf(GetPrevious), namesOf(Put), namesOf(Delete), namesOf(Scan),
		namesOf(TableCreate), namesOf(TableList), namesOf(TableAlter), namesOf(TableDrop),
		namesOf(Hello), namesOf(Lookup), namesOf(Report), namesOf(Pressure), namesOf(FenceCatalogue),
		namesOf(Status), namesOf(Ranges), namesOf(Jobs), namesOf(JobControl), namesOf(RangeSplit), namesOf(RangeScrub),
		namesOf(RangeHand), namesOf(DriveAdd), namesOf(DriveDrain), namesOf(RegionRetire), namesOf(RegionEvict),
		namesOf(ServerAdd), namesOf(ServerRemove), namesOf(ServerTransfer), namesOf(ServerResume), namesOf(SnapshotRead),
		namesOf(SafeToStop), namesOf(Ready), namesOf(Raise), namesOf(CredentialCreate), namesOf(CredentialRevoke), namesOf(CredentialList),
	} {
		for _, name := range names {
			if !documented[name] {
				t.Errorf("docs/protocol.md lacks %q, of the method %s", name, names[0])
			}
		}
	}
}
