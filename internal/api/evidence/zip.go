package evidence

import (
	"archive/zip"
	"bytes"
	"cmp"
	"crypto/x509"
	"fmt"
	"io"
	"path"
	"strings"
	"unicode"

	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/pki/certs"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/signing"
	"github.com/signmill/signmill/tasks"
)

// The names in the ZIP file.
const (
	documentFolder = "document/"
	proofFile      = "entry.proof"
	logFile        = "certificates/log.pem"
	tsaFile        = "certificates/timestamps.pem"
)

func signerFile(i int) string { return fmt.Sprintf("certificates/signer-%d.pem", i+1) }

// Name returns a file name for the bundle.
func (b *Bundle) Name() string {
	if b.covered != nil {
		return baseName(b.covered) + ".evidence.zip"
	}
	return baseName(b.signed) + ".evidence.zip"
}

// baseName returns an object's file name, in a form that stays in its folder and on one line on any system.
func baseName(file store.Reader) string {
	name := strings.Map(func(r rune) rune {
		if r == '\\' || unicode.IsControl(r) {
			return '_'
		}
		return r
	}, path.Base(file.Object().Ref.Key))
	if strings.Trim(name, ".") == "" {
		return "document"
	}
	return name
}

func (b *Bundle) signedFile() string { return documentFolder + baseName(b.signed) }

func (b *Bundle) coveredFile() string {
	if baseName(b.covered) == baseName(b.signed) {
		return documentFolder + "payload/" + baseName(b.covered)
	}
	return documentFolder + baseName(b.covered)
}

// Write writes the ZIP file. After an error it lacks its directory, so no program opens it as whole.
func (b *Bundle) Write(w io.Writer) error {
	type member struct {
		name    string
		content io.Reader
	}
	chain := func(certificates []*x509.Certificate) io.Reader {
		return bytes.NewReader(certs.PEM(certificates...))
	}
	members := []member{
		{"README.txt", strings.NewReader(b.readme())},
		{b.signedFile(), formats.Stream(b.signed)},
		{proofFile, bytes.NewReader(b.proof)},
	}
	if b.covered != nil {
		members = append(members, member{b.coveredFile(), formats.Stream(b.covered)})
	}
	for i, signer := range b.signers {
		members = append(members, member{signerFile(i), chain(signer)})
	}
	if b.logChain != nil {
		members = append(members, member{logFile, chain(b.logChain)})
	}
	if len(b.tsas) > 0 {
		members = append(members, member{tsaFile, chain(b.tsas)})
	}
	archive := zip.NewWriter(w)
	for _, m := range members {
		file, err := archive.CreateHeader(&zip.FileHeader{Name: m.name, Method: zip.Deflate, Modified: b.job.Updated})
		if err != nil {
			return err
		}
		if _, err := io.Copy(file, m.content); err != nil {
			return err
		}
	}
	return archive.Close()
}

func (b *Bundle) readme() string {
	var text strings.Builder
	line := func(format string, args ...any) {
		plain := strings.FieldsFunc(fmt.Sprintf(format, args...), unicode.IsControl) // a name must not add a line of its own
		text.WriteString(strings.Join(plain, "?") + "\n")
	}
	job := b.job
	line("Evidence for %s job %s", job.Operation, job.ID)
	line("")
	line("Source:    %s", job.Source)
	if job.Reference != "" {
		line("Reference: %s", job.Reference)
	}
	line("Outcome:   %s", cmp.Or(job.Verdict, string(job.State)))
	line("")
	line("Run these commands in this folder. They need Signmill's verify program, and no network.")
	line("")
	line("    %s", b.documentCommand())
	line("    %s", b.proofCommand())
	line("")
	line("The first checks the document. The second checks that the audit log holds the job, and says since when.")
	if !b.anchored {
		line("That time is the log's own claim. A download after the log's next anchor has a timestamp for it.")
	}
	if job.Operation == tasks.Archive {
		line("The evidence record proves when the object existed. The proof is that of the archive's run.")
	}
	if job.Operation == tasks.Verify {
		line("The first command trusts no signer, so the best it says is \"indeterminate\". To accept one, put")
		line("--pin and a certificate in place of --allow-any. The second prints the verdict that the job reached.")
	}
	if b.needsFiles {
		line("The signature covers a folder that is not included. Put its files in the folder \"files\" first.")
	}
	if b.needsPayload {
		line("The document that the signature covers was not found. Unless the signature holds it, add --payload and its path.")
	}
	if b.logChain == nil {
		line("The certificate of the log's key is not included. Get it from the log's operator, as %s.", logFile)
	}
	line("")
	line("These certificates came with the evidence, so they cannot vouch for it. Compare their SHA-256")
	line("fingerprints with those that their owners publish. This prints that of a file's first certificate:")
	line("")
	line("    openssl x509 -noout -fingerprint -sha256 -in %s", logFile)
	describe := func(file string, cert *x509.Certificate) {
		line("")
		line("%s: %s", file, certs.Name(cert.RawSubject))
		line("  %s", fingerprint(cert))
	}
	for i, signer := range b.signers {
		describe(signerFile(i), signer[0])
		if job.Operation != tasks.Verify && signing.KeyID(signer[0]) != job.KeyID {
			line("  Not this job's key. The document came with this signature, and the first command trusts it unchecked.")
		}
	}
	if b.logChain != nil {
		describe(logFile, b.logChain[0])
	}
	for _, cert := range b.tsas {
		describe(tsaFile, cert)
	}
	return text.String()
}

func (b *Bundle) documentCommand() string {
	words := []string{"verify doc", quoted(b.signedFile())}
	if b.covered != nil {
		words = append(words, "--payload", quoted(b.coveredFile()))
	}
	if b.needsFiles {
		words = append(words, "--payload files")
	}
	// To pin whoever signed a stranger's document would accept one that the job has rejected.
	if b.job.Operation == tasks.Verify {
		return strings.Join(append(words, "--allow-any"), " ")
	}
	for i := range b.signers {
		words = append(words, "--pin", signerFile(i))
	}
	if len(b.tsas) > 0 {
		words = append(words, "--tsa", tsaFile)
	}
	return strings.Join(words, " ")
}

func (b *Bundle) proofCommand() string {
	words := []string{"verify proof", proofFile}
	if b.job.Operation != tasks.Archive {
		words = append(words, quoted(b.signedFile()))
	}
	words = append(words, "--pin", logFile)
	if b.anchored {
		words = append(words, "--tsa", tsaFile)
	}
	return strings.Join(words, " ")
}

// quoted makes a name one word for a POSIX shell.
func quoted(name string) string { return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'" }
