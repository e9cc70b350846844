// Package model plays random histories against real servers, and checks after each step that
// "succeeded" is true. docs/reliability.md states the promise.
//
// A history is a list of steps (steps_test.go) on a few documents. A model (world_test.go) tracks
// what each source and output should be, and predicts what each submission must do. A failure
// prints the history up to that step; -seed N -histories 1 plays it again.
package model

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
)

var (
	seed      = flag.Uint64("seed", 1, "the seed of the first random history")
	histories = flag.Int("histories", 1, "how many random histories to play on each store")
	length    = flag.Int("steps", 30, "the length of each")
	programs  = flag.String("programs", "", "a folder with worker, api and enqueue of another release, to test in place of this one, on S3 only")
)

func TestHistories(t *testing.T) {
	lab := newLab(t)
	stores := []string{"s3", "folders"}
	if *programs != "" {
		stores = stores[:1]
	}
	// The lab sets environment variables, which rules out t.Parallel.
	var running sync.WaitGroup
	for _, name := range stores {
		running.Go(func() {
			t.Run(name, func(t *testing.T) { playAll(t, lab.start(t, name)) })
		})
	}
	running.Wait()
}

func playAll(t *testing.T, s *stack) {
	for _, h := range knownHistories() {
		t.Run(h.name, func(t *testing.T) { s.newWorld(t).play(h.steps) })
	}
	for n := range uint64(*histories) {
		t.Run(fmt.Sprint("seed ", *seed+n), func(t *testing.T) {
			s.newWorld(t).play(randomHistory(rand.New(rand.NewPCG(*seed+n, 0)), *length))
		})
	}
}

type history struct {
	name  string
	steps []step
}

// knownHistories are the shortest ones that have shown a fault.
func knownHistories() []history {
	detached, attached, pdf := slot{"data", "cades", false}, slot{"data", "cades-attached", false}, slot{"invoice", "pades", false}
	local := slot{"invoice", "pades", true}
	return []history{
		{"a source goes back to an earlier content", []step{
			putSource("data", 100), submit(byAPI, detached, true),
			putSource("data", 999), submit(byAPI, detached, true),
			putSource("data", 100), submit(byAPI, detached, true),
			deleteOutput(detached), submit(byClient, detached, true),
		}},
		{"a raised level is signed afresh", []step{
			putSource("invoice", 100), submit(byCommand, pdf, true),
			raiseOrLowerLevel(), submit(byCommand, pdf, true),
		}},
		{"the profile changes", []step{
			putSource("invoice", 100), submit(byCommand, pdf, true),
			raiseOrLowerLevel(), submit(byCommand, pdf, false), submit(byCommand, pdf, true),
			changeSeal(), submit(byCommand, pdf, true),
		}},
		{"Redis and staging forget", []step{
			putSource("invoice", 100), submit(byCommand, local, false),
			passRetention(), emptyStaging(), submit(byCommand, local, false), submit(byCommand, local, true),
		}},
		{"an output is forged", []step{putSource("data", 100), submit(byAPI, detached, false), forge(detached)}},
		{"a schedule follows another format", []step{
			putSource("data", 100), submit(byClient, detached, false), submit(bySchedule, attached, false),
		}},
	}
}

// randomHistory draws steps, with submissions as every other one. Most of them are about one
// output, since faults need several steps on the same one.
func randomHistory(random *rand.Rand, n int) []step {
	slots := allSlots()
	favourite := slots[random.IntN(len(slots))]
	steps := []step{putSource("data", 100), putSource("invoice", 100)}
	overwrite := random.IntN(2) == 0
	for len(steps) < n {
		s := favourite
		if random.IntN(5) == 0 {
			s = slots[random.IntN(len(slots))]
		}
		if random.IntN(4) == 0 {
			overwrite = !overwrite
		}
		for range 1 + random.IntN(2) {
			steps = append(steps, randomEvent(random, s, overwrite))
		}
		way := ways[random.IntN(len(ways))]
		if s.local {
			way = byCommand
		}
		steps = append(steps, submit(way, s, overwrite))
	}
	return steps
}

func randomEvent(random *rand.Rand, s slot, overwrite bool) step {
	amount := []int{100, 999}[random.IntN(2)]
	events := []step{
		putSource(s.document, amount), putSource(s.document, amount), putSource(s.document, amount), putSource(s.document, amount),
		deleteSource(s.document),
		deleteOutput(s), replaceOutput(s), restoreOutput(s), forge(s),
		raiseOrLowerLevel(), changeSeal(),
		passRetention(), emptyStaging(), loseRedis(),
		killDuring(s, overwrite, random.IntN(100)),
	}
	return events[random.IntN(len(events))]
}
