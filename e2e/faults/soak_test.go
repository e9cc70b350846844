package faults

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/signal"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/signmill/signmill/internal/dev/servers"
	"github.com/signmill/signmill/tasks"
)

// mayhem causes faults in a seeded order. The first worker is never killed, so that a leak shows in it.
type mayhem struct {
	*rig
	fleet  []*servers.Process
	random *rand.Rand
	deck   []func()
	caused int
}

func (r *rig) mayhem(fleet []*servers.Process) *mayhem {
	r.Logf("seed %d", *seed)
	return &mayhem{rig: r, fleet: fleet, random: rand.New(rand.NewPCG(*seed, 0))}
}

// strike causes one fault. Each comes once before any comes again.
func (m *mayhem) strike() {
	if len(m.deck) == 0 {
		m.deck = m.faults()
		m.random.Shuffle(len(m.deck), func(i, j int) { m.deck[i], m.deck[j] = m.deck[j], m.deck[i] })
	}
	m.deck[0]()
	m.deck, m.caused = m.deck[1:], m.caused+1
}

func (m *mayhem) faults() []func() {
	replace := func(end func(*servers.Process)) func() {
		return func() {
			i := 1 + m.random.IntN(len(m.fleet)-1)
			end(m.fleet[i])
			m.fleet[i] = m.start()
		}
	}
	// A trap counts requests, so at the quiet end of a run it would last for minutes.
	briefly := func(t *trap) func() {
		return func() { m.lay(t); time.AfterFunc(5*time.Second, func() { m.lift(t) }) }
	}
	faults := []func(){
		replace((*servers.Process).Kill),
		replace(func(p *servers.Process) { _ = p.Stop() }), // the checker looks at its status
		func() { time.AfterFunc(6*time.Second, freeze(m.fleet[1+m.random.IntN(len(m.fleet)-1)])) },
		func() { m.redis.Kill(); m.redis.Start(m) },
		func() { m.rdb.ClientKillByFilter(m.ctx, "TYPE", "normal") },
		func() { m.shim.KillSessions.Add(1) },
		func() { m.shim.StaleHandles.Add(1); m.shim.BadSignatures.Add(2) },
		func() { m.shim.Absent.Store(1); m.last(time.Second / 2); m.shim.Absent.Store(0) },
	}
	if m.root.IsFile() {
		return faults
	}
	return append(faults,
		briefly(&trap{on: "^PUT ", times: 20, landed: true}),
		briefly(&trap{on: "^[A-Z]+ /.*/(in|out|segments)/", times: 50, reply: slowDown}),
		briefly(&trap{on: "^GET .*/in/", times: 20, reply: half}),
	)
}

// randomFaults has three workers share one log, with each kind of fault once.
func randomFaults(r *rig) {
	r.mayForget = true
	m := r.mayhem(r.startThree())
	r.shim.Latency.Store(int64(100 * time.Millisecond))
	var waits []func()
	for range m.faults() {
		waits = append(waits, r.submit(r.mixed(25)...))
		r.last(time.Duration(m.random.Int64N(int64(time.Second / 2))))
		m.strike()
	}
	for _, wait := range waits {
		wait()
	}
}

func TestSoak(t *testing.T) {
	if *soakJobs == 0 {
		t.Skip("make soak runs it")
	}
	const wave, ahead, gap, standstill = 500, 4000, 3 * time.Second, time.Minute
	r := newLab(t).rig(t, storeKind(*soakStore), patience+time.Duration(*soakJobs)*50*time.Millisecond)
	r.mayForget, r.config.Worker.LogLevel, r.config.Worker.Concurrency = true, "info", 24
	r.direct.Redis.Retention = 2 * time.Minute
	r.config.Redis = r.direct.Redis
	metrics := "127.0.0.1:" + r.freePort()
	r.config.Worker.Metrics = metrics
	steady := r.start()
	r.config.Worker.Metrics, r.config.S3 = "", r.direct.S3 // one proxy's worth of faults is enough
	r.copyTokens()                                         // so that the first shim counts no sessions of the killed
	r.addToken("main", r.main)
	m := r.mayhem([]*servers.Process{steady, r.start(), r.start()})
	signed := r.job("a.pdf", "signed")
	r.run(signed)
	object, err := r.store.Stat(r.ctx, r.ref("out/"+signed.Name))
	r.ok(err)

	// An interrupt ends the run early, and it is still checked.
	running, stop := signal.NotifyContext(r.ctx, os.Interrupt)
	defer stop()
	var waits []func()
	samples := map[string][]float64{}
	began, struck, submitted, forgot := time.Now(), time.Now(), 1, false
	most, moved := 0, began
	for ended := 0; ended < *soakJobs && running.Err() == nil; ended = r.ended() {
		if n := min(wave, *soakJobs-submitted); n > 0 && submitted-ended < ahead {
			jobs := r.mixed(n)
			for i := 0; i < n; i += 11 {
				if r.outcomeOf(jobs[i]) == nil {
					jobs[i] = tasks.Job{Operation: tasks.Verify, Source: object.Ref.String(), SourceVersion: object.ETag, Nonce: jobs[i].Name}
				}
			}
			waits, submitted = append(waits, r.submit(jobs...)), submitted+n
		} else {
			r.last(time.Second / 4)
		}
		if time.Since(struck) < gap {
			continue
		}
		if ended > most {
			most, moved = ended, time.Now()
		} else if time.Since(moved) > standstill {
			for _, id := range r.rdb.ZRange(r.ctx, "signmill:{0}:view:tenant::open", 0, 4).Val() {
				r.Log(id, r.rdb.HGetAll(r.ctx, record(id)).Val(), r.logged(id))
			}
			r.Fatalf("no job has ended for %s", standstill)
		}
		r.sample(metrics, samples)
		m.strike()
		if !forgot && ended > *soakJobs*9/10 {
			forgot = r.rdb.FlushAll(r.ctx).Err() == nil
		}
		struck = time.Now()
		if m.caused%10 == 0 {
			r.Logf("%.0f s: %d jobs have ended", time.Since(began).Seconds(), ended)
		}
	}
	stop()
	for _, wait := range waits {
		wait()
	}
	r.Logf("%d jobs and %d faults in %.0f s; Redis lost everything once: %t", r.ended(), m.caused, time.Since(began).Seconds(), forgot)
	r.requireFlat(samples)
	r.verify()
}

func (r *rig) outcomeOf(job tasks.Job) *outcome {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.accepted[job.ID()]
}

func (r *rig) ended() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.told
}

// sample adds a worker's gauges.
func (r *rig) sample(addr string, samples map[string][]float64) {
	page := r.call("http://"+addr+"/metrics", "", "", 200)
	r.write("metrics.log", page)
	samples["token sessions"] = append(samples["token sessions"], float64(r.shim.OpenSessions.Load()))
	for _, name := range []string{"process_resident_memory_bytes", "go_goroutines", "process_open_fds"} {
		_, rest, _ := strings.Cut(page, "\n"+name+" ")
		var value float64
		_, err := fmt.Sscan(rest, &value)
		r.ok(err)
		samples[name] = append(samples[name], value)
	}
}

// requireFlat compares the last quarter of a run with the second, by which pools have filled.
func (r *rig) requireFlat(samples map[string][]float64) {
	for name, values := range samples {
		if len(values) < 20 {
			r.Logf("the run was too short to show a trend in %s", name)
			continue
		}
		var medians []float64
		for i := range 4 {
			quarter := slices.Sorted(slices.Values(values[i*len(values)/4 : (i+1)*len(values)/4]))
			medians = append(medians, quarter[len(quarter)/2])
		}
		r.Log(name, "by quarter:", fmt.Sprintf("%.0f", medians))
		if medians[3] > 1.25*medians[1]+8 {
			r.Errorf("%s grows", name)
		}
	}
}
