package main

import (
	"bufio"
	"bytes"
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"

	"github.com/signmill/signmill/formats/pades"
	"github.com/signmill/signmill/hsm"
	"github.com/signmill/signmill/internal/p11/provision"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

//go:embed peers/Peers.java
var peersProgram []byte

// longestWarmUp is how many seconds a Java peer gets for each task, if its compiler stays busy.
const longestWarmUp = 90

// javaPeers sets the library and the whole stack beside EU DSS and PDFBox, which work in memory.
func (b *bench) javaPeers(ctx context.Context) (figures []figure, err error) {
	_, signer, err := b.profileSigner(ctx, "default")
	if err != nil {
		return nil, err
	}
	if err := b.storeCertificate(ctx, signer); err != nil {
		return nil, err
	}
	unsigned, id := usualPDFs.document(0), testpki.Root("Root").Issue("Signer", signing.PS256)
	var signed bytes.Buffer
	if err := signWith(ctx, pades.Sign, id.Signer(), unsigned)(&signed); err != nil {
		return nil, err
	}
	files := map[string][]byte{"Peers.java": peersProgram, "unsigned.pdf": unsigned, "signed.pdf": signed.Bytes(), "signer.pem": testpki.PEM(id.Cert)}
	dss, err := b.startJava(ctx, "dss", files)
	if err != nil {
		return nil, err
	}
	defer dss.stop()
	pdfBox, err := b.startJava(ctx, "pdfbox", files)
	if err != nil {
		return nil, err
	}
	defer pdfBox.stop()
	inS3, inFolders, err := b.bothStacks(ctx)
	if err != nil {
		return nil, err
	}

	cores, check := runtime.NumCPU(), func(pdf []byte) error { return b.checkPDF(ctx, pdf) }
	signs, err := b.interleave(3, dss.trial("sign", check), pdfBox.trial("sign", check),
		b.loop(cores, check, signWith(ctx, pades.Sign, signer, unsigned)), inS3, inFolders)
	if err != nil {
		return nil, err
	}
	verifies, err := b.interleave(3, dss.trial("verify", nil), pdfBox.trial("verify", nil), b.loop(cores, nil, verifyPinned(ctx, id.Cert, signed.Bytes())))
	if err != nil {
		return nil, err
	}
	for i, peer := range []string{"EU DSS", "PDFBox with Bouncy Castle"} {
		figures = append(figures,
			figure{Work: "PAdES alone, 100 KB, PS256, all cores", Unit: perSecond, Ours: signs[2], Beside: peer + ", the same token", Theirs: signs[i], AtLeast: 1.5},
			figure{Work: "Verify PAdES B-B, 100 KB, all cores", Unit: perSecond, Ours: verifies[2], Beside: peer, Theirs: verifies[i], AtLeast: 1.5})
	}
	return append(figures,
		figure{Work: stackWork, Unit: perSecond, Ours: signs[3], Beside: "EU DSS in memory", Theirs: signs[0], AtLeast: 1},
		figure{Work: folderWork, Unit: perSecond, Ours: signs[4], Beside: "PDFBox in memory", Theirs: signs[1], AtLeast: 1}), nil
}

// bothStacks starts a worker on S3 and one on folders, and returns a trial of each.
func (b *bench) bothStacks(ctx context.Context) (inS3, inFolders trial, err error) {
	objects, err := b.fill(ctx, usualPDFs, 3000)
	if err != nil {
		return nil, nil, err
	}
	folder, files, err := b.fillFolder(usualPDFs, 3000)
	if err != nil {
		return nil, nil, err
	}
	if _, err := b.startWorker(ctx); err != nil {
		return nil, nil, err
	}
	_, signingWith, err := b.startFolderWorker(ctx, folder, files)
	if err != nil {
		return nil, nil, err
	}
	return b.signing(ctx, usualPDFs, objects), signingWith("default"), nil
}

// storeCertificate puts the default key's certificate in the token. Java sees no key that lacks one.
func (b *bench) storeCertificate(ctx context.Context, signer *signing.Signer) error {
	settings := b.config.Tokens["dev"]
	token, err := provision.Open(hsm.Config{Module: settings.Module, URI: settings.URI, PIN: settings.PIN.Read})
	if err != nil {
		return err
	}
	b.stops = append(b.stops, token.Close) // closing it now would log this process out
	_, err = token.ImportCertificates(ctx, "pkcs11:object=default", signer.Chain())
	return err
}

// java is a running Peers.java. It stays up between trials, so that it stays warm.
type java struct {
	cmd      *exec.Cmd
	requests io.WriteCloser
	answers  *bufio.Reader
	seconds  float64 // of one trial
}

func (b *bench) startJava(ctx context.Context, library string, files map[string][]byte) (*java, error) {
	dir, err := os.MkdirTemp(b.dir, library)
	if err != nil {
		return nil, err
	}
	for name, data := range files {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			return nil, err
		}
	}
	cmd := exec.CommandContext(ctx, "java", "-XX:+UseParallelGC", "-Xms1g", "-Xmx1g", "-cp", filepath.Join(b.Jars, "*"),
		"Peers.java", library, strconv.Itoa(runtime.NumCPU()), strconv.Itoa(b.size(longestWarmUp)))
	cmd.Dir, cmd.Stderr, cmd.Env = dir, os.Stderr, b.peerEnv()
	requests, _ := cmd.StdinPipe() // these fail only after Start
	answers, _ := cmd.StdoutPipe()
	return &java{cmd, requests, bufio.NewReader(answers), 2 * b.window().Seconds()}, cmd.Start()
}

// trial gives the rate of a task. If check is not nil, it gets the last output.
func (j *java) trial(task string, check func([]byte) error) trial {
	return func() (rate float64, err error) {
		_, asking := fmt.Fprintln(j.requests, task, j.seconds)
		_, reading := fmt.Fscanln(j.answers, &rate)
		if err := errors.Join(asking, reading); err != nil {
			return 0, fmt.Errorf("a Java peer has stopped: %w", err)
		}
		if check == nil {
			return rate, nil
		}
		output, err := os.ReadFile(filepath.Join(j.cmd.Dir, "output"))
		if err != nil {
			return 0, err
		}
		return rate, check(output)
	}
}

func (j *java) stop() {
	j.requests.Close()
	_ = j.cmd.Wait() // a failure has shown in a trial
}
