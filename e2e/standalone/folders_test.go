package standalone

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/internal/testkit/testtsa"
)

// serve sets the rig up with a timestamp authority, and keeps its services running.
func (r *rig) serve() {
	tsa := testtsa.New(r.T)
	r.write("tsa.pem", testpki.PEM(tsa.Root.Cert))
	r.run(0, setup+" --tsa "+tsa.URL+"/tsa --tsa-roots tsa.pem")
	r.env = append(r.env, "SIGNMILL_CONFIG="+r.path("state/config.yaml"))
	r.start("serve.log", "worker serve --dir state")
	r.await("serve.log", "Signmill is serving", 1)
}

// holds requires that a folder has exactly these files, in the order of their bytes.
func (r *rig) holds(folder string, want ...string) {
	r.Helper()
	got := strings.Fields(r.run(0, "cd "+folder+" && find . ! -type d | cut -c3- | LC_ALL=C sort"))
	if strings.Join(got, " ") != strings.Join(want, " ") {
		r.Errorf("%s holds %q, want %q", folder, got, want)
	}
}

// logged returns how many entries of the log hold a text.
func (r *rig) logged(text string) int { return strings.Count(r.run(0, "verify log --entries"), text) }

func TestFolders(t *testing.T) {
	t.Parallel()
	served := newRig(t)
	served.serve()
	for _, c := range []struct {
		name string
		test func(*rig)
	}{
		{"in place", signsInPlace},
		{"staged", stagesOtherFiles},
		{"overlap", overlapsWithItself},
		{"globs", choosesFiles},
		{"suffix", writesBesideTheSource},
		{"archive", archivesFolders},
		{"watch", watches},
		{"watch without its destination", watchesWhileTheDestinationIsAway},
	} {
		t.Run(c.name, func(t *testing.T) {
			r := *served
			r.T = t
			r.run(0, "rm -rf in out elsewhere; mkdir in out elsewhere")
			c.test(&r)
		})
	}
	served.run(0, "verify log --strict")
}

func signsInPlace(r *rig) {
	r.write("in/2026/a.pdf", invoice(1))
	r.write("in/b.txt", []byte("b"))
	r.run(0, "enqueue sign in --to out --dry-run", "in/2026/a.pdf -> out/2026/a.pdf", "2 ready")
	r.run(0, "enqueue sign in --to out --proof", "in/2026/a.pdf -> out/2026/a.pdf", "2 succeeded")
	r.holds("out", "2026/a.pdf", "2026/a.pdf.proof", "b.txt.jws", "b.txt.jws.proof")
	r.run(0, "enqueue verify out --payload in", "2 accepted")
	r.run(0, "ln -s ../in elsewhere/link; enqueue sign elsewhere/link --to out", "2 of them from an earlier run")
	r.run(0, `enqueue sign "file://$PWD/in/" --to "file://$PWD/out/"`, "2 of them from an earlier run")
	r.run(0, "enqueue sign in --to in --format pack; enqueue verify in; verify doc in/manifest.pack", "1 accepted")
	if n := r.logged("/staging/"); n != 0 {
		r.Errorf("the log names the staging folder %d times", n)
	}

	// Whoever can write to a folder must not get a file from outside it signed.
	r.run(1, "ln -s ../pw in/link.txt; enqueue sign in --to out --include link.txt --format cades-attached", "leads out of its folder")
	r.run(1, "enqueue sign in/absent.pdf --to out", "in/absent.pdf: no such file")
}

func stagesOtherFiles(r *rig) {
	r.write("elsewhere/src/a.pdf", invoice(2))
	r.write("elsewhere/src/b.txt", []byte("b"))
	r.write("in/c.pdf", invoice(3))
	before := r.logged(`"kind":"sign"`)
	const commands = `
		enqueue sign elsewhere/src --to elsewhere/signed
		enqueue sign elsewhere/src --to out
		enqueue sign in --to elsewhere/signed`
	r.run(0, commands)
	r.run(0, commands, "2 of them from an earlier run")
	if n := r.logged(`"kind":"sign"`) - before; n != 5 {
		r.Errorf("%d signatures were made, want 5", n)
	}
	r.run(0, "enqueue verify elsewhere/signed --payload elsewhere/src", "3 accepted")
	r.run(0, "enqueue sign elsewhere/src --to elsewhere/src --format pack; enqueue verify elsewhere/src", "1 accepted")
	r.write("elsewhere/bad.pdf", []byte("damaged"))
	r.run(1, "enqueue sign elsewhere/bad.pdf --to elsewhere/signed", "elsewhere/bad.pdf")
	r.holds("state/staging")
}

// As when cron starts a command again while it still runs.
func overlapsWithItself(r *rig) {
	const files = 30
	for i := range files {
		r.write(fmt.Sprintf("elsewhere/many/%d.txt", i), fmt.Append(nil, "overlap ", i))
	}
	before := r.logged(`"outcome":"succeeded"`)
	const command = "enqueue sign elsewhere/many --to elsewhere/signed --overwrite"
	r.run(0, command+" & first=$!; until [ -d elsewhere/signed ]; do sleep 0.01; done; "+command+"; wait $first")
	if n := r.logged(`"outcome":"succeeded"`) - before; n != files {
		r.Errorf("%d signatures were made of %d files", n, files)
	}
	r.holds("state/staging")
}

func choosesFiles(r *rig) {
	for i, name := range []string{"a.pdf", "SCAN.PDF", "drafts/d.pdf", "2026/e.pdf"} {
		r.write("in/"+name, invoice(10+i))
	}
	for _, name := range []string{"notes.txt", "Thumbs.db", "2026/Desktop.ini", "~$offer.docx"} {
		r.write("in/"+name, []byte(name))
	}
	const summary = "5 skipped (excluded: 1, not included: 1, system or lock files: 3)"
	r.run(0, "enqueue sign in --to out --include '*.pdf' --exclude drafts --dry-run", "3 ready", summary)
	r.run(0, "enqueue sign in --to out --include '*.pdf' --exclude drafts", "3 succeeded", summary)
	r.run(0, `enqueue sign "file://$PWD/in/" --to out --include '*.{pdf,xml}' --exclude drafts`, "3 succeeded", summary)
	r.holds("out", "2026/e.pdf", "SCAN.PDF", "a.pdf")
	r.run(0, "enqueue sign in --to out/pack --format pack; cat out/pack/manifest.pack", "Thumbs.db")
	r.run(1, "enqueue sign in --to out --include '*.xml'", "holds only files that are skipped")
	r.run(2, "enqueue sign in --to out --include '[a'", "is not a glob")
	r.run(2, "enqueue sign in --to out --format pack --exclude drafts", "covers every file")
}

func writesBesideTheSource(r *rig) {
	for _, folder := range []string{"in", "elsewhere"} {
		r.write(folder+"/sub/a.pdf", invoice(20))
		r.write(folder+"/b.txt", []byte("b"))
		r.write(folder+"/scan", invoice(21))
		r.run(0, "enqueue sign "+folder+" --suffix -signed", "3 succeeded")
		r.run(0, "enqueue sign "+folder+" --suffix=-signed", "3 of them from an earlier run", "named like outputs: 2")
		r.run(0, "enqueue sign "+folder+"/* --suffix -signed", "3 of them from an earlier run")
		r.run(0, "rm "+folder+"/sub/a.pdf; enqueue sign "+folder+" --suffix -signed", "2 succeeded")
		r.holds(folder, "b.txt", "b.txt.jws", "scan", "scan-signed", "sub/a-signed.pdf")
		r.run(0, "verify doc "+folder+"/b.txt.jws "+folder+"/sub", "2 accepted")
	}
	r.run(2, "enqueue sign in --suffix ../x", "cannot be part of a file's name")
	r.run(2, "enqueue sign in --suffix --overwrite", "needs a text")
}

func archivesFolders(r *rig) {
	for _, c := range []struct{ source, to string }{{"in", "out"}, {"elsewhere", "elsewhere/records"}} {
		for _, name := range []string{"a.txt", "sub/b.txt", "Thumbs.db", ".hidden"} {
			r.write(c.source+"/"+name, []byte(name))
		}
		archive := "enqueue archive " + c.source + " --to " + c.to
		r.run(0, archive, "4 recorded")
		r.holds(c.to, ".hidden.ers", "Thumbs.db.ers", "a.txt.ers", "sub/b.txt.ers")
		r.run(0, archive, "0 recorded", "4 unchanged")
		r.write(c.source+"/a.txt", []byte("other"))
		r.run(0, "verify doc "+c.to+"/sub/b.txt.ers --payload "+c.source+"/sub/b.txt --tsa tsa.pem", "accepted")
		r.run(0, "rm "+c.source+"/sub/b.txt; "+archive, "changed: a.txt", "missing: sub/b.txt")
	}
	r.run(0, "test ! -e state/staging/uploads")
	r.run(2, "enqueue archive in/a.txt --to out", "only a folder")
	r.run(1, "enqueue archive absent --to out", "absent: no such file")
}

func watches(r *rig) {
	if runtime.GOOS != "linux" {
		r.Skip("only Linux tells that a file is open for writing")
	}
	const command = "enqueue sign in --to out --watch --settle 100ms"
	r.run(2, "enqueue sign absent --to out --watch", "not a folder")
	r.write("in/before.pdf", invoice(30))
	before := r.logged(`"kind":"sign"`)
	watch := r.start("watch.log", command)
	r.await("watch.log", "out/before.pdf", 1)

	// The slow file is left alone through two later rounds, though it does not change.
	slow := must.Get(os.Create(r.path("in/slow.txt")))
	must.Get(slow.WriteString("the first half, "))
	r.write("in/download.pdf.part", invoice(31))
	r.write("in/empty.txt", nil)
	r.write("in/cut.pdf", []byte("%PDF-1.7\n"))
	r.await("watch.log", "failed    in/cut.pdf", 1)
	r.write("in/cut.pdf", invoice(32))
	r.await("watch.log", "out/cut.pdf", 1)
	r.holds("out", "before.pdf", "cut.pdf")
	must.Get(slow.WriteString("and the second"))
	must.Succeed(r, slow.Close())
	r.run(0, "mv in/download.pdf.part in/download.pdf")
	r.await("watch.log", "out/slow.txt.jws", 1)
	r.await("watch.log", "out/download.pdf", 1)
	r.stop(watch, 0)

	r.write("in/new/meanwhile.pdf", invoice(33))
	watch = r.start("watch.log", command)
	r.await("watch.log", "out/new/meanwhile.pdf", 1)
	r.stop(watch, 0)
	r.run(0, "verify doc out --payload in", "5 accepted")
	if n := r.logged(`"kind":"sign"`) - before; n != 6 {
		r.Errorf("the log has %d entries, want 5 signatures and 1 failure", n)
	}
}

// As when the share for outputs drops out for a while.
func watchesWhileTheDestinationIsAway(r *rig) {
	r.write("in/first.pdf", invoice(40))
	watch := r.start("watch.log", "enqueue sign in --to out --watch --settle 50ms")
	r.await("watch.log", "-> out/first.pdf", 1)
	r.run(0, "mv out away")
	r.write("in/second.pdf", invoice(41))
	r.await("watch.log", "bucket_not_found", 1)
	r.run(0, "mv away out")
	r.await("watch.log", "-> out/second.pdf", 1)
	r.stop(watch, 0)
}
