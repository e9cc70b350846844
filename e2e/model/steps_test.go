package model

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/formats"
	"github.com/signmill/signmill/internal/store"
	"github.com/signmill/signmill/internal/testkit/must"
	"github.com/signmill/signmill/tasks"
)

// step is one thing that happens in a history.
type step struct {
	name string
	do   func(*world)
}

func putSource(document string, amount int) step {
	return step{fmt.Sprintf("put %d in %s", amount, document), func(w *world) { w.setSource(document, w.content(document, amount)) }}
}

func deleteSource(document string) step {
	return step{"delete " + document, func(w *world) { w.setSource(document, nil) }}
}

func (w *world) setSource(document string, data []byte) {
	w.sources[document] = data
	w.write(sourceName(document), false, data, nil)
	w.write(sourceName(document), true, data, nil)
}

func deleteOutput(s slot) step {
	return step{fmt.Sprint("delete the output ", s), func(w *world) {
		delete(w.outputs, s)
		w.write("out/"+s.outputName(), s.local, nil, nil)
	}}
}

func replaceOutput(s slot) step {
	return step{fmt.Sprint("put another file in the place of ", s), func(w *world) {
		w.outputs[s] = &output{data: []byte("someone else's")}
		w.write("out/"+s.outputName(), s.local, w.outputs[s].data, nil)
	}}
}

func restoreOutput(s slot) step {
	return step{fmt.Sprint("restore from a backup, without its metadata, the output ", s), func(w *world) {
		if o := w.outputs[s]; o != nil {
			w.write("out/"+s.outputName(), s.local, o.data, nil)
		}
	}}
}

// forge replaces an output's bytes under its metadata, deletes the source, and retries the job.
func forge(s slot) step {
	return step{fmt.Sprint("delete the source, forge the output and retry the job of ", s), func(w *world) {
		o := w.outputs[s]
		if o == nil || o.job == "" || s.local {
			return
		}
		name := "out/" + s.outputName()
		object := must.Get(w.store.Stat(w.t.Context(), w.ref(name)))
		w.outputs[s] = &output{data: []byte("forged for " + w.name)}
		w.write(name, false, w.outputs[s].data, object.Metadata)
		w.setSource(s.document, nil)

		err := w.client.Retry(w.t.Context(), o.job)
		if fault.CodeOf(err) == fault.NotFound { // Redis has forgotten it
			return
		}
		must.Succeed(w.t, err)
		if w.wait(o.job).State == tasks.Succeeded {
			w.violated("a forged output was adopted as a success")
		}
	}}
}

func raiseOrLowerLevel() step {
	return step{"change the profile's level", func(w *world) {
		w.profile.level = map[formats.Level]formats.Level{formats.BB: formats.BT, formats.BT: formats.BB}[w.profile.level]
		w.reload(w.t)
	}}
}

func changeSeal() step {
	return step{"change the profile's seal", func(w *world) {
		w.profile.seal = 1 - w.profile.seal
		w.reload(w.t)
	}}
}

func passRetention() step {
	return step{"let the retention pass", func(w *world) {
		w.expire(w.t, "signmill:*:job:*")
		w.expire(w.t, "signmill:*:forgot")
	}}
}

func emptyStaging() step {
	return step{"empty the staging prefix", func(w *world) {
		for object, err := range w.store.List(w.t.Context(), must.Get(store.ParseRef(w.root+"staging/")), "") {
			must.Succeed(w.t, err)
			must.Succeed(w.t, w.store.Delete(w.t.Context(), object.Ref))
		}
	}}
}

func loseRedis() step {
	return step{"lose all that Redis holds", func(w *world) { must.Succeed(w.t, w.rdb.FlushAll(w.t.Context()).Err()) }}
}

func submit(way way, s slot, overwrite bool) step {
	return step{fmt.Sprintf("sign %v by %s, overwrite %v", s, way.name, overwrite), func(w *world) {
		w.checkAnswer(s, overwrite, way.submit(w, s, overwrite))
	}}
}

// killDuring kills the worker some milliseconds into a job, and starts another.
func killDuring(s slot, overwrite bool, milliseconds int) step {
	s.local = false
	return step{fmt.Sprintf("sign %v, overwrite %v, and kill the worker after %d ms", s, overwrite, milliseconds), func(w *world) {
		id := must.Get(w.client.Submit(w.t.Context(), w.job(s, overwrite)))
		time.Sleep(time.Duration(milliseconds) * time.Millisecond) // any moment must do
		w.worker.Kill()

		// Let the dead worker's leases run out at once, to save the wait.
		w.expire(w.t, "signmill:*:lease:*")
		for _, key := range must.Get(w.rdb.Keys(w.t.Context(), "*:lease").Result()) {
			for _, task := range must.Get(w.rdb.ZRange(w.t.Context(), key, 0, -1).Result()) {
				must.Succeed(w.t, w.rdb.ZAddXX(w.t.Context(), key, redis.Z{Score: float64(time.Now().Unix()), Member: task}).Err())
			}
		}
		w.startWorker(w.t)
		w.checkAnswer(s, overwrite, new(w.wait(id)))
	}}
}

// checkAnswer is the promise: it compares what a submission did with what it must do, and updates
// the model. result is nil if a schedule has made no job.
func (w *world) checkAnswer(s slot, overwrite bool, result *tasks.Result) {
	source, old := w.sources[s.document], w.outputs[s]
	current := old != nil && bytes.Equal(old.source, source)
	switch {
	case source == nil:
		if result != nil {
			w.wantFailure(result, fault.SourceNotFound)
		}
	case current && (!w.outdated(s, old) || !overwrite):
		if result != nil {
			w.wantKept(s, old, result)
		}
	case old != nil && !overwrite:
		w.wantFailure(result, fault.DestinationExists)
	default:
		w.wantSigned(s, result)
	}
}

func (w *world) wantFailure(result *tasks.Result, code fault.Code) {
	switch {
	case result == nil:
		w.violated("a source without an output was skipped in silence")
	case result.State == tasks.Succeeded:
		w.violated("it succeeded, though the output is not there; want %s", code)
	case result.Error.Code != code:
		w.violated("it failed with %v, want %s", result.Error, code)
	}
}

func (w *world) wantKept(s slot, old *output, result *tasks.Result) {
	if result.State != tasks.Succeeded {
		w.violated("its own output was not recognized: %v", result.Error)
	}
	if result.OutputSHA256 != digestOf(old.data) {
		w.violated("a document whose output is there was signed again")
	}
	warned := slices.ContainsFunc(result.Warnings, func(text string) bool { return strings.Contains(text, "profile has changed") })
	if warned != w.outdated(s, old) {
		w.violated("an output of an earlier profile needs a warning, and no other does; got %q", result.Warnings)
	}
	w.wantEntry(result)
	old.job = result.ID
}

func (w *world) wantSigned(s slot, result *tasks.Result) {
	if result == nil {
		w.violated("a source without an output was skipped in silence")
		return
	}
	if result.State != tasks.Succeeded {
		w.violated("it failed: %v", result.Error)
	}
	source := w.sources[s.document]
	data := w.read("out/"+s.outputName(), s.local)
	if data == nil {
		w.violated("%v succeeded, and has no output", s)
	}
	w.checkSignature(s, data, source, w.profile.level)
	if result.OutputSHA256 != digestOf(data) {
		w.violated("%v succeeded, and its result names another output", s)
	}

	// A local output may be one that was signed before and is still in the staging prefix.
	made := w.signed[digestOf(data)]
	if made == nil {
		made = &output{data: data, source: source, profile: w.profile}
	} else if w.outdated(s, made) {
		w.violated("%v succeeded with an output of an earlier profile", s)
	}
	w.wantEntry(result)
	made.job = result.ID
	w.signed[digestOf(data)] = made
	w.outputs[s] = made
}

// wantEntry requires a success to point at the entry of its output.
func (w *world) wantEntry(result *tasks.Result) {
	for e, err := range w.log.Since(w.t.Context(), time.Time{}) {
		must.Succeed(w.t, err)
		if result.AuditIndex != nil && e.Index == *result.AuditIndex && e.OutputSHA256 == result.OutputSHA256 {
			return
		}
	}
	w.violated("a success has no entry for its output at its index")
}
