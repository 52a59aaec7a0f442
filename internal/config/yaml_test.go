package config

import (
	"errors"
	"fmt"
	"reflect"
	"testing"
)

type site struct {
	Name     string
	Latitude float64 `yaml:"lat"`
	Drives   int     `yaml:"drives,omitempty"`
	Capacity Size    `yaml:"capacity"`
}

type sites struct {
	Sites []site           `yaml:"sites"`
	Named map[string]*site `yaml:"named"`
}

func TestReadYAML(t *testing.T) {
	var got sites
	err := ReadYAML(write(t, "sites:\n- &a {name: a, lat: 1.5, capacity: 1 KiB}\n- {<<: *a, name: b, lat: '1.5', drives: \"2\"}\nnamed: {x: *a}\n"), &got)
	a := site{Name: "a", Latitude: 1.5, Capacity: 1024}
	want := sites{Sites: []site{a, {Name: "b", Latitude: 1.5, Drives: 2, Capacity: 1024}}, Named: map[string]*site{"x": &a}}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v; want %+v", got, err, want)
	}
	if err := ReadYAML(write(t, "# empty\n"), &got); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("an empty file gave %+v, %v", got, err)
	}
}

func TestReadYAMLIsStrict(t *testing.T) {
	for text, want := range map[string]string{
		"sites:\n- name: a\n  drivse: 1":  `kkv.yaml:3: unknown key "drivse"; did you mean "drives"?`,
		"named:\n  x: {namr: a}":          `:2: unknown key "namr"; did you mean "name"?`,
		"sites:\n- name: a\n  name: b":    `:3: duplicate key "name"`,
		"```yaml":                         "kkv.yaml:1: found character",
		"sites: a":                        ":1: sites must be a list",
		"sites: [a]":                      ":1: an item of sites must hold lines",
		"sites:\n- drives: 1.5":           `:2: drives must be a whole number in range, not "1.5"`,
		"sites:\n- lat: 1,5":              `:2: lat must be a number such as 12.5, not "1,5"`,
		"sites:\n- lat: 045":              `:2: lat: "045" could be octal or decimal`,
		"sites:\n- name: [a]":             ":2: name must be a single value",
		"sites:\n- capacity: big":         `:2: capacity: "big" is not a size`,
		"sites:\n- &a {<<: *a, name: me}": "contains itself",
	} {
		expectFault(t, ReadYAML(write(t, text), new(sites)), want)
	}
}

func TestLocateGivesTheLineOfAnItem(t *testing.T) {
	path, fault := write(t, "sites:\n- name: a\n\n- name: b\n  drives:\n  - x\n  - y\n"), errors.New("wrong")
	expectFault(t, Locate(path, InItem("sites", 1, fmt.Errorf("site b: %w", InItem("drives", 1, fault)))), "kkv.yaml:7: site b: wrong")
	expectFault(t, Locate(path, InItem("sites", 1, InItem("drives", 2, fault))), "kkv.yaml:4: wrong")
	expectFault(t, Locate(path, fault), "kkv.yaml: wrong")
}
