package engine

import (
	"regexp"
	"strings"
)

// Traits are what a software drive says of its engine. They travel in the model
// name, which is a standard field, so a drive without extensions has them too.
type Traits struct {
	Name string
	// Volatile means that a restart or a power failure may lose acknowledged writes.
	Volatile bool
}

const (
	modelPrefix    = "Software drive, "
	volatileSuffix = ", volatile"
)

var validName = regexp.MustCompile(`^[a-z][a-z0-9-]{0,31}$`)

// ValidName reports whether name is a lower-case letter and up to 31 more, digits and dashes.
func ValidName(name string) bool { return validName.MatchString(name) }

// Model returns the drive's model name.
func (t Traits) Model() string {
	if t.Volatile {
		return modelPrefix + t.Name + volatileSuffix
	}
	return modelPrefix + t.Name
}

// ParseModel undoes Model. Any other drive is durable, and names no engine.
func ParseModel(model string) (t Traits) {
	if rest, ok := strings.CutPrefix(model, modelPrefix); ok {
		if t.Name, t.Volatile = strings.CutSuffix(rest, volatileSuffix); !ValidName(t.Name) {
			t.Name = ""
		}
	}
	return t
}
