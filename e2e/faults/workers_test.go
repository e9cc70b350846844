package faults

import (
	"encoding/json"
	"fmt"
	"syscall"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/teststack"
	"github.com/signmill/signmill/tasks"
)

// killAt starts a worker, and kills it at a request that the job leads to.
func (r *rig) killAt(job tasks.Job, on string, landed bool) (wait func()) {
	r.Helper()
	victim := r.start()
	step := r.lay(&trap{on: on, landed: landed, then: victim.Kill})
	wait = r.submit(job)
	r.awaitSprung(step)
	<-victim.Done()
	return wait
}

func killAtJobSteps(r *rig) {
	var waits []func()
	for _, step := range []struct {
		large  bool
		on     string // with the job's id, then its name
		landed bool
	}{
		{on: "claim.lua .*%[1]s"},
		{on: "claim.lua .*%[1]s", landed: true},
		{on: "^PUT .*%[2]s"},
		{on: "^PUT .*%[2]s", landed: true},
		{on: "finish.lua .*%[1]s"},
		{on: "finish.lua .*%[1]s", landed: true},
		{on: ":processed.*%[1]s"}, // the acknowledgement to asynq
		{large: true, on: `^POST .*%[2]s\?uploads`, landed: true},
		{large: true, on: `^PUT .*%[2]s\?partNumber=2`, landed: true},
		{large: true, on: `^POST .*%[2]s\?uploadId`, landed: true},
	} {
		if !r.canTrap(step.on) {
			continue
		}
		job := r.job("a.pdf", "step")
		if step.large {
			job = r.large("step")
		}
		waits = append(waits, r.killAt(job, fmt.Sprintf(step.on, job.ID(), job.Name), step.landed))
	}

	// The last dies inside the token's call, with a survivor ready, which shows the time to recover.
	r.config.Profiles["spare"] = profile("spare")
	spare := r.addToken("spare", r.spare)
	victim := r.start()
	job := r.job("a.pdf", "signing")
	job.Profile = "spare"
	spare.Hangs.Store(1)
	waits = append(waits, r.submit(job))
	r.await("the signature to begin", func() bool { return spare.Hung.Load() > 0 })
	r.start()
	victim.Kill()
	killed := time.Now()
	r.await("the job to start again", func() bool { return r.count(job, "starts") > 1 })
	r.Logf("a killed worker's job ran again after %.1f s", time.Since(killed).Seconds())
	if time.Since(killed) > time.Minute {
		r.Error("that is as slow as asynq alone")
	}
	for _, wait := range waits {
		wait()
	}
}

func killAtSequencerSteps(r *rig) {
	var waits []func()
	for _, on := range []string{"^PUT .*/segments/", "settle.lua .* [0-9a-f]{32} ", "^PUT .*/checkpoints/"} {
		for _, landed := range []bool{false, true} {
			if r.canTrap(on) {
				waits = append(waits, r.killAt(r.job("a.json", "step"), on, landed))
			}
		}
	}
	r.start()
	for _, wait := range waits {
		wait()
	}
}

// frozenSequencer stops the sequencer with a segment on its way, which arrives after a
// successor has written its own. In a folder it stops just after a segment, and wakes with an old head.
func frozenSequencer(r *rig) {
	first := r.start()
	r.run(r.job("a.json", "before"))
	thaws, replaced := make(chan func(), 1), make(chan struct{})
	late := r.lay(&trap{on: r.either("^PUT .*/segments/", "settle.lua"), reply: proceed, then: func() {
		thaws <- freeze(first)
		select {
		case <-replaced:
		case <-r.ctx.Done():
		}
	}})
	wait := r.submit(r.mixed(20)...)
	r.awaitSprung(late)
	r.startElsewhere()
	r.run(r.mixed(20)...)
	close(replaced)
	(<-thaws)()
	r.run(r.mixed(40)...)
	wait()
}

// frozenWorker is taken for dead in the middle of an upload, and wakes in the middle of its successor's.
func frozenWorker(r *rig) {
	first, job := r.start(), r.large("frozen")
	thaws := make(chan func(), 1)
	stop := r.lay(&trap{on: "^PUT .*partNumber=2", reply: proceed, then: func() { thaws <- freeze(first) }})
	wait := r.submit(job)
	r.awaitSprung(stop)
	r.lay(&trap{on: `^POST .*\?uploadId`, reply: proceed, then: func() {
		(<-thaws)()
		r.last(5 * time.Second)
	}})
	r.startElsewhere()
	wait()
	if r.count(job, "starts") != 2 {
		r.Errorf("the job was started %d times", r.count(job, "starts"))
	}
}

// frozenWhileSigning is taken for dead inside the token, with its output begun, and wakes once its
// successor has published. It must then lose, or the log would name an output that is gone.
func frozenWhileSigning(r *rig) { r.freezeInToken(r.large("frozen")) }

func frozenWhileReplacing(r *rig) {
	job := r.job("a.pdf", "replacing")
	job.Overwrite = true
	r.put("out/"+job.Name, []byte("what was there"))
	r.freezeInToken(job)
}

func (r *rig) freezeInToken(job tasks.Job) {
	r.config.Profiles["spare"], job.Profile = profile("spare"), "spare"
	spare := r.addToken("spare", r.spare)
	r.config.Tokens["spare"].Timeout = time.Hour
	first := r.start()
	spare.Hangs.Store(1)
	wait := r.submit(job)
	r.await("the signature to begin", func() bool { return spare.Hung.Load() > 0 })
	thaw := freeze(first)
	r.startElsewhere()
	wait()
	spare.Release.Add(1)
	thaw()
	r.await("both attempts to end", func() bool { return len(r.logged("job ended"))+len(r.logged("job requeued")) >= 2 })
}

func slowJob(r *rig) {
	r.start()
	r.start()
	job := r.job("a.pdf", "slow")
	r.lay(&trap{on: "^GET .*/in/a.pdf", reply: proceed, then: func() { r.last(40 * time.Second) }})
	r.run(job)
	if r.count(job, "starts") != 1 {
		r.Errorf("the job was started %d times", r.count(job, "starts"))
	}
}

// sigterm comes in the middle of a large file, once with time to finish it and once without.
func sigterm(r *rig) {
	for drain, starts := range map[time.Duration]int{time.Minute: 1, time.Second: 2} {
		r.config.Worker.Drain = drain
		p, job := r.start(), r.large("drained")
		r.lay(&trap{on: "^PUT .*partNumber=1", landed: true, reply: proceed, then: func() {
			_ = p.Signal(syscall.SIGTERM)
			r.last(3 * time.Second)
		}})
		wait := r.submit(job)
		r.await("the worker to exit", func() bool { return !alive(p) })
		r.start()
		wait()
		if r.count(job, "starts") != starts || r.count(job, "crashes")+r.count(job, "failures") > 0 {
			r.Errorf("with %s to drain: %v", drain, r.rdb.HGetAll(r.ctx, record(job.ID())).Val())
		}
		r.stopAll()
	}
}

// poison is a document that kills its worker each time, twice with its neighbours in flight.
func poison(r *rig) {
	job, neighbours := r.large("poison"), []tasks.Job{r.job("a.pdf", "neighbour"), r.job("a.xml", "neighbour")}
	r.expect(job.ID(), fault.WorkerCrashed)
	wait := r.submit(append(neighbours, job)...)
	held := r.lay(&trap{on: "^PUT .*neighbour", times: always, then: func() { r.last(10 * time.Second) }})
	for death := range 4 {
		if death == 2 {
			r.lift(held)
		}
		dying := make(chan struct{})
		deadly := r.lay(&trap{on: "^PUT .*poison.*partNumber=2", then: func() {
			select {
			case <-dying:
			case <-r.ctx.Done():
			}
		}})
		p := r.start()
		r.awaitSprung(deadly)
		r.await("the neighbours to start", func() bool {
			return death >= 2 || r.count(neighbours[0], "starts") > death && r.count(neighbours[1], "starts") > death
		})
		p.Kill()
		close(dying)
	}
	r.start()
	wait()
}

// putFolder makes a prefix of small documents, and returns the command that signs it.
func (r *rig) putFolder(n int) (args []string) {
	for i := range n {
		r.put(fmt.Sprintf("folder/%d.json", i), fmt.Append(nil, i))
	}
	return []string{"sign", r.ref("folder/").String(), "--to", r.ref("out/").String(), "--json"}
}

// enqueueAll runs enqueue to its end, and requires so many results.
func (r *rig) enqueueAll(n int, args []string) {
	r.Helper()
	output, err := r.command(r.enqueue, args...).Output()
	r.ok(err)
	results := teststack.Lines[tasks.Result](r, output)
	for _, result := range results {
		r.note(result)
	}
	if len(results) != n {
		r.Errorf("enqueue printed %d results of %d", len(results), n)
	}
}

// enqueueKilled dies with its jobs recorded and their tickets unsent.
func enqueueKilled(r *rig) {
	args := r.putFolder(30)
	step := r.lay(&trap{on: "submit.lua", landed: true, then: func() { r.last(5 * time.Second) }})
	cmd := r.command(r.enqueue, args...)
	r.ok(cmd.Start())
	r.awaitSprung(step)
	r.await("the records", func() bool { return r.rdb.ZCard(r.ctx, "signmill:{0}:unsent").Val() == 30 })
	_, _ = cmd.Process.Kill(), cmd.Wait()
	r.start()
	r.enqueueAll(30, args)
}

// schedules has three workers share a schedule, and then miss several ticks.
func schedules(r *rig) {
	const every = 3 * time.Second
	r.putFolder(3)
	r.config.Schedules = map[string]*config.Schedule{
		"often": {Cron: "@every " + every.String(), Operation: "sign", Source: r.ref("folder/").String(), To: r.ref("out/").String()},
	}
	ticks := func() (dues []time.Time, missed int) {
		for _, line := range r.logged("schedule submitted") {
			var tick struct{ Time, Due time.Time }
			r.ok(json.Unmarshal([]byte(line), &tick))
			for _, due := range dues {
				if due.Sub(tick.Due).Abs() < every {
					r.Fatalf("the tick of %s was submitted twice", due)
				}
			}
			dues = append(dues, tick.Due)
			if tick.Time.Sub(tick.Due) > 2*every {
				missed++
			}
		}
		return dues, missed
	}
	r.startThree()
	r.await("three ticks", func() bool { dues, _ := ticks(); return len(dues) >= 3 })
	r.stopAll()
	before, missedBefore := ticks()
	r.put("folder/night.json", []byte("{}"))
	r.last(4 * every)
	r.startThree()
	r.await("two more ticks", func() bool { dues, _ := ticks(); return len(dues) >= len(before)+2 })
	if _, missed := ticks(); missed != missedBefore+1 {
		r.Errorf("the missed ticks were caught up %d times", missed-missedBefore)
	}
	r.await("four results", func() bool {
		results, _, err := r.client().List(r.ctx, tasks.Query{States: []tasks.State{tasks.Succeeded, tasks.Failed}})
		r.ok(err)
		for _, result := range results {
			if result.Job.Each == "" {
				r.note(result)
			}
		}
		return len(r.accepted) >= 4
	})
}
