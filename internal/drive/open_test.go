package drive

import (
	"bytes"
	"crypto/tls"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestOpenNamesTheCause(t *testing.T) {
	running := start(t)
	connect(t, running).ok(put("k", "1", "x"))
	holding := func(name, content string) func(*Config) {
		return func(cfg *Config) { must(t, os.WriteFile(filepath.Join(cfg.Dir, name), []byte(content), 0o600)) }
	}
	for cause, option := range map[string]func(*Config){
		"address already in use": func(cfg *Config) { cfg.Listen = running.Addr() },
		"TLS port":               func(cfg *Config) { cfg.TLSListen = running.TLSAddr() },
		"not host:port":          func(cfg *Config) { cfg.Listen = "nowhere" },
		"locked by another":      func(cfg *Config) { cfg.Dir = running.cfg.Dir },
		"not a directory":        func(cfg *Config) { cfg.Dir = filepath.Join(running.cfg.Dir, labelFile) },
		"negative":               capacity(-1),
		"given together":         func(cfg *Config) { cfg.TLSCert = "cert.pem" },
		"TLS certificate":        func(cfg *Config) { cfg.TLSCert, cfg.TLSKey = cfg.Dir+"/none", cfg.Dir+"/none" },
		`found "raft.db"`:        holding("raft.db", ""),
		"newer format 2":         holding(labelFile, `{"format":2}`),
		"drive.json is damaged":  holding(labelFile, `{"format":`),
		`unknown engine "tape"`:  holding(labelFile, `{"format":1,"engine":"tape","wwn":"w"}`),
		"data is missing":        holding(labelFile, `{"format":1,"engine":"pebble","wwn":"w","ready":true}`),
	} {
		cfg := testConfig(t, option)
		if _, err := Open(cfg); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got error %v, want one that says %q", err, cause)
		}
		if entries, _ := os.ReadDir(cfg.Dir); strings.Contains(cause, "raft.db") && len(entries) != 1 {
			t.Errorf("a foreign directory was changed: %v", entries)
		}
	}
	connect(t, running).holds("k", "1", "x")
}

func TestDefaultTLSAddress(t *testing.T) {
	for listen, want := range map[string]string{"127.0.0.1:8123": "127.0.0.1:8443", "[::1]:9000": "[::1]:0"} {
		cfg := Config{Dir: "d", Listen: listen}
		must(t, cfg.complete())
		equal(t, "TLS address", cfg.TLSListen, want)
	}
}

func TestRestartKeepsDataNameAndCertificate(t *testing.T) {
	certificate := func(d *Drive) []byte {
		return connectTLS(t, d).socket.(*tls.Conn).ConnectionState().PeerCertificates[0].Raw
	}
	d := start(t, func(cfg *Config) { cfg.Dir = filepath.Join(cfg.Dir, "new", "drive") })
	connect(t, d).ok(put("k", "1", "x").with(writeBack))
	name, cert := d.WWN(), certificate(d)
	d = restart(t, d)
	connect(t, d).holds("k", "1", "x")
	equal(t, "name", d.WWN(), name)
	equal(t, "same certificate", bytes.Equal(certificate(d), cert), true)
	for _, private := range []string{dataDir, tlsDir} {
		info, err := os.Stat(filepath.Join(d.cfg.Dir, private))
		must(t, err)
		equal(t, "mode of "+private, info.Mode().Perm(), 0o700)
	}

	pem := filepath.Join(d.cfg.Dir, tlsDir, selfSignedFile)
	other := start(t, func(cfg *Config) { cfg.TLSCert, cfg.TLSKey = pem, pem })
	equal(t, "configured certificate", bytes.Equal(certificate(other), cert), true)
	equal(t, "names differ", other.WWN() != name, true)
}
