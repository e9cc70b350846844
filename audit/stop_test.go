package audit

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/signmill/signmill/internal/testkit/must"
)

// stopping stops the sequencer while a segment's answer is on its way.
type stopping struct {
	*memory
	stop func()
}

func (s stopping) Create(ctx context.Context, name string, data []byte) error {
	err := s.memory.Create(ctx, name, data)
	if err != nil || !strings.HasPrefix(name, "segments") {
		return err
	}
	s.stop()
	time.Sleep(50 * time.Millisecond)
	return ctx.Err()
}

func TestASegmentThatIsWrittenAtTheStopGetsItsCheckpoint(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithCancel(t.Context())
		storage, in := newMemory(), newInbox(10)
		in.add(0, 3)
		sequencer := Sequencer{Log: Open(stopping{storage, stop}), Inbox: in, Notary: notary(), Logger: quiet}
		must.Succeed(t, sequencer.Run(ctx))
		if head := must.Get(Open(storage).Head(t.Context())); head.Entries != 3 || head.Signed != 3 {
			t.Errorf("got %+v", head)
		}
	})
}
