package model

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/signmill/signmill/audit"
	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/catalog"
	"github.com/signmill/signmill/internal/dev/sample"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
)

// slot is the location of one output: a document in a format, in the store or in a local folder.
type slot struct {
	document string // "data" or "invoice"
	format   string
	local    bool // the source and output are the command's own files, which travel through staging
}

func allSlots() []slot {
	return []slot{
		{"data", "cades", false}, {"data", "cades-attached", false}, {"invoice", "pades", false},
		{"data", "cades", true}, {"invoice", "pades", true},
	}
}

func (s slot) String() string {
	if s.local {
		return "local " + s.format
	}
	return s.format
}

var fileNames = map[string]string{"data": "data.json", "invoice": "invoice.pdf"}

func (s slot) outputName() string {
	return fileNames[s.document] + catalog.LikelySuffix(s.format, "")
}

// output is what the model knows to be in a slot.
type output struct {
	data    []byte
	source  []byte // what it is a signature of; nil if it is not Signmill's
	profile profile
	job     string // that last reported it
}

// world is one history's documents, and the model of them.
type world struct {
	*stack
	t       *testing.T
	name    string
	sources map[string][]byte
	outputs map[slot]*output
	signed  map[string]*output // each output that has been checked, by its digest
	played  []string
}

func (s *stack) newWorld(t *testing.T) *world {
	s.worlds++
	w := &world{
		stack: s, t: t, name: fmt.Sprint("world-", s.worlds),
		sources: map[string][]byte{}, outputs: map[slot]*output{}, signed: map[string]*output{},
	}
	if s.profile.level != formats.BB || s.schedule != "" {
		s.profile.level = formats.BB
		s.schedule = ""
		s.reload(t)
	}
	return w
}

func (w *world) play(steps []step) {
	for _, s := range steps {
		w.played = append(w.played, s.name)
		s.do(w)
		w.checkOutputs()
		w.checkLog()
	}
}

// violated ends the history at a broken promise.
func (w *world) violated(format string, args ...any) {
	w.t.Helper()
	w.t.Fatalf("%s\nafter:\n  %s", fmt.Sprintf(format, args...), strings.Join(w.played, "\n  "))
}

// content returns a document that no other world has.
func (w *world) content(document string, amount int) []byte {
	if document == "invoice" {
		return sample.Invoice{Number: w.worlds*1000 + amount}.PDF()
	}
	return fmt.Appendf(nil, `{"world": %d, "amount": %d}`, w.worlds, amount)
}

func (w *world) url(name string) string { return w.root + "worlds/" + w.name + "/" + name }

func (w *world) ref(name string) store.Ref { return must.Get(store.ParseRef(w.url(name))) }

func (w *world) localPath(name string) string { return w.path(filepath.Join(w.name, name)) }

// sourceName gives each document a folder of its own, which a schedule can list.
func sourceName(document string) string { return document + "/" + fileNames[document] }

// read returns an object or local file, or nil if there is none.
func (w *world) read(name string, local bool) []byte {
	data, err := os.ReadFile(w.localPath(name))
	if !local {
		data, err = w.store.Get(w.t.Context(), w.ref(name))
	}
	if errors.Is(err, fs.ErrNotExist) || fault.CodeOf(err) == fault.SourceNotFound {
		return nil
	}
	must.Succeed(w.t, err)
	return data
}

// write replaces an object or local file, or with nil deletes it.
func (w *world) write(name string, local bool, data []byte, metadata map[string]string) {
	switch {
	case local && data == nil:
		must.Succeed(w.t, os.RemoveAll(w.localPath(name)))
	case local:
		must.Succeed(w.t, os.MkdirAll(filepath.Dir(w.localPath(name)), 0o700))
		must.Succeed(w.t, os.WriteFile(w.localPath(name), data, 0o600))
	case data == nil:
		must.Succeed(w.t, w.store.Delete(w.t.Context(), w.ref(name)))
	default:
		must.Succeed(w.t, w.store.Put(w.t.Context(), w.ref(name), data, store.CreateOptions{Overwrite: true, Metadata: metadata}))
	}
}

func digestOf(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }

// outdated reports whether the profile asks for more, or another seal, than an output has.
func (w *world) outdated(s slot, o *output) bool {
	return !o.profile.level.Includes(w.profile.level) || s.format == formats.PAdES && o.profile.seal != w.profile.seal
}

// checkOutputs requires each slot to hold just what the model says.
func (w *world) checkOutputs() {
	for _, s := range allSlots() {
		var want []byte
		if o := w.outputs[s]; o != nil {
			want = o.data
		}
		if !bytes.Equal(w.read("out/"+s.outputName(), s.local), want) {
			w.violated("the output %v was changed, though nothing was to be signed", s)
		}
	}
}

// checkLog requires one success entry for each signature that was seen, and no other.
func (w *world) checkLog() {
	logged := map[string]bool{}
	_, err := w.log.Check(w.t.Context(), audit.CheckOptions{Visit: func(e audit.Entry) error {
		if e.Kind != audit.Sign || e.Outcome != "succeeded" || !w.concerns(e) {
			return nil
		}
		o := w.signed[e.OutputSHA256]
		switch {
		case o == nil:
			w.violated("the log attests an output that is no signature which was delivered: entry %d, for %s", e.Index, e.Output)
		case logged[e.OutputSHA256]:
			w.violated("an output is logged twice: entry %d", e.Index)
		case e.InputSHA256 != digestOf(o.source) || e.Level != string(o.profile.level):
			w.violated("entry %d is wrong about its output: %+v", e.Index, e)
		}
		logged[e.OutputSHA256] = true
		return nil
	}})
	must.Succeed(w.t, err)
	if len(logged) != len(w.signed) {
		w.violated("%d outputs have no entry in the log", len(w.signed)-len(logged))
	}
}

// concerns reports whether an entry is of this world. A staged source is known by its content.
func (w *world) concerns(e audit.Entry) bool {
	for document := range fileNames {
		for _, amount := range []int{100, 999} {
			if e.InputSHA256 == digestOf(w.content(document, amount)) {
				return true
			}
		}
	}
	return strings.HasPrefix(e.Source, w.url(""))
}

// checkSignature requires data to be the lab's signature of a source, at a level.
func (w *world) checkSignature(s slot, data, source []byte, level formats.Level) {
	opts := formats.ParseOptions{Payload: bytes.NewReader(source)}
	envelope, err := must.Get(catalog.Named(s.format)).Parse(w.t.Context(), bytes.NewReader(data), opts)
	if err != nil || len(envelope.Signatures) != 1 {
		w.violated("%v succeeded, and its output is no signature: %v", s, err)
	}
	signature := envelope.Signatures[0]
	err = signature.Check(w.t.Context(), w.key.Cert.PublicKey)
	if err != nil || s.format == formats.PAdES && !bytes.HasPrefix(data, source) {
		w.violated("%v succeeded, and its output is that of another content", s)
	}
	if !signature.Level.Includes(level) {
		w.violated("%v succeeded with an output of an earlier profile: it is %s, not %s", s, signature.Level, level)
	}
}
