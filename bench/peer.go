package main

import (
	"context"
	"crypto/x509"
	_ "embed"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/signmill/signmill/internal/testkit/testpki"
)

//go:embed peers/peers.py
var peersScript string

// window is how long a loop runs for one measurement.
func (b *bench) window() time.Duration { return time.Duration(b.size(int(time.Second))) }

// peer is a trial of a task of peers.py, which gives its rate over so many processes. If check is
// not nil, it gets the peer's last output.
func (b *bench) peer(ctx context.Context, task string, processes int, id *testpki.Identity, input []byte, check func([]byte) error) trial {
	return func() (float64, error) {
		dir, err := os.MkdirTemp(b.dir, task)
		if err != nil {
			return 0, err
		}
		defer os.RemoveAll(dir)
		key, err := x509.MarshalPKCS8PrivateKey(id.Key)
		for name, data := range map[string][]byte{
			"peers.py": []byte(peersScript), "input": input, "key.pem": pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}),
			"cert.pem": testpki.PEM(id.Cert), "root.pem": testpki.PEM(id.Chain[len(id.Chain)-1]),
		} {
			err = errors.Join(err, os.WriteFile(filepath.Join(dir, name), data, 0o600))
		}
		if err != nil {
			return 0, err
		}
		cmd := exec.CommandContext(ctx, b.Python, "-W", "ignore", "peers.py", task, strconv.Itoa(processes), fmt.Sprint(b.window().Seconds()))
		cmd.Dir, cmd.Stderr = dir, os.Stderr
		cmd.Env = b.peerEnv()
		said, err := cmd.Output()
		if err != nil {
			return 0, fmt.Errorf("the peer %s: %w", task, err)
		}
		output, err := os.ReadFile(filepath.Join(dir, "output"))
		if err == nil && check != nil {
			err = check(output)
		}
		if err != nil {
			return 0, fmt.Errorf("the peer %s: %w", task, err)
		}
		return strconv.ParseFloat(strings.TrimSpace(string(said)), 64)
	}
}

// peerEnv tells a peer where the token and its keys' certificates are.
func (b *bench) peerEnv() []string {
	return append(os.Environ(), "PKCS11_MODULE="+b.config.Tokens["dev"].Module,
		"TOKEN_CERTIFICATE="+b.certificateFile("default"), "TOKEN_CERTIFICATE_P256="+b.certificateFile("es256"))
}

func (b *bench) certificateFile(profile string) string {
	return b.config.Profiles[profile].Keys[0].Certificate
}
