package queue

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/signmill/signmill/internal/clock"
)

const leaseTime = 5 * time.Second

var (
	takeLease = redis.NewScript(`
local holder = redis.call('GET', KEYS[1])
if holder and holder ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
return 1`)
	dropLease = redis.NewScript(`if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end`)
)

// Lead runs work whenever this process holds the named lease, until ctx ends. The context that
// work gets ends when the lease is lost. A paused process learns that late, so two may work at
// once for a moment: the lease only saves effort.
func (q *Queue) Lead(ctx context.Context, name string, work func(context.Context)) {
	key := []string{shared("lease:" + name)}
	holder := rand.Text()
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		dropLease.Run(ctx, q.rdb, key, holder)
	}()
	take := func() bool {
		held, _ := takeLease.Run(ctx, q.rdb, key, holder, leaseTime.Milliseconds()).Bool()
		return held
	}
	for ok := true; ok; ok = clock.Sleep(ctx, leaseTime/10) {
		if !take() {
			continue
		}
		term, end := context.WithCancel(ctx)
		go func() {
			defer end()
			for clock.Sleep(term, leaseTime/5) {
				if !take() { // taking it again renews it
					return
				}
			}
		}()
		work(term)
		end()
	}
}
