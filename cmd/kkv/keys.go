package main

import (
	"encoding/base64"
	"encoding/hex"
	"strconv"
	"strings"

	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// keyEncodings are the values of --key-encoding. "quoted" reads back what "text" prints.
var keyEncodings = []string{"text", "quoted", "hex", "base64"}

var urlAlphabet = strings.NewReplacer("-", "+", "_", "/")

func (s *session) decodeKey(argument string) (key []byte, err error) {
	switch {
	case s.keyEncoding == "hex":
		key, err = hex.DecodeString(strings.TrimPrefix(argument, "0x"))
	case s.keyEncoding == "base64":
		key, err = base64.RawStdEncoding.DecodeString(urlAlphabet.Replace(strings.TrimRight(argument, "=")))
	case s.keyEncoding == "quoted" && strings.HasPrefix(argument, `"`):
		var text string
		text, err = strconv.Unquote(argument)
		key = []byte(text)
	default:
		key = []byte(argument)
	}
	if err != nil {
		return nil, usageError("the key %s does not fit --key-encoding %s", briefly(argument), s.keyEncoding)
	}
	return key, nil
}

// showKey spells a key for text output.
func (s *session) showKey(key []byte) string {
	switch s.keyEncoding {
	case "hex":
		return hex.EncodeToString(key)
	case "base64":
		return base64.StdEncoding.EncodeToString(key)
	}
	return show.Text(string(key))
}

// briefly quotes an argument for an error message.
func briefly(argument string) string { return show.Clip(strconv.Quote(argument), 80) }
