package engine

// Remote is an Engine in a server that can go away, or lose data, while the drive
// runs. From the moment that it may hold anything but the last commit, views and
// commits fail until Resume.
type Remote interface {
	Engine
	// Check asks the server, and reports whether Resume is needed.
	Check() (stale bool, err error)
	// Resume settles a commit whose outcome is unknown, or empties the engine if an
	// acknowledged one is missing. It takes effect only if reload, which may use
	// views, succeeds. Only Space may run beside it, and not Check.
	Resume(reload func(wiped bool) error) error
	// Risk says why the server was not durable at the last Resume, or is empty.
	Risk() string
}
