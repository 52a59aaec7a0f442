package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/kinetickv/kinetickv/internal/config"
	"github.com/kinetickv/kinetickv/internal/topology"
)

type pinCommand struct {
	certSession
	fingerprint string
	dryRun      bool
	timeout     config.Duration
}

func newCertPinCommand() *cobra.Command {
	p := &pinCommand{timeout: config.Duration(defaultTimeout)}
	cmd := &cobra.Command{
		Use:   "pin ADDR",
		Short: "Trust a hardware drive's own certificate",
		Long: `Show the fingerprint of the certificate at a drive's TLS port, and add it to the CA file
and to every member's copy. It is then trusted as a drive, and as nothing else.

Without --fingerprint, whatever answers at that address is trusted.`,
		Example: `  kkv cert pin 10.0.1.23:8443 --dir out --dry-run
  kkv cert pin 10.0.1.23:8443 --dir out --fingerprint 3f:a2:...`,
		Args: arguments(1, 1),
	}
	cmd.Flags().StringVar(&p.fingerprint, "fingerprint", "", "refuse a certificate whose `SHA-256` differs")
	cmd.Flags().BoolVar(&p.dryRun, "dry-run", false, "show the certificate, and change nothing")
	cmd.Flags().Var(&p.timeout, "timeout", "give up after this long")
	return p.command(cmd, func(args []string) error { return p.pin(cmd.Context(), args[0]) })
}

func bareHex(fingerprint string) string {
	return strings.ToLower(strings.NewReplacer(":", "", " ", "").Replace(fingerprint))
}

func (p *pinCommand) pin(ctx context.Context, addr string) error {
	if _, err := topology.CheckAddr(addr); err != nil {
		return usageError("%w", err)
	}
	ctx, cancel := context.WithTimeout(ctx, time.Duration(p.timeout))
	defer cancel()
	cert, err := topology.Fetch(ctx, addr)
	if err != nil {
		return err
	}
	if p.fingerprint != "" && bareHex(p.fingerprint) != bareHex(cert.Fingerprint) {
		return exitWith(exitConflict, "the certificate at %s has the fingerprint %s, and was not pinned", addr, cert.Fingerprint)
	}
	var added bool
	if !p.dryRun {
		if added, err = p.issuer.Pin(cert); err != nil {
			return fmt.Errorf("cannot pin %s: %w", addr, err)
		}
	}
	result := struct {
		certJSON
		Added bool `json:"added"`
	}{certsJSON(cert)[0], added}
	return p.result(result, func() {
		p.linef("%s shows a certificate for %q, with the SHA-256 fingerprint", addr, cert.Name)
		p.linef("%s", cert.Fingerprint)
		if added {
			p.linef("Pinned it. Copy the new %s to every server, drive and client; none needs a restart.", topology.CAFile)
		} else if !p.dryRun {
			p.linef("It is pinned already.")
		}
	})
}
