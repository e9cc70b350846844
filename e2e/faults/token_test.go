package faults

import (
	"strings"
	"sync/atomic"
	"time"

	"github.com/signmill/signmill/fault"
	"github.com/signmill/signmill/internal/config"
	"github.com/signmill/signmill/internal/testkit/testtoken"
	"github.com/signmill/signmill/tasks"
)

func tokenFaults(r *rig) {
	r.start()
	r.start()
	shim := r.shim
	for _, f := range []struct {
		control *atomic.Int64
		add     int64
	}{
		{&shim.SessionLimit, 2}, {&shim.KillSessions, 1}, {&shim.Logout, 1}, {&shim.StaleHandles, 1},
		{&shim.Failures, 10}, {&shim.BadSignatures, 3}, {&shim.Reassign, 1}, {&shim.StaleHandles, 1},
	} {
		wait := r.underLoad(20)
		f.control.Add(f.add)
		wait()
	}

	shim.Absent.Store(1)
	job := r.job("a.pdf", "unplugged")
	wait := r.submit(job)
	r.awaitWaiting(job, fault.TokenUnavailable)
	for _, p := range r.workers {
		r.ok(p.Stop())
	}
	r.start() // a worker starts without its token
	shim.SlotShift.Store(3)
	shim.Absent.Store(0)
	wait()

	shim.BadSignatures.Store(1000)
	job = r.job("a.pdf", "never right")
	r.expect(job.ID(), fault.BadTokenSignature)
	r.run(job)
	shim.BadSignatures.Store(0)
}

// changedPIN has three workers with one PIN file meet a token that refuses it.
func changedPIN(r *rig) {
	r.startThree()
	r.run(r.mixed(6)...)
	r.secrets = append(r.secrets, "the-old-pin")
	r.write("pin", "the-old-pin")
	r.shim.KillSessions.Add(1)
	jobs := r.mixed(7)
	wait := r.submit(jobs...)
	r.await("every worker to park the key", func() bool {
		parked := 0
		for _, log := range r.logs() {
			if strings.Contains(log, string(fault.WrongPIN)) {
				parked++
			}
		}
		return parked == 3
	})
	r.awaitWaiting(jobs[0], fault.WrongPIN)
	r.write("pin", testtoken.PIN)
	wait()
	if r.shim.FailedLogins.Load() != 1 {
		r.Errorf("%d logins failed", r.shim.FailedLogins.Load())
	}
}

func failover(r *rig) {
	spare := r.addToken("spare", r.spare)
	r.config.Profiles[config.Default].Keys[0].Failover = "spare"
	r.start()
	wait := r.underLoad(40)
	if spare.Signatures.Load() > 0 {
		r.Error("the spare signed while the first token was well")
	}
	r.shim.Absent.Store(1)
	wait()
	if spare.Signatures.Load() == 0 {
		r.Error("the spare never signed")
	}
	spare.Absent.Store(1)
	r.shim.Absent.Store(0)
	r.run(r.mixed(5)...)
}

// hungToken has more jobs than the worker has places, and must not hold up another profile.
func hungToken(r *rig) {
	sick := r.addToken("sick", r.spare)
	r.config.Profiles["sick"], r.config.Tokens["sick"].Timeout = profile("sick"), time.Hour
	r.start()
	sick.Hangs.Store(1000)
	var jobs []tasks.Job
	for range 20 {
		job := r.job("a.json", "hung")
		job.Profile = "sick"
		jobs = append(jobs, job)
	}
	wait := r.submit(jobs...)
	r.await("every session to hang", func() bool { return sick.Hung.Load() >= 4 })
	r.run(r.job("a.pdf", "well"), r.job("a.xml", "well"))
	sick.Hangs.Store(0)
	sick.Release.Add(1)
	wait()
}
