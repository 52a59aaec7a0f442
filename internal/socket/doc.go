// Package socket reads and writes TCP connections without telling Go's scheduler.
//
// Package net treats each read and write as a call that may block, though its sockets never
// do. That wakes the runtime's monitor thread, which then polls every 20 µs, and may hand
// the caller's processor to another thread. A busy connection pays for both all the time.
// Waiting, deadlines and closing are still left to package net.
package socket
