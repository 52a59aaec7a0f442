package main

import (
	"bufio"
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/cli/show"
)

// printer is a command's standard output, in the format that -o asks for. It
// remembers a failure to write, so only flush needs checking.
type printer struct {
	out      *bufio.Writer
	format   string
	terminal bool
}

func (p *printer) addFlag(cmd *cobra.Command) {
	p.format = "text"
	choiceFlag(cmd, &p.format, "output", "o", "output format", "text", "json")
}

func (p *printer) attach(out io.Writer) {
	p.out, p.terminal = bufio.NewWriter(out), show.IsTerminal(out)
}

func (p *printer) flush() error {
	if err := p.out.Flush(); err != nil {
		return fmt.Errorf("write the output: %w", err)
	}
	return nil
}

func (p *printer) wantsJSON() bool { return p.format == "json" }

// linef prints one line of text.
func (p *printer) linef(format string, args ...any) {
	fmt.Fprintln(p.out, show.Line(fmt.Sprintf(format, args...)))
}

// result prints a command's result: value as JSON, or else whatever text prints.
func (p *printer) result(value any, text func()) error {
	if !p.wantsJSON() {
		text()
		return p.flush()
	}
	encoded, err := encodeJSON(value, "  ")
	if err != nil {
		return err
	}
	fmt.Fprintf(p.out, "%s\n", encoded)
	return p.flush()
}

// encodeJSON gives one line if indent is empty.
func encodeJSON(value any, indent string) ([]byte, error) {
	var buffer bytes.Buffer
	encoder := json.NewEncoder(&buffer)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	err := encoder.Encode(value)
	return show.JSON(bytes.TrimSpace(buffer.Bytes())), err
}

// lossless prepares bytes for a pair of JSON fields, of which one is left out: NAME
// for UTF-8, and NAME_base64 for anything else.
func lossless[T ~string | ~[]byte](data T) (text *string, binary []byte) {
	if s := string(data); utf8.ValidString(s) {
		return &s, nil
	}
	return nil, []byte(data)
}

// orEmpty makes an empty list [] in JSON, rather than null.
func orEmpty[T any](list []T) []T {
	if list == nil {
		return []T{}
	}
	return list
}

func orDash(cell string) string { return cmp.Or(cell, "-") }
