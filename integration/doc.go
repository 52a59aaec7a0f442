// Package integration tests whole clusters, with real processes, sockets and disks.
// It has no API.
//
// Tests that need tools from outside Go have the build tag "system". They skip when
// their tool is missing, unless the variable CI is set. KKV_TEST_BINARY names a kkv
// to test in place of one built from this tree.
//
// Tests run in parallel, and take turns so that at most four clusters are at work. A
// test that does not call Parallel holds all the others up.
package integration
