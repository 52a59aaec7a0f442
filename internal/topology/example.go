package topology

import (
	_ "embed" // for Example
)

// Example is a commented topology to start from.
//
//go:embed example.yaml
var Example string
