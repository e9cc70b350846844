package queue

import (
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"time"

	"github.com/signmill/signmill/internal/clock"
)

// reservationLife bounds how long a process that has died keeps others from its places.
const reservationLife = 30 * time.Second

// Room is what [Queue.Reserve] found.
type Room struct {
	Open     int64 // the tenant's open jobs
	Reserved int64 // how many more the caller may submit; zero if the quota does not allow it

	// Release gives up the reservation. Call it once the jobs are submitted, or will not be.
	Release func()
}

// Reserve holds places for at least least jobs and at most most within a tenant's quota of open
// jobs. A quota of zero is no limit.
//
// A tenant's jobs are spread over the shards, so no one script can count and submit. Instead each
// caller first announces its wish, and learns of those before it. Whatever is not among those has
// been submitted, and is in the count that follows.
func (q *Queue) Reserve(ctx context.Context, tenant string, quota, least, most int64) (Room, error) {
	for {
		room, err := q.tryReserve(ctx, tenant, quota, most)
		if err == nil && room.Reserved >= least {
			return room, nil
		}
		room.Release()
		if err != nil || room.Open+least > quota {
			return Room{Open: room.Open, Release: func() {}}, err
		}
		// Only others' reservations are in the way, and they may be counted twice or come to nothing.
		if !clock.Sleep(ctx, 5*time.Millisecond+mathrand.N(20*time.Millisecond)) {
			return Room{Release: func() {}}, ctx.Err()
		}
	}
}

func (q *Queue) tryReserve(ctx context.Context, tenant string, quota, wanted int64) (room Room, err error) {
	room.Release = func() {}
	var earlier int64
	if quota > 0 {
		name := fmt.Sprint(wanted, " ", rand.Text())
		room.Release = q.keepReserved(ctx, tenant, name)
		earlier, err = q.run(ctx, "reserve.lua", 0, tenant, name, reservationLife.Microseconds()).Int64()
		if err != nil {
			return room, err
		}
	}
	open, err := q.Backlog(ctx, tenant)
	room.Open = open.Size
	room.Reserved = wanted
	if quota > 0 {
		room.Reserved = max(0, min(wanted, quota-open.Size-earlier))
	}
	return room, err
}

// keepReserved renews a reservation, in case the submission is slow, until release is called.
func (q *Queue) keepReserved(ctx context.Context, tenant, name string) (release func()) {
	ctx = context.WithoutCancel(ctx)
	held, stop := context.WithCancel(ctx)
	go func() {
		for clock.Sleep(held, reservationLife/3) {
			q.run(held, "reserve.lua", 0, tenant, name, reservationLife.Microseconds())
		}
	}()
	return func() {
		stop()
		q.rdb.ZRem(ctx, shared("reserved:"+tenant), name) // if this fails, it expires
	}
}
