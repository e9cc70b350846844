// Package crew runs functions on goroutines that it keeps for the next ones.
//
// A new goroutine copies its stack each time that the stack doubles, which costs a short job
// about a hundredth of its time. A crew sets no limit; pair it with a window or a semaphore. The
// goroutine pools of other modules bring limits, queues and panic handlers that nothing here needs.
package crew

import "sync"

// Crew is a [sync.WaitGroup] whose goroutines are reused. It is safe for concurrent use, except
// that no call of Go may follow Wait or run beside it.
type Crew struct {
	next    chan func() // to a goroutine whose last function has returned
	members sync.WaitGroup
}

// New returns a crew that has no goroutines yet. They last until Wait is called.
func New() *Crew { return &Crew{next: make(chan func())} }

// Go runs a function on an idle goroutine, or on a new one if none is idle.
func (c *Crew) Go(work func()) {
	select {
	case c.next <- work:
	default:
		c.members.Go(func() {
			for ; work != nil; work = <-c.next {
				work()
			}
		})
	}
}

// Wait returns once every function has, and ends the goroutines.
func (c *Crew) Wait() {
	close(c.next)
	c.members.Wait()
}
