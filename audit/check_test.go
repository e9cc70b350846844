package audit

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	tlogs "github.com/transparency-dev/formats/log"
	notes "github.com/transparency-dev/formats/note"
	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/internal/testkit/testpki"
	"github.com/signmill/signmill/signing"
)

// forged is job, with another output for one entry.
func forged(index int64) func(int64) Entry {
	return func(n int64) Entry {
		e := job(n)
		if n == index {
			e.Output = "s3://documents/forged"
		}
		return e
	}
}

func check(t *testing.T, storage Storage, kept ...[]byte) error {
	_, err := Open(storage).Check(t.Context(), CheckOptions{Pins: pinnedKeys, Kept: kept})
	return err
}

func TestCheckNamesTheEntry(t *testing.T) {
	sound := build(t, job, 4, 1, 4)
	must.Succeed(t, check(t, sound))
	for index, first := range []int64{0, 0, 0, 0, 4, 5, 5, 5, 5} {
		try := func(text string, edit func(lines [][]byte, i int) [][]byte) {
			t.Helper()
			storage, name := sound.clone(), segments.name(first)
			lines := slices.Collect(bytes.Lines(storage.files[name]))
			storage.files[name] = bytes.Join(edit(lines, index-int(first)+1), nil)
			wantDamage(t, check(t, storage), int64(index), text)
		}
		for _, old := range []string{"succeeded", `"prev":"`, `"index":`, "}", "\n"} {
			try("is changed", func(lines [][]byte, i int) [][]byte {
				lines[i] = bytes.Replace(lines[i], []byte(old), []byte(old[:len(old)-1]+"1"+old[len(old)-1:]), 1)
				return lines
			})
		}
		try("is changed", func(lines [][]byte, i int) [][]byte {
			lines[i] = bytes.Replace(lines[i], []byte(`"prev":"`), []byte(`"prev":"0`), 1)
			return lines
		})
		try("is changed", func(lines [][]byte, i int) [][]byte { return append(lines[:i], lines[i][:50]) })
		try("is missing", func(lines [][]byte, i int) [][]byte { return slices.Delete(lines, i, i+1) })
		try("is missing", func(lines [][]byte, i int) [][]byte { return lines[:i] })
		if index != 3 && index != 4 && index != 8 {
			try("is out of order", func(lines [][]byte, i int) [][]byte {
				lines[i], lines[i+1] = lines[i+1], lines[i]
				return lines
			})
		}
	}
}

func TestCheckNoticesEveryChangedByte(t *testing.T) {
	storage := build(t, func(int64) Entry { return Entry{Kind: Sign} }, 1, 2)
	for name, data := range storage.clone().files {
		for i := range data {
			if name != segments.name(0) && name != segments.name(1) && i >= len(data)-4 {
				break // the last digit of a signature's base64 has bits that stand for nothing
			}
			storage.files[name] = slices.Concat(data[:i], []byte{data[i] ^ 1}, data[i+1:])
			if check(t, storage) == nil {
				t.Errorf("%s: byte %d can be changed", name, i)
			}
		}
		storage.files[name] = data
	}
}

func TestCheckNoticesWholeFiles(t *testing.T) {
	sound, other := build(t, job, 3, 3, 3), build(t, forged(4), 3, 3, 3)
	s, c := segments.name, checkpoints.name
	for _, test := range []struct {
		index int64
		text  string
		edit  func(files map[string][]byte)
	}{
		{0, "missing", func(f map[string][]byte) { delete(f, s(0)) }},
		{3, "missing", func(f map[string][]byte) { delete(f, s(3)) }},
		{6, "missing", func(f map[string][]byte) { delete(f, s(6)) }},
		{6, "damaged segment", func(f map[string][]byte) { f[s(6)] = []byte{} }},
		{3, "out of order", func(f map[string][]byte) { f[s(3)], f[s(6)] = f[s(6)], f[s(3)] }},
		{4, "out of order", func(f map[string][]byte) { f[s(4)] = f[s(3)] }},
		{9, "out of order", func(f map[string][]byte) { f[s(9)] = f[s(6)] }},
		{9, "was added", func(f map[string][]byte) { f[s(6)] = slices.Concat(f[s(6)], []byte("{}\n")) }},
		{6, "does not follow", func(f map[string][]byte) { f[s(6)] = other.files[s(6)] }},
		{3, "from 3 to 5 is changed", func(f map[string][]byte) { f[s(3)], f[s(6)] = other.files[s(3)], other.files[s(6)] }},
		{3, "checkpoint of 3 entries", func(f map[string][]byte) { f[c(6)] = f[c(3)] }},
		{6, "pinned log key", func(f map[string][]byte) {
			f[c(9)], _ = signCheckpoint(t.Context(), testpki.Signer(signing.ES256), origin, tip{size: 9, edge: make([]tlog.Hash, 2)})
		}},
	} {
		storage := sound.clone()
		test.edit(storage.files)
		wantDamage(t, check(t, storage), test.index, test.text)
	}

	sound.files["segments/.DS_Store"] = []byte("x")
	must.Succeed(t, check(t, sound))
	sound.files[s(9)] = []byte(`{"signmill_log":2,"first":"nine"}` + "\n")
	must.Code(t, check(t, sound), fault.NewerFormat)
}

func TestKeptCheckpoint(t *testing.T) {
	kept := build(t, job, 2, 3).files[checkpoints.name(5)]
	must.Succeed(t, check(t, build(t, job, 2, 3), kept))
	must.Succeed(t, check(t, build(t, job, 4, 4), kept))
	wantDamage(t, check(t, build(t, job, 2, 2), kept), 4, "rolled back")
	wantDamage(t, check(t, newMemory(), kept), 0, "rolled back")
	wantDamage(t, check(t, build(t, forged(4), 4, 4), kept), 0, "fork")
	must.Code(t, check(t, build(t, job, 2, 3), bytes.Replace(kept, []byte("\n5\n"), []byte("\n2\n"), 1)), fault.InvalidRequest)
}

func TestCheckWhileTheLogGrows(t *testing.T) {
	storage, in, notary := newMemory(), newInbox(1), notary()
	notary.Timestamper = authority
	in.add(0, 20)
	start(t, Sequencer{Log: Open(storage), Inbox: in, Notary: notary})
	for report := (Report{}); report.Anchored < 20; {
		var err error
		report, err = Open(storage).Check(t.Context(), CheckOptions{Pins: pinnedKeys})
		must.Succeed(t, err)
	}
}

// Other implementations accept the checkpoints, and compute the same root.
func TestCheckFollowsAndAwaitsCheckpoints(t *testing.T) {
	whole := build(t, job, 2, 2, 2, 2)
	forged := build(t, brief, 2, 2, 2, 2)
	check := func(start []string, later map[string][]byte, wait time.Duration) (Report, error) {
		storage := newMemory()
		for _, name := range start {
			storage.files[name] = whole.files[name]
		}
		return Open(storage).Check(t.Context(), CheckOptions{Pins: pinnedKeys, Wait: wait, Visit: func(Entry) error {
			storage.mu.Lock()
			defer storage.mu.Unlock()
			maps.Copy(storage.files, later)
			return nil
		}})
	}
	unsigned := []string{segments.name(0)}

	// A checkpoint is listed that is newer than the listing of the segments.
	report, err := check([]string{segments.name(0), checkpoints.name(6)}, whole.files, 0)
	if err != nil || report.Entries != 8 || report.Signed != 6 {
		t.Errorf("got %+v, %v", report, err)
	}

	// The checkpoint that comes is for just what was read, or for more.
	for _, size := range []int64{2, 6} {
		later := maps.Clone(whole.files)
		maps.DeleteFunc(later, func(name string, _ []byte) bool { return name < checkpoints.name(size) })
		report, err = check(unsigned, later, time.Hour)
		if err != nil || report.Entries != size || report.Signed != size {
			t.Errorf("got %+v, %v", report, err)
		}
	}

	_, err = check(unsigned, map[string][]byte{checkpoints.name(2): forged.files[checkpoints.name(2)]}, time.Hour)
	wantDamage(t, err, 0, "does not match")
	_, err = check(unsigned, map[string][]byte{checkpoints.name(4): whole.files[checkpoints.name(4)]}, time.Hour)
	wantDamage(t, err, 2, "the log ends there")
	report, err = check(unsigned, nil, time.Nanosecond)
	if err != nil || report.Signed != 0 {
		t.Errorf("got %+v, %v", report, err)
	}
}

func TestCheckpointsInteroperate(t *testing.T) {
	last, err := Open(build(t, job, 5, 6)).segment(t.Context(), 5)
	must.Succeed(t, err)
	first, err := Open(build(t, job, 5)).segment(t.Context(), 0)
	must.Succeed(t, err)
	var stored []tlog.Hash
	reader := tlog.HashReaderFunc(func(indexes []int64) (hashes []tlog.Hash, _ error) {
		for _, i := range indexes {
			hashes = append(hashes, stored[i])
		}
		return hashes, nil
	})
	for n, line := range slices.Concat(first.lines, last.lines) {
		hashes, err := tlog.StoredHashes(int64(n), line, reader)
		must.Succeed(t, err)
		stored = append(stored, hashes...)
	}
	root, err := tlog.TreeHash(11, reader)
	must.Succeed(t, err)

	for _, algorithm := range []signing.Algorithm{signing.ES256, signing.EdDSA} {
		signer := testpki.Signer(algorithm)
		cert := signer.Certificate()
		key := fmt.Sprintf("%s+%.8s+%s", origin, signing.KeyID(cert), base64.StdEncoding.EncodeToString(append([]byte{2}, cert.RawSubjectPublicKeyInfo...)))
		if public, is := cert.PublicKey.(ed25519.PublicKey); is {
			key, _ = note.NewEd25519VerifierKey(origin, public)
		}
		verifier, err := notes.NewVerifier(key)
		must.Succeed(t, err)
		signed, err := signCheckpoint(t.Context(), signer, origin, last.end)
		must.Succeed(t, err)
		theirs, _, _, err := tlogs.ParseCheckpoint(signed, origin, verifier)
		must.Succeed(t, err)
		if theirs.Size != 11 || !bytes.Equal(theirs.Hash, root[:]) {
			t.Errorf("%s: got %+v", algorithm, theirs)
		}
		_, err = openCheckpoint(signed, []crypto.PublicKey{pinnedKeys.Keys[0], cert.PublicKey, cert.PublicKey})
		must.Succeed(t, err)
	}
}

func TestAnchors(t *testing.T) {
	sound := build(t, job, 2, 2, 2)
	for _, size := range []int64{2, 6} {
		token, err := (&Notary{Timestamper: authority}).anchor(t.Context(), Open(sound), size)
		must.Succeed(t, err)
		sound.files[anchors.name(size)] = token
	}
	checkWith := func(storage Storage, root *x509.Certificate) (Report, error) {
		return Open(storage).Check(t.Context(), CheckOptions{Pins: Pins{pinnedKeys.Keys, []*x509.Certificate{root}}})
	}
	report, err := checkWith(sound, authorityRoot.Cert)
	must.Succeed(t, err)
	if report.Anchors != 2 || report.Anchored != 6 || time.Since(report.AnchorTime).Abs() > time.Hour {
		t.Errorf("got %+v", report)
	}
	_, err = checkWith(sound, testpki.Root("Authority Root").Cert)
	wantDamage(t, err, 0, "not a pinned timestamp authority")

	storage := sound.clone()
	storage.files[anchors.name(6)] = sound.files[anchors.name(2)]
	wantDamage(t, check(t, storage), 4, anchors.name(6))
	storage.files[anchors.name(6)] = []byte("garbage")
	wantDamage(t, check(t, storage), 4, anchors.name(6))
	for index, size := range map[int64]int64{0: 2, 4: 6} {
		storage = sound.clone()
		delete(storage.files, checkpoints.name(size))
		wantDamage(t, check(t, storage), index, checkpoints.name(size)+" is missing")
	}
}

func TestReading(t *testing.T) {
	// Workers report out of order.
	log := Open(build(t, func(n int64) Entry { return job(n ^ 1) }, 3, 1, 20, 2, 4))
	for from := range int64(32) {
		var byIndex, byTime, wantIndex, wantTime []int64
		for e, err := range log.Entries(t.Context(), from) {
			must.Succeed(t, err)
			byIndex = append(byIndex, e.Index)
		}
		for e, err := range log.Since(t.Context(), job(from).Time) {
			must.Succeed(t, err)
			byTime = append(byTime, e.Index)
		}
		for n := range int64(30) {
			if n >= from {
				wantIndex = append(wantIndex, n)
			}
			if n^1 >= from {
				wantTime = append(wantTime, n)
			}
		}
		if !slices.Equal(byIndex, wantIndex) || !slices.Equal(byTime, wantTime) {
			t.Errorf("from %d: got %v by index and %v by time", from, byIndex, byTime)
		}
	}
	if head, err := log.Head(t.Context()); err != nil || head != (Head{30, job(29).Time, 30, 0}) {
		t.Errorf("got %+v, %v", head, err)
	}
	if head, err := Open(newMemory()).Head(t.Context()); err != nil || head != (Head{}) {
		t.Errorf("an empty log gives %+v, %v", head, err)
	}
}

func TestWrongClocksAreOverruled(t *testing.T) {
	entries := []Entry{{}, {Time: epoch.AddDate(9000, 0, 0)}}
	_, end, err := encodeSegment(tip{}, entries, epoch)
	must.Succeed(t, err)
	if !entries[0].Time.Equal(epoch) || !entries[1].Time.Equal(epoch) || !end.time.Equal(epoch) {
		t.Errorf("got %v", entries)
	}
}

func FuzzSegment(f *testing.F) {
	f.Add(build(f, job, 3, 2).files[segments.name(3)])
	f.Fuzz(func(t *testing.T, data []byte) {
		s, err := parseSegment(3, data)
		if code := fault.CodeOf(err); code != fault.LogDamaged && code != fault.NewerFormat && s.end.size != 3+int64(s.Count) {
			t.Errorf("got %+v, %v", s, err)
		}
	})
}

func BenchmarkCheck(b *testing.B) {
	log := Open(build(b, job, slices.Repeat([]int{maxEntries}, 100)...))
	for b.Loop() {
		_, err := log.Check(context.Background(), CheckOptions{Pins: pinnedKeys})
		must.Succeed(b, err)
	}
	b.ReportMetric(float64(b.N)*100*maxEntries/b.Elapsed().Seconds(), "entries/s")
}
