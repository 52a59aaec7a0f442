package wan

// DialTCP lets the tests of whole clusters watch the sockets beneath the delay.
var DialTCP = &dialTCP
